"""The study that `init --deck` writes, simulated in the test's own process."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from support.decks import TOTALS, run_flow, write_deck

from hpcopt.simulators.base import run_case
from hpcopt.study.load import load_study
from hpcopt.templates import write_study


def study_of(deck, folder, simulate=False, flow=False):
    path = write_study(folder / "study", None, deck, simulate=simulate)
    if flow:
        path.write_text(path.read_text().replace('"flow"', '"flow"\nexecutable = "flow"'))
    return load_study(path)


def initial_rates(study):
    folder = study.path.with_name(f"work-{len(list(study.path.parent.iterdir()))}")
    folder.mkdir()
    return run_case(folder, study.simulator, study.case(study.definition.initial, 0)).rates


def assert_is_the_deck(study, deck):
    direct, days, rates = run_flow(deck), study.plan.step_days, initial_rates(study)
    for name in TOTALS:
        before = np.interp(direct["TIME"][-1] - sum(days), [0, *direct["TIME"]], [0, *direct[name]])
        volume = rates[f"{name[:-1]}R"] @ days
        assert volume == pytest.approx(direct[name][-1] - before, rel=5e-3, abs=0.1), name


def write_deck_study(folder, schedule, text, **changes):
    """A study of the small deck, whose `text` follows the keys of [simulator]."""
    write_deck(folder, schedule, **changes)
    head = 'units = "field"\n[economics]\noil_price = 1\n[simulator]\nkind = "flow"\n'
    (folder / "study.toml").write_text(f'{head}deck = "MODEL.DATA"\nco2 = "none"\n{text}')
    return folder / "study.toml"


def differences(study):
    """What the check of the deck finds."""
    check, case = study.model.self_check(study.plan, 0), study.case(study.definition.initial, 0)
    own, ours = (
        run_case(Path(tempfile.mkdtemp(dir=study.path.parent)), simulator, case).rates
        for simulator in (check.untouched, check.restated)
    )
    return check.judge(own, ours).differences

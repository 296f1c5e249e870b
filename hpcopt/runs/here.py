"""Simulations on this machine, outside any run."""

import contextlib
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import InputError, RunError
from hpcopt.execution.batch.resources import planned_slots
from hpcopt.execution.jobs import LOG_NAME, Job
from hpcopt.execution.supervisor.runners import run_alone
from hpcopt.simulators.base import Case, Output, Simulator, run_case
from hpcopt.simulators.deck.comparison import Comparison
from hpcopt.simulators.deck.model import DeckModel
from hpcopt.simulators.deck.self_check import Judgement, SelfCheck, not_the_deck
from hpcopt.simulators.quantities import dimension
from hpcopt.study.cash_flow import Rates
from hpcopt.study.study import Study


def _run_and_keep(workdir: Path, simulator: Simulator, case: Case, folder: Path) -> Output:
    try:
        return run_case(workdir, simulator, case)
    finally:
        shutil.copytree(workdir, folder, symlinks=True)


def check_empty(folder: Path, option: str) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{option}: {folder} is not empty. Choose a new folder.")
    except OSError as error:
        raise InputError(f"{option}: cannot make {folder}: {error.strerror}.") from None


def simulate_here(
    study: Study,
    cases: Sequence[Case],
    simulators: Sequence[Simulator] = (),
    folders: Sequence[Path] = (),
) -> list[Output | str]:
    """For each case, its output, or why it failed and where its log is.

    Each may have a simulator other than the study's, and a folder in which its files are kept.
    """
    kept = Path(tempfile.mkdtemp(prefix="hpcopt-failed-"))
    jobs = [
        Job(
            f"evaluate-{i}",
            _run_and_keep if folders else run_case,
            (
                simulators[i] if simulators else study.simulator,
                case,
                *map(Path.absolute, folders[i : i + 1]),
            ),
            study.timeout(case.longest_time_step is not None),
            kept / str(i),
        )
        for i, case in enumerate(cases)
    ]
    at_once = planned_slots(study.cluster) if study.cluster.kind == "local" else 1
    try:
        ended = run_alone(jobs, at_once, study.cluster.cores)
    except BaseException:
        shutil.rmtree(kept, ignore_errors=True)
        raise
    with contextlib.suppress(OSError):  # it stays only if a failure left something in it
        kept.rmdir()
    return [
        done.value
        if done.outcome == "returned"
        else f"{done.message}\nIts log is {kept / str(i) / LOG_NAME}"
        for i, done in enumerate(ended)
    ]


@dataclass(frozen=True)
class BesideTheDeck:
    volumes: Comparison  # of the study at some controls
    found: Judgement  # of the deck's own controls, as a study writes them

    @property
    def is_same(self) -> bool:
        return not (self.found.differences or self.found.caveats)

    @property
    def verdicts(self) -> list[str]:
        differences = self.found.differences
        verdict = not_the_deck(differences) if differences else self.volumes.verdict
        return [verdict, *self.found.caveats]

    def lines(self) -> list[str]:
        agrees = (
            "The deck's own controls, as hpcopt writes them, give what each well and group does."
        )
        return [*self.volumes.lines(), *[agrees] * self.is_same, *self.verdicts]

    def to_json(self) -> dict[str, Any]:
        found = self.volumes.to_json()
        return found | {
            "agrees": found["agrees"] and self.is_same,
            "differences": self.found.differences,
            "caveats": list(self.found.caveats),
            "verdict": self.verdicts[0],
        }


def _volumes(
    study: Study, check: SelfCheck, edges: Sequence[float], own: Rates, ours: Rates
) -> Comparison:
    """Over the study's steps, as far as the deck's schedule goes."""
    days, factor = (
        np.diff(edges),
        {n: dimension(n).factor(check.units, study.plan.units) for n in own if n[0] == "F"},
    )
    totals = {
        n: factor[n] * np.cumsum([0.0, *(own[n] * np.diff(check.times))])
        for n in own
        if n[0] == "F"
    }
    rates = {
        name: np.diff(np.interp(edges, check.times, total)) / days for name, total in totals.items()
    }
    return Comparison.of(rates, ours, days.tolist(), study.plan.units)


def compare(study: Study, case: Case, rates: Rates, keep: Path | None = None) -> BesideTheDeck:
    """Check the study against the untouched deck, and set the `rates` of a `case` beside that."""
    assert isinstance(study.model, DeckModel)
    check = study.model.self_check(study.plan, case.realization)
    folders = [keep / "untouched", keep / "restated"] if keep else []
    own, ours = simulate_here(study, [case] * 2, [check.untouched, check.restated], folders)
    if isinstance(own, str):
        raise RunError(f"The deck's own schedule failed: {own}")
    if isinstance(ours, str):
        found = Judgement([f"their simulation failed: {ours}"])
    else:
        found = check.judge(own.rates, ours.rates)
    volumes = _volumes(study, check, check.shared, own.rates, rates)
    return BesideTheDeck(volumes, found)

import shutil

import numpy as np
import pytest
from support.studies import calls, hpcopt, status, write_study

from hpcopt import InputError, open_run, resume, run
from hpcopt.runs.create import create_run
from hpcopt.runs.view import RunView
from hpcopt.study.load import load_study

NPV_ALONE = {'["npv", "npctc"]': '["npv"]'}
CHEAP_OIL = NPV_ALONE | {"oil_price = 82": "oil_price = 40", "max = 400": "max = 450"}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("old"), NPV_ALONE)
    hpcopt("run", study, "--workers", 1, "--no-report")
    return study.with_name("run")


def begun(folder, old, *arguments, **options):
    """A run that has taken over what it can, and simulated nothing."""
    study = load_study(write_study(folder, *arguments, **options))
    return RunView(create_run(study, folder / "run", source=old).path)


def test_old_simulations_are_priced_again_and_only_new_ones_count(old, tmp_path):
    source = shutil.copytree(old, tmp_path / "source")
    before, study = contents(source), write_study(tmp_path / "new", CHEAP_OIL)
    hpcopt("run", study, "--from", source, "--max-simulations", 12, "--workers", 1)
    assert contents(source) == before
    shutil.rmtree(source)

    found, history = status(new := study.with_name("run")), open_run(new)
    assert (found["imported_simulations"], found["simulations"]["finished"]) == (30, 12)
    assert len(calls(study)) == 12 and not set(calls(study)) & set(calls(old.with_name("x")))
    imported, was = history.where(history.role == "imported", drop=True), open_run(old)
    oil = was.FOPR.values @ (180 * 1.1 ** -(np.arange(1, 4) * 180 / 365))
    assert np.sort(imported.npv) == pytest.approx(np.sort(was.npv.values - 42 * oil))
    best = found["stages"][0]["best"]
    assert best["feasible"]
    assert best["npv"] > imported.npv.values[imported.FWPR.max("step").values <= 450].max()
    assert resume(new, max_simulations=16)["simulations"]["finished"] == 16


def test_another_model_takes_the_schedule_and_no_simulation(old, tmp_path):
    study = write_study(tmp_path, NPV_ALONE, extra_code="oil = 0.5 * oil")
    found = run(study, from_run=old, max_simulations=6, workers=1)
    assert (found["imported_simulations"], len(calls(study))) == (0, 6)
    history = open_run(tmp_path / "run").sortby("number")
    answer = status(old)["stages"][0]["best"]["controls"]
    assert history.controls.values[0] == pytest.approx(np.array(list(answer.values())))


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"step_days = 180": "step_days = 90"}, "steps differ"),
        ({'type = "gas_injection"': 'type = "gas_injection"\nbhp_limit = 5000'}, "pressure limits"),
        ({'"FWPR"\nmax = 400': '"FPR"\nmax = 4000'}, "needs FPR"),
    ],
)
def test_no_simulation_passes_for_one_of_another_set_up(old, tmp_path, changes, why):
    view = begun(tmp_path, old, changes)
    assert len(view.store) == 0 and why in view.store.record["from"]["summary"]


def test_the_start_keeps_narrower_bounds(old, tmp_path):
    study = write_study(tmp_path, NPV_ALONE | {"[1000, 3000]": "[2700, 3000]"})
    found = run(study, from_run=old, max_simulations=8, workers=1)
    controls = found["stages"][0]["best"]["controls"]
    assert found["imported_simulations"] == 30 and min(controls["P1"] + controls["P2"]) >= 2700


def test_a_run_with_nothing_in_common_is_refused_and_leaves_no_folder(old, tmp_path):
    with pytest.raises(InputError, match="nothing to start from"):
        begun(tmp_path, old, {'["I1"]': '["I9"]', '["P1", "P2"]': '["P8", "P9"]'})
    study = write_study(tmp_path)
    assert "nowhere" in hpcopt("run", study, "--from", tmp_path / "nowhere", code=2).stderr
    assert not (tmp_path / "run").exists()
    assert "--from goes with a study" in hpcopt("submit", old, "--from", old, code=2).stderr


def test_a_run_that_lost_its_checkpoints_keeps_what_it_inherited(old, tmp_path):
    view = begun(tmp_path, old, CHEAP_OIL)
    for path in (view.folder.store / "optimizer").rglob("*"):
        if path.is_file():
            path.write_bytes(b"rubbish")
    assert "retrace" in hpcopt("repair", view.folder.path).stdout
    found = resume(view.folder.path, max_simulations=8, workers=1)
    assert (found["imported_simulations"], len(calls(tmp_path / "x"))) == (30, 8)

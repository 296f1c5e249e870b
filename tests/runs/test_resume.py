"""Whole runs on real Dask workers: stopped, killed, moved and extended."""

import io
import os
import shutil
import signal
import subprocess
from collections import Counter

import numpy as np
import pytest
from support.slurm_study import standing
from support.studies import calls, hpcopt, start, wait_until, write_study

from hpcopt import InputError, RunError, open_run
from hpcopt.commands.run import Options, resume_run

QUIET = ("--no-report", "--workers", "1")
pytestmark = pytest.mark.xdist_group("resume")


def with_method(folder, method):
    return write_study(folder, {"[optimizer]": f'[optimizer]\nmethod = "{method}"'})


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """For a method, the folder of a study and its run on one worker, never interrupted."""
    folders = {}

    def folder_of(method):
        if method not in folders:
            folders[method] = tmp_path_factory.mktemp(method)
            hpcopt("run", with_method(folders[method], method), *QUIET)
        return folders[method]

    return folder_of


@pytest.fixture
def project(reference, tmp_path):
    return shutil.copytree(reference("causal"), tmp_path / "project")


def resume(run, study=None, **options):
    return resume_run(run, study, Options(workers=1, report=False, **options), io.StringIO())


@pytest.mark.parametrize("method", ["causal", "stosag"])
def test_sigkill_and_other_worker_counts_change_nothing_and_repeat_nothing(
    reference, tmp_path, method
):
    study, run = with_method(tmp_path, method), tmp_path / "run"
    (tmp_path / "seconds").write_text("0.1")
    committed = []
    for verb, target, workers, after in [("run", study, 4, 8), ("resume", run, 2, 33)]:
        coordinator = start(verb, target, "--no-report", "--workers", workers)
        wait_until(lambda after=after: len(calls(study)) >= after)
        coordinator.kill()
        coordinator.communicate()
        assert open_run(run).attrs["state"] == "interrupted"
        committed.append((open_run(run).sizes["simulation"], len(calls(study))))
    (tmp_path / "seconds").unlink()
    hpcopt("resume", run, *QUIET)

    def stages(folder):
        return standing(folder)["stages"]

    assert stages(run) == stages(reference(method) / "run")
    numbers = open_run(run).number.values
    assert len(set(numbers)) == len(numbers)
    assert committed[0][0] >= 3  # in mid-batch
    alone = Counter(calls(reference(method) / "study.toml"))
    repeats = sum(max(0, n - max(alone[key], 1)) for key, n in Counter(calls(study)).items())
    assert repeats <= 2 * (4 + 2)  # running, or on their way back, at the two kills


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, "stop"])
def test_a_stop_leaves_a_resumable_run_and_a_second_coordinator_is_refused(tmp_path, how):
    study, run = write_study(tmp_path), tmp_path / "run"
    (tmp_path / "seconds").write_text("2")
    default = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    coordinator = start("run", study, *QUIET, preexec_fn=default)
    wait_until(lambda: len(calls(study)) >= 2)
    assert open_run(run).attrs["state"] == "running"
    if how == "stop":
        assert "running" in hpcopt("resume", run, code=2).stderr
        hpcopt("stop", run)
    else:
        coordinator.send_signal(how)
    said = coordinator.communicate(timeout=60)[0]
    assert (coordinator.returncode, "Traceback" in said) == (75, False), said
    history = open_run(run)
    assert (history.attrs["state"], history.sizes["simulation"] > 0) == ("interrupted", True)


def test_a_full_disk_stops_the_run_and_it_resumes_once_there_is_room(reference, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root")
    try:
        study = with_method(tmp_path, "causal")
        (tmp_path / "seconds").write_text("0.1")
        coordinator = start("run", study, "--out", disk / "run", *QUIET)
        wait_until(lambda: len(calls(study)) >= 8)
        while coordinator.poll() is None:
            with (disk / "filler").open("ab") as filler:
                subprocess.run(["cat", "/dev/zero"], stdout=filler, stderr=subprocess.DEVNULL)
        said = coordinator.communicate()[0]
        assert (coordinator.returncode, "disk is full" in said) == (75, True), said
        assert "Traceback" not in said
        assert standing(disk / "run")["state"] == "interrupted"
        assert "disk is full" in hpcopt("resume", disk / "run", *QUIET, code=75).stderr
        (disk / "filler").unlink()
        hpcopt("resume", disk / "run", *QUIET)
        assert standing(disk / "run")["stages"] == standing(reference("causal") / "run")["stages"]
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_resuming_a_finished_run_does_nothing(project):
    def files():
        return {path: path.stat().st_mtime_ns for path in project.rglob("*")}

    before = files()
    assert resume(project / "run").standing[0] == "finished"
    assert files() == before


def test_a_larger_budget_extends_a_run_that_has_left_its_study_behind(tmp_path):
    hpcopt("run", write_study(tmp_path / "laptop"), *QUIET, "--max-simulations", 12)
    before = standing(tmp_path / "laptop" / "run")
    assert before["state"] == "finished"
    assert all(stage["simulations"] <= 12 for stage in before["stages"])
    moved = shutil.move(tmp_path / "laptop" / "run", tmp_path / "far" / "away")
    shutil.rmtree(tmp_path / "laptop")
    after = resume(moved, max_simulations=40)
    assert 12 < after.stages[0].simulations <= 40
    assert after.best[0].objectives["npv"] > before["stages"][0]["best"]["npv"]
    assert after.stages[1].floors[0] == pytest.approx(0.99 * after.best[0].objectives["npv"])


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("model.py", "40000", "40001", r"model\.py: its contents have changed"),
        ("study.toml", "= 82", "= 90", r"economics.oil_price\[0\]: was 82.0, and is now 90.0"),
        ("study.toml", "3000]", "2900]", r"controls\[P1\].high\[0\]: was 3000"),
        ("study.toml", "max = 400", "max = 401", r"constraints\[FWPR\]"),
        ("study.toml", "[optimizer]", "[optimizer]\nseed = 5", "optimizer.seed: was 1"),
    ],
)
def test_a_changed_model_or_problem_is_refused_with_what_changed(project, file, old, new, words):
    (project / file).write_text((project / file).read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        resume(project / "run", max_simulations=99)


def test_comments_cluster_settings_and_equal_amounts_are_no_change(project):
    text = (project / "study.toml").read_text().replace('"10 MMscf/d"', "10000")
    (project / "study.toml").write_text(f"# a note\n{text}seed = 1\n[cluster]\nworkers = 3\n")
    assert resume(project / "run").standing[0] == "finished"


def test_damage_is_reported_on_resume(project):
    os.truncate(project / "run" / "store.zarr" / "rates" / "c.0.0.0", 100)
    with pytest.raises(RunError, match=r"damaged.*rates"):
        resume(project / "run")


def test_a_run_is_never_overwritten(project):
    before = standing(project / "run")
    assert "already holds a run" in hpcopt("run", project, code=2).stderr
    assert "not an empty folder" in hpcopt("run", project, "--out", project, code=2).stderr
    assert standing(project / "run") == before


def test_a_runs_history_has_names_and_units_and_agrees_with_its_status(project):
    history, best = open_run(project / "run"), standing(project / "run")["stages"][0]["best"]
    assert history.FOPR.dims == ("simulation", "step")
    assert (history.FOPR.units, history.bhp.units, history.npv.units) == ("stb/d", "psia", "USD")
    assert np.array_equal(history.FGIR, history.gas_injection.sel(well="I1"))
    optimum = history.isel(simulation=int(np.abs(history.npv - best["npv"]).argmin("simulation")))
    assert optimum.controls.sel(well="P2").values.tolist() == best["controls"]["P2"]
    assert best["feasible"]
    assert optimum.FWPR.max() <= 400 * 1.001

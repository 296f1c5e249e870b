"""Runs stored by earlier releases. Never make these archives again: add one for a new format."""

import io
import json
import tarfile
from pathlib import Path

import pytest

from hpcopt import open_run
from hpcopt.report.status import status_json
from hpcopt.runs.session import Options, resume_run
from hpcopt.runs.view import RunView
from hpcopt.store.snapshot import FORMAT_VERSION

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("method", ["causal", "stosag"])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_an_interrupted_run_of_each_format_opens_whole_and_resumes(tmp_path, version, method):
    with tarfile.open(STORED / f"format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    run = tmp_path / method / "run"
    then, now = json.loads(run.with_name("status.json").read_text()), status_json(RunView(run))
    assert (now["state"], now["simulations"]) == ("interrupted", then["simulations"])
    for stage, stored in zip(now["stages"], then["stages"], strict=True):
        assert (stage["rounds"], stage["simulations"]) == (stored["rounds"], stored["simulations"])
        for key in ("npv", "npctc", "feasible", "controls"):
            assert stage["best"][key] == stored["best"][key]
    before = open_run(run)

    view = resume_run(run, None, Options(workers=1, report=False), io.StringIO())
    after = open_run(run).set_index(simulation="number")
    assert (view.standing[0], view.feasible) == ("finished", True)
    assert after.sizes["simulation"] > before.sizes["simulation"]
    assert (after.FOPR.sel(simulation=before.number.values).values == before.FOPR.values).all()

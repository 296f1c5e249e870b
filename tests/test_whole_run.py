"""One short run through the command line, its report and its data. `make floors` relies on it."""

import pytest
from support.studies import hpcopt, status, write_study

from hpcopt import open_run


def test_a_run_gains_reports_and_opens_without_a_warning(tmp_path):
    said = hpcopt("run", write_study(tmp_path), "--workers", 2, "--max-simulations", 12)
    assert said.stderr == ""
    assert "<svg" in (tmp_path / "run" / "report.html").read_text()
    npv = open_run(tmp_path / "run").npv
    best = status(tmp_path / "run")["stages"][0]["best"]["npv"]
    assert pytest.approx(best, rel=1e-12) in npv[npv > npv[0]].values.tolist()
    assert "Usage" in hpcopt("run", "--help").stdout
    assert "--workers" in hpcopt("run", tmp_path, "--workers", 0, code=2).stderr

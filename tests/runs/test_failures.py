"""Simulations that fail, and problems that cannot be solved, through the whole program."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from support.slurm_study import standing
from support.studies import calls, hpcopt, start, status, wait_until, write_study

from hpcopt import open_run

QUIET = ("--no-report", "--workers", "1")
ONE_STAGE = {'["npv", "npctc"]': '["npv"]'}


def test_a_failing_first_simulation_stops_the_run_with_its_error_and_log(tmp_path):
    study = write_study(tmp_path, ONE_STAGE)
    (tmp_path / "broken").touch()
    said = hpcopt("run", study, *QUIET, code=1).stderr
    assert "RuntimeError: no licence" in said
    assert "licence server says no" in Path(re.search("log is (.*)", said)[1]).read_text()
    stopped = standing(tmp_path / "run")
    assert (stopped["state"], stopped["simulations"]) == ("failed", {"finished": 0, "failed": 1})
    assert stopped["stages"][0]["best"] is None
    (tmp_path / "broken").unlink()
    hpcopt("resume", tmp_path / "run", *QUIET)
    assert standing(tmp_path / "run")["stages"][0]["best"]["feasible"]


def test_most_of_a_batch_failing_stops_the_run(tmp_path):
    code = "assert (bhp == 2000).all(), 'only the midpoint converges'"
    study = write_study(tmp_path, extra_code=code)
    assert "only the midpoint converges" in hpcopt("run", study, *QUIET, code=1).stderr
    assert len(calls(study)) <= 9


def test_a_round_in_which_all_fails_does_not_end_a_run_whose_other_rounds_work(tmp_path):
    # Calls 6 to 8 are the first trials, and 9 to 12 the perturbations around one of them.
    code = "assert not 9 <= len(open(HERE / 'calls.txt').readlines()) <= 12, 'disk quota'"
    hpcopt("run", write_study(tmp_path, ONE_STAGE, extra_code=code), *QUIET)
    assert standing(tmp_path / "run")["simulations"] == {"finished": 26, "failed": 4}


def test_a_simulator_that_stays_broken_stops_the_run_until_it_is_mended(tmp_path):
    code = "if len(open(HERE / 'calls.txt').readlines()) == 8: (HERE / 'broken').touch()"
    study, budget = write_study(tmp_path, ONE_STAGE, extra_code=code), ("--max-simulations", 40)
    said = hpcopt("run", study, *QUIET, *budget, code=1).stderr
    assert re.search("Most of a batch failed.*no licence", said, re.DOTALL)
    (tmp_path / "broken").unlink()
    last = open_run(tmp_path / "run").number.values[-1]
    hpcopt("resume", tmp_path / "run", *QUIET)
    history = open_run(tmp_path / "run")
    assert history.outcome[history.number == last].values.tolist() == ["failed", "finished"]


def test_scattered_failures_are_counted_and_the_run_goes_on(tmp_path):
    code = "oil *= np.nan if len(open(HERE / 'calls.txt').readlines()) % 5 == 0 else 1"
    study = write_study(tmp_path, ONE_STAGE, extra_code=code)
    said = hpcopt("run", study, *QUIET).stdout
    run, history = standing(tmp_path / "run"), open_run(tmp_path / "run")
    assert run["simulations"]["failed"] == (history.outcome == "failed").sum() >= 3
    assert "FOPR is nan in step 1" in said
    assert run["stages"][0]["best"]["feasible"]
    assert np.isnan(history.npv[history.outcome == "failed"]).all()


def test_an_impossible_limit_ends_with_the_least_infeasible_point_and_is_named(tmp_path):
    said = hpcopt("run", write_study(tmp_path, {"max = 400": "max = 20"}), *QUIET, code=3).stdout
    assert "least infeasible" in said
    assert "FWPR is above its max in steps 1-3" in said
    run = standing(tmp_path / "run")
    assert (run["state"], run["stages"][0]["best"]["feasible"]) == ("finished", False)
    assert run["stages"][0]["best"]["controls"]["P1"] == pytest.approx([3000] * 3, rel=0.02)


def test_editing_the_model_under_a_run_stops_it(tmp_path):
    study = write_study(tmp_path)
    (tmp_path / "seconds").write_text("1")
    coordinator = start("run", study, *QUIET)
    wait_until(lambda: calls(study))
    with (tmp_path / "model.py").open("a") as model:
        model.write("# edited\n")
    assert "model.py changed under the run" in coordinator.communicate(timeout=50)[0]
    assert coordinator.returncode == 75


def test_the_answer_satisfies_linear_constraints_from_a_start_that_does_not(tmp_path):
    more = """
[[linear_constraints]]
kind = "total"
wells = "I*"
max = "6.2 Bscf"
[[linear_constraints]]
kind = "change"
wells = "P*"
max = 50
"""
    uneven = {"[1000, 3000]": "[1000, 3000]\ninitial = [2900, 1500, 2900]"}
    study = write_study(tmp_path, uneven, more)
    assert not json.loads(hpcopt("evaluate", study, "--json").stdout)["feasible"]
    hpcopt("run", study, *QUIET)
    stages = [stage["best"]["controls"] for stage in standing(tmp_path / "run")["stages"]]
    for controls in stages:
        assert 180 * sum(controls["I1"]) <= 6.2e6 * (1 + 1e-8)
        assert np.abs(np.diff([controls["P1"], controls["P2"]])).max() <= 50 + 1e-4
    assert 180 * sum(stages[1]["I1"]) > 6.1e6  # the credit pushes against the supply


def test_a_failed_realization_is_named_and_held_out_ones_can_be_tried(tmp_path):
    more = "[realizations]\ncount = 4\nholdout = 3\nmin_success = 2\nweights = [1, 1, 2, 1]"
    code = "assert case.realization != 0, 'no convergence'"
    study = write_study(tmp_path, ONE_STAGE | {"max = 400": "max = 900"}, more, code)
    hpcopt("run", study, *QUIET, "--max-simulations", 40)
    best = standing(tmp_path / "run")["stages"][0]["best"]
    assert best["missing_realizations"] == [0]
    one, two = (each["npv"] for each in best["realizations"])
    assert best["npv"] == pytest.approx((one + 2 * two) / 3)
    assert set(open_run(tmp_path / "run").realization.values) == {0, 1, 2}
    unseen = json.loads(hpcopt("evaluate", study, "--realizations", "holdout", "--json").stdout)
    assert [each["realization"] for each in unseen["realizations"]] == [3]


def test_a_wild_result_is_named_in_the_log_and_in_the_status(tmp_path):
    code = "oil[1] = 1e8 if len((HERE / 'calls.txt').read_text().split()) == 3 else oil[1]"
    study = write_study(tmp_path, {', "npctc"': ""}, extra_code=code)
    said = hpcopt("run", study, "--workers", 1, "--no-report", "--max-simulations", 14).stdout
    (caution,) = status(tmp_path / "run")["cautions"]
    assert "Simulation 2 is set aside as wild: FOPR is 1e+08 in step 2" in caution
    assert said.count(caution) == 2

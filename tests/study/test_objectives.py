"""Sums and functions of the rates as objectives."""

import csv
import json

import numpy as np
import pytest
from support.one_tank import StudyRun
from support.one_tank import write_study as write_tank
from support.studies import calls, hpcopt, status, write_study

from hpcopt import InputError, open_run
from hpcopt.commands.check import check_study
from hpcopt.study.assessment import assess
from hpcopt.study.load import load_study
from hpcopt.study.outputs import Outputs

ORDER = 'order = ["npv", "npctc"]'
FUNCTION = 'order = ["f"]\nfunctions = {f = "economics.py:f"}'
LATE = 'return rates["FOPR"][-1] * step_days[-1]'


def write_function(folder, body, above=""):
    folder.mkdir(exist_ok=True)
    lines = "".join(f"    {line}\n" for line in body.splitlines())
    text = f"import math, numpy as np\n{above}\ndef f(rates, step_days):\n{lines}"
    (folder / "economics.py").write_text(text)


def study_of(folder, objectives=FUNCTION, body=LATE):
    write_function(folder, body)
    return load_study(write_study(folder, {ORDER: objectives}))


def test_sums_and_functions_equal_a_hand_calculation(tmp_path):
    sums = """
        [objectives.sums]
        all = {value = 2, F = -1}
        value = {npv = 1, npctc_stored = 0.5}
        fopt = {FOPT = 1}
        last = {fpr = 1, FWPR = 10}"""
    study = study_of(tmp_path, FUNCTION + sums)
    rates = {"FOPR": [9, 8, 7], "FOPT": [1, 2, 4320], "FWPR": [1, 2, 3], "end(FPR)": [5, 6, 200]}
    rates = {name: np.array(v, float) for name, v in rates.items()}
    rates = study.with_functions(rates | {"FGIR": np.full(3, 90.0), "FGPR": np.ones(3)})
    definition = study.definition
    point = assess(definition, study.problem(), study.optimizer, definition.initial, [rates])
    found = point.objectives
    assert (found["f"], found["fopt"], found["last"]) == (1260, 4320, 230)
    assert found["value"] == pytest.approx(found["npv"] + found["npctc_stored"] / 2)
    assert found["all"] == pytest.approx(2 * found["value"] - 1260)


@pytest.mark.parametrize(
    ("body", "reads"),
    [
        (LATE, ["FOPR"]),
        ('return sum(rates[f"WOPR:P{i}"].sum() for i in (1, 2))', ["WOPR:P1", "WOPR:P2"]),
        (
            'return sum(v[0] for k, v in rates.items() if k.startswith("WBHP:P"))',
            ["WBHP:P1", "WBHP:P2"],
        ),
        ('return rates["FWPR"][0] if rates["fopr"][0] < -1 else 0.0', ["FOPR", "FWPR"]),
        ('return math.log(min(rates["FOPR"] - 3 * rates["FWPR"]))', ["FOPR", "FWPR"]),
        ('return np.flatnonzero(rates["FOPR"] > 1e4)[0]', ["FOPR"]),
        ('return -rates.get("co2_purchase").max()', ["CO2_PURCHASE"]),
    ],
)
def test_the_simulator_is_asked_for_what_a_function_reads(tmp_path, body, reads):
    assert sorted(study_of(tmp_path, body=body).definition.functions["f"].reads.values()) == reads


def test_a_rate_that_no_trial_reached_is_never_taken_for_absent(tmp_path):
    body = 'return rates.get("FW" + "PR", [0])[0] if rates["FOPR"][0] == 7 else 1.0'
    with pytest.raises(InputError, match='did not ask for "FWPR" when it was tried'):
        study_of(tmp_path, body=body).with_functions({"FOPR": np.full(3, 7.0)})


def test_a_functions_slopes_go_through_the_purchases_to_the_rates(tmp_path):
    body = 'return np.sqrt(rates["FOPR"][0]) + (rates["FOPR"] * rates["co2_purchase"]).sum()'
    study = study_of(tmp_path, body=body)
    rates = {"FOPR": [4, 2, 0], "FWPR": [0, 0, 0], "FGIR": [10, 10, 10], "FGPR": [3, 15, 4]}
    rates = study.with_functions({name: np.array(v, float) for name, v in rates.items()})
    outputs, problem = Outputs(study.definition), study.problem()
    slopes = problem.objectives[problem.order[0]] @ problem.derived.slopes(outputs.vector(rates))
    found = dict(zip(outputs.names, slopes.reshape(-1, 3), strict=True))
    assert found["FOPR"] == pytest.approx([7.25, 0, 6])
    assert [*found["FGIR"], *found["FGPR"]] == pytest.approx([4, 0, 0, -4, 0, 0])


def test_npv_written_as_a_function_is_optimized_in_as_few_simulations(tmp_path):
    cash = '80 * rates["FOPR"] - 10 * rates["FWPR"] - 2 * rates["FWIR"]'
    write_function(tmp_path, f"return ({cash}) * step_days @ 1.1 ** (-step_days.cumsum() / 365)")
    path = write_tank(tmp_path)
    built_in = StudyRun(path, max_simulations=20).finish().results[0]
    path.write_text(f"{path.read_text()}[objectives]\n{FUNCTION}")
    own = StudyRun(path, max_simulations=20).finish().results[0]
    assert own.best.feasible
    assert own.best.objectives[[0, 3]] == pytest.approx(built_in.best.objectives[0], rel=2e-3)


def test_they_work_in_a_front_over_an_ensemble_and_looking_at_the_run_executes_nothing(tmp_path):
    above = 'open("imported.txt", "w").close()'
    write_function(tmp_path, f'print("noise")\n{LATE}', above)
    objectives = FUNCTION.replace('["f"]', '["value", "f"]') + "\ngamma = [0.99, 0.9]\n"
    objectives += "sums = {value = {npv = 1, npctc_stored = 0.5}}"
    path, run = (
        write_study(tmp_path, {ORDER: objectives}, "[realizations]\ncount = 2"),
        tmp_path / "r",
    )
    first = json.loads(hpcopt("evaluate", path, "--json").stdout)
    assert first["objectives"]["f"] == pytest.approx(
        np.mean([each["objectives"]["f"] for each in first["realizations"]])
    )
    path.with_name("calls.txt").unlink()
    hpcopt("run", path, "--out", run, "--workers", 1, "--max-simulations", 14, "--no-report")
    hpcopt("resume", run, "--workers", 1, "--max-simulations", 26, "--no-report")
    assert len(calls(path)) == len(set(calls(path)))
    (tmp_path / "imported.txt").unlink()

    best, *later = (stage["best"]["objectives"] for stage in status(run)["stages"])
    assert best["value"] == pytest.approx(best["npv"] + best["npctc_stored"] / 2)
    assert max(each["f"] for each in later) > best["f"]
    assert min(each["value"] for each in later) > 0.899 * best["value"]
    hpcopt("report", run)
    assert "economics.py:f" in (run / "report.html").read_text()
    hpcopt("export", run, "--out", tmp_path / "e")
    rows = csv.DictReader((tmp_path / "e" / "front.csv").read_text("utf-8-sig").splitlines())
    assert float(next(rows)["f"]) == pytest.approx(best["f"])
    data = open_run(run)
    np.testing.assert_allclose(data["f"], 180 * data["FOPR"].isel(step=-1))
    assert not list(tmp_path.rglob("imported.txt"))

    write_function(tmp_path, f"{LATE} * 2")
    refused = hpcopt("resume", run, "--max-simulations", 60, code=2)
    assert "economics.py: its contents have changed" in refused.stderr


def test_check_says_what_an_npv_of_costs_alone_leads_to(tmp_path):
    lines = check_study(load_study(write_study(tmp_path, {"oil_price = 82": ""})))
    assert "NPV has only costs" in lines[-1]
    with pytest.raises(InputError, match="oil_price: is missing"):
        load_study(write_study(tmp_path, {"oil_price = 82": "", "co2_credit = 35": ""}))


@pytest.mark.parametrize(
    ("objectives", "words"),
    [
        ('order = ["valeu"]\nsums = {value = {npv = 1}}', 'order: .* Did you mean "value"'),
        ('order = ["FOPT"]', 'write sums = {last = {"FOPT" = 1}}'),
        ("sums = {v = {npctc_store = 1}}", 'sums.v: .* Did you mean "npctc_stored"'),
        ("sums = {v = {FOTP = 1}}", 'sums.v: .* Did you mean "FOPT"'),
        ("sums = {v = {npv = 0}}", "sums.v: has no term with a weight"),
        ("sums = {v = {npv = inf}}", "objectives.sums.*finite"),
        ('sums = {v = {npv = "1"}}', "objectives.sums.*number"),
        ("sums = {a = {b = 1}, b = {a = 1}}", "cannot be a part of itself"),
        ("sums = {NPV = {npctc = 1}}", "sums.NPV: that name is taken"),
        ('sums = {"../v" = {npv = 1}}', "a name is a letter"),
        ('sums = {f = {npv = 1}}\nfunctions = {f = "economics.py:f"}', "that name is taken"),
        ('functions = {f = "economics.py"}', "functions.f: .* is not of the form"),
        ('functions = {f = "economic.py:f"}', 'functions.f: no file .*"economics.py"'),
        ('functions = {f = "economics.py:g"}', 'functions.f: no function "g"'),
        ("points = 4", "points: needs two objectives"),
    ],
)
def test_a_wrong_objective_is_named_with_its_place(tmp_path, objectives, words):
    with pytest.raises(InputError, match=words):
        study_of(tmp_path, objectives)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("return (", r"economics.py:4: "),
        ('return rates["FOPR"][0] * price', "economics.py, line 4: NameError"),
        ("import absent", "line 4: ModuleNotFoundError"),
        ("raise SystemExit(1)", "line 4: SystemExit"),
        ('return rates["FORP"][0]', 'asks for a rate: .* Did you mean "FOPR"'),
        ('return rates["FOPR"][0] or rates["FORP"][0]', 'asks for a rate: .* Did you mean "FOPR"'),
        ('return rates["WOPR:P*"][0]', "stands for several wells"),
        ('return rates["FOPR"]', "returned 3 values, not one number"),
        ('rates["FOPR"]', "returned NoneType, not one number"),
        ('return rates["FOPR"][0] * math.nan', "gives no finite number"),
        ("return 1.0", "uses none of the rates"),
    ],
)
def test_a_wrong_function_is_named_with_its_line(tmp_path, body, words):
    with pytest.raises(InputError, match=words):
        study_of(tmp_path, body=body)

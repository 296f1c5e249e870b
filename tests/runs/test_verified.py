"""Verification and controls out of reach with real Flow, through the commands."""

import json
import tarfile
from pathlib import Path

import pytest
from support.decks import needs_wheel, write_deck
from support.one_tank import controls
from support.one_tank import write_study as write_tank
from support.studies import hpcopt, status

from hpcopt import open_run
from hpcopt.errors import InputError
from hpcopt.study.load import load_study

STUDY = """
units = "field"
[simulator]
kind = "flow"
deck = "MODEL.DATA"
options = ["--initial-time-step-in-days=120"]
[schedule]
steps = 3
step_days = 120
[[controls]]
wells = ["P1", "P2"]
{producers}
[[constraints]]
quantity = "FLPR"
max = 1500
[economics]
oil_price = 80
[optimizer]
max_simulations = {budget}
"""


def write_study(folder, producers, budget, more=""):
    write_deck(folder)
    (folder / "study.toml").write_text(STUDY.format(producers=producers, budget=budget) + more)
    return folder / "study.toml"


def evaluate(study, point, *options):
    rows = [
        ("step", *point["controls"]),
        *zip(range(1, 4), *point["controls"].values(), strict=True),
    ]
    table = study.with_name("controls.csv")
    table.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return json.loads(hpcopt("evaluate", study, "--controls", table, "--json", *options).stdout)


@needs_wheel
@pytest.mark.parametrize(
    "producers", [controls("bhp", 1000, 9000), controls("liquid_rate", 0, 1e6)], ids=["bhp", "rate"]
)
def test_from_a_start_out_of_reach_the_answer_holds_in_flows_own_finer_steps(tmp_path, producers):
    study = write_study(tmp_path, producers, 22)
    said = hpcopt("run", study, "--workers", 1).stdout
    (stage,) = status(tmp_path / "run")["stages"]
    best, verification = stage["best"], stage["verification"]
    assert (best["feasible"], verification["step_days"]) == (True, 10)
    assert verification["npv"] > 0.9 * 80 * 1500 * 360
    assert evaluate(study, best)["npv"] == best["npv"]
    assert evaluate(study, best, "--time-step", 10)["npv"] == verification["npv"]
    assert "Verified in time steps of 10 days: every limit holds" in said
    assert verification["summary"] in (tmp_path / "run" / "report.html").read_text()
    assert "FLPR is held at its limit in step" in best["cut_back"][0]
    page = (tmp_path / "run" / "report.html").read_text()
    assert page.index("Have group control cut") < page.index("relies on a group target")
    assert (open_run(tmp_path / "run").role == "verification").any()

    options = '["--solver-max-time-step-in-days=10"]'
    study.write_text(study.read_text().replace('["--initial-time-step-in-days=120"]', options))
    fine = evaluate(study, best)
    assert fine["max_violation"] <= 0.01
    assert fine["npv"] == pytest.approx(verification["npv"], rel=2e-3)


@needs_wheel
def test_a_rate_whose_peak_is_far_above_its_average_is_lowered_from_the_average(tmp_path):
    study = write_study(tmp_path, controls("liquid_rate", 0, 1e6), 16, "verify_step_days = 0\n")
    text = study.read_text().replace("days=120", "days=0.1").replace("= 120", "= 2000")
    study.write_text(text.replace("max = 1500", "max = 100"))
    hpcopt("run", study, "--workers", 1, "--no-report")
    assert status(tmp_path / "run")["stages"][0]["best"]["npv"] > 0.8 * 80 * 100 * 6000


@needs_wheel
def test_a_run_with_verification_off_says_so_and_gives_a_peak_beside_its_average(tmp_path):
    study = write_study(tmp_path, controls("bhp", 2000, 3000), 1, 'verify_step_days = "Off"\n')
    study.write_text(study.read_text().replace("days=120", "days=5").replace("1500", "15000"))
    said = hpcopt("run", study, "--workers", 1, "--no-report").stdout
    assert "Not verified in finer time steps: the study turns that off" in said
    peak = open_run(tmp_path / "run").FLPR_max.values[0, 0]
    assert f"FLPR peaks at {peak:,.6g} stb/d inside step 1, where its average is" in said


@pytest.mark.parametrize(
    ("written", "days"),
    [("30", 30), ("2.5", 2.5), ('"30 days"', 30), ("false", 0), ('"auto"', None)],
)
def test_the_step_is_read_as_people_write_it(tmp_path, written, days):
    study = write_study(tmp_path, controls("bhp", 1000, 3000), 9, f"verify_step_days = {written}")
    assert load_study(study).optimizer.verify_step_days == days


@pytest.mark.parametrize("written", ["-1", "1e-9", "nan", '"30 psi"', "[10]", '"soon"'])
def test_a_step_that_is_no_time_is_refused(tmp_path, written):
    study = write_study(tmp_path, controls("bhp", 1000, 3000), 9, f"verify_step_days = {written}")
    with pytest.raises(InputError, match=r"optimizer\.verify_step_days: needs a number of days"):
        load_study(study)


def test_a_simulator_whose_steps_cannot_be_set_is_not_verified(tmp_path):
    study = write_tank(tmp_path, more="")
    assert 'of kind = "flow" alone' in hpcopt("evaluate", study, "--time-step", 5, code=2).stderr
    study.write_text(f"{study.read_text()}[optimizer]\nverify_step_days = 10\n")
    with pytest.raises(InputError, match='of kind = "flow" alone'):
        load_study(study)


def test_impossible_limits_are_told_while_it_runs_and_nothing_infeasible_is_called_best(tmp_path):
    study = write_tank(tmp_path, controls("bhp", 1000, 2500))
    said = hpcopt("run", study, "--workers", 1, "--max-simulations", 15, code=3).stdout
    progress = [line for line in said.splitlines() if line.startswith("Stage NPV: ")]
    assert any("nothing feasible yet, least violation" in line for line in progress)
    assert not any("best" in line for line in progress)
    assert sum("seem impossible within the bounds" in line for line in progress) == 1
    (stage,) = status(tmp_path / "run")["stages"]
    assert "the upper bound on bhp, 2,500 psia" in stage["obstacle"]
    assert stage["obstacle"] in (tmp_path / "run" / "report.html").read_text()
    assert stage["verification"]["summary"].endswith("cannot set this simulator's time steps.")


def test_steps_in_rates_take_the_same_path_when_a_run_is_extended_from_its_store(tmp_path):
    for name, budgets in (("whole", [24]), ("parts", [11, 24])):
        study = write_tank(tmp_path / name)
        options = ("--workers", 1, "--no-report", "--max-simulations")
        hpcopt("run", study, *options, budgets[0])
        for budget in budgets[1:]:
            hpcopt("resume", study.with_name("run"), *options, budget)
    whole, parts = (
        open_run(tmp_path / name / "run").controls.values for name in ("whole", "parts")
    )
    assert (whole == parts).all()


@needs_wheel
def test_a_resume_can_turn_verification_off_while_a_check_is_pending(tmp_path):
    with tarfile.open(Path(__file__).with_name("stored") / "format-1-phases.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    run = tmp_path / "flow-closing-check" / "run"
    checks = int((open_run(run).role == "verification").sum())
    hpcopt("resume", run, "--workers", 1, "--no-report", "--no-verify")
    assert int((open_run(run).role == "verification").sum()) == checks
    assert status(run)["state"] == "finished"

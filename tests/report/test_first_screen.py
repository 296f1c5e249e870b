"""What a manager reads first, on studies that could mislead."""

import re

from support.deck_studies import write_deck_study
from support.decks import WELLS, needs_wheel
from support.studies import hpcopt, status

# P1 pays only in step 2, where it cannot pass 100 sm3/d, whatever its target.
MODEL = """
import numpy as np

def simulate(case):
    oil = np.minimum(case.controls["P1"], [1000, 100])
    return {"WOPR:P1": oil, "WWPR:P1": oil * [20, 0]}
"""
STUDY = """units = "metric"
[simulator]
kind = "python"
function = "model.py:simulate"
[schedule]
dates = [2030-01-01, 2030-04-11, 2030-07-20]
[[controls]]
wells = "P1"
type = "oil_rate"
bounds = [[50, 1000], [200, 1000]]
initial = [200, 1000]
[economics]
oil_price = 500
water_production_cost = 30
"""
PLANT = """[schedule]
steps = 1
step_days = 720
[[controls]]
wells = "P1"
type = "bhp"
bounds = [1400, 1500]
[[constraints]]
quantity = "WOPR:P1"
max = 1000
[optimizer]
verify_step_days = 20
"""


def test_what_to_do_is_of_what_the_wells_achieve(tmp_path, visit):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "study.toml").write_text(STUDY)
    hpcopt("run", tmp_path, "--workers", 1, "--max-simulations", 12)
    said = visit(tmp_path / "run").text("#decision")
    assert re.search(r"(49|50)(\.\d)?%", said)
    assert "12.5%" not in said


@needs_wheel
def test_a_peak_beyond_a_limit_is_said_with_how_far_how_long_and_what_to_do(tmp_path, visit):
    schedule = f"{WELLS}WCONPROD\n P1 OPEN BHP 5* 1500 /\n/\nTSTEP\n 720 /\n"
    hpcopt(
        "run", write_deck_study(tmp_path, schedule, PLANT), "--workers", 1, "--max-simulations", 5
    )
    [overrun] = status(tmp_path / "run")["stages"][0]["verification"]["overruns"]
    assert re.search(r"above its limit for 1 month, .* 3\d\d% of", overrun)
    report = visit(tmp_path / "run")
    assert overrun in report.text("#decision")
    assert 'on = "peak"' in report.text("#decision")
    assert "All hold" not in report.text("#result")

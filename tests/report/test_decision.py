import csv
import re

import numpy as np
import pytest
from support import one_tank
from support.one_tank import controls
from support.studies import hpcopt, status

# A dollar a day for five steps of 180 days.
A_DOLLAR_A_DAY = one_tank.npv_of_dry_oil(1) / 80


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    """Dry P1 goes to its bound of 1,200 stb/d, and P2, a fifth water, fills the limit of 2,000."""
    limits = one_tank.LIQUID_LIMIT + '[[constraints]]\nquantity = "FWPR"\nmax = 5000\n'
    study = one_tank.write_study(
        tmp_path_factory.mktemp("tank"), controls("liquid_rate", 0, 1200, 400), more=limits
    )
    hpcopt("run", study, "--workers", 1, "--max-simulations", 60)
    return study.with_name("run")


def test_a_limit_is_priced_at_the_barrel_that_it_keeps_out(tank):
    liquid, water = status(tank)["stages"][0]["shadow_prices"]
    assert (liquid["quantity"], liquid["side"], liquid["trusted"]) == ("FLPR", "max", True)
    assert liquid["per_unit"] == pytest.approx((0.8 * 80 - 0.2 * 10) * A_DOLLAR_A_DAY, rel=0.05)
    assert (water["quantity"], water["per_unit"]) == ("FWPR", 0)


def test_a_bound_is_priced_at_the_better_barrel_and_names_its_well(tank):
    prices = {(p["type"], p["side"]): p for p in status(tank)["stages"][0]["bound_prices"]}
    assert prices["liquid_rate", "max"]["wells"] == ["P1"]
    assert prices["liquid_rate", "max"]["per_unit"] == pytest.approx(18 * A_DOLLAR_A_DAY, rel=0.1)


def test_the_first_screen_is_a_decision(tank, visit):
    page = visit(tank).page
    parts = page.locator("#decision .decision > div")
    action, gain, confidence, obstacles = parts.all_inner_texts()
    assert re.search(r"up at P1 and P2; down at P3", action)
    assert "more than with the initial controls" in gain
    assert "not simulated again in finer time steps" in confidence
    assert re.search(r"50 stb/d more liquid handling is worth about \$2\.4 million", obstacles)
    boxes = [part.bounding_box() for part in parts.all()]
    assert max(box["y"] + box["height"] for box in boxes) < 720


def test_the_prices_of_a_stage_that_has_hardly_begun_are_in_doubt(tmp_path):
    study = one_tank.write_study(tmp_path, controls("liquid_rate", 0, 1200, 600))
    hpcopt("run", study, "--workers", 1, "--max-simulations", 7, "--no-report")
    (liquid,) = status(tmp_path / "run")["stages"][0]["shadow_prices"]
    assert not liquid["trusted"] and liquid["doubt"]


def test_an_answer_is_exported_as_rates_that_give_the_same_volumes(deck_run, tmp_path):
    said = hpcopt("export", deck_run, "--as-rates", "--out", tmp_path).stdout
    change = re.search(r"npv_as_rates, simulated.*\n +NPV .* ([-+]\d+\.\d+)%", said)
    assert abs(float(change[1])) < 1
    with (tmp_path / "npv_as_rates_controls.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["well"].startswith("P")]
    with (tmp_path / "npv_rates.csv").open() as file:
        liquid = [float(row["FLPR (stb/d)"]) for row in csv.DictReader(file)]
    # Its wells are wide open. While their rates decline they stay on that pressure.
    types = np.array([row["type"] for row in rows]).reshape(2, -1)
    targets = np.array([float(row["value"]) for row in rows]).reshape(2, -1)
    assert set(targets[types == "bhp"]) <= {1500}
    on_rates = (types == "liquid_rate").all(axis=0)
    assert targets.sum(axis=0)[on_rates] == pytest.approx(np.array(liquid)[on_rates], rel=1e-3)
    assert (tmp_path / "npv_as_rates.SCH").exists()


def test_only_a_deck_is_exported_as_rates(tank, tmp_path):
    assert "deck" in hpcopt("export", tank, "--as-rates", "--out", tmp_path, code=2).stderr

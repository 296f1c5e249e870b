"""Dates, periods of an entry's own, the reference date, the currency, and limits on ratios."""

import json

import numpy as np
import pytest
from support.deck_studies import initial_rates, write_deck_study
from support.decks import PLAIN, needs_wheel
from support.studies import hpcopt, status, write_study

from hpcopt.errors import InputError
from hpcopt.study.load import load_study
from hpcopt.study.outputs import Outputs

STEPS = "steps = 3\nstep_days = 180"
DATES = 'dates = [2030-07-01, "1 JAN 2031", "2031/07/01", 2032-03-01T00:00:00]'
OWN = """[[controls]]
wells = "P1"
type = "oil_rate"
bounds = [0, 900]
dates = [2030-01-21, 2030-02-10, 2030-04-01]
initial = [100, 200]
[[controls]]
wells = "I1"
type = "gas_injection"
bounds = [0, 900]
dates = [2030-01-01, 2030-03-02, 2030-05-01]
"""


def npv(path):
    study = load_study(path)
    outputs, rates = Outputs(study.definition), dict.fromkeys(("FWPR", "FGPR", "FGIR"), np.zeros(3))
    return outputs.objectives()[0] @ outputs.vector(rates | {"FOPR": np.ones(3)})


def test_dates_are_read_as_people_type_them(tmp_path):
    definition = load_study(write_study(tmp_path, {STEPS: DATES})).definition
    assert definition.step_days == (184, 181, 244)
    assert definition.calendar.steps([1, 2]) == "steps 2-3 (2031-01-01 to 2032-03-01)"


@needs_wheel
def test_each_entry_has_its_own_periods_and_the_deck_has_the_rest(tmp_path):
    study = load_study(write_deck_study(tmp_path, PLAIN, OWN))
    assert study.definition.step_days == (20, 20, 20, 30, 30)
    assert len(set(study.definition.blocks)) == 4
    assert initial_rates(study)["WOPR:P1"] == pytest.approx([800, 100, 200, 200, 800], rel=1e-4)


def test_cash_is_discounted_to_the_reference_date_from_before_the_start_and_after_the_end(tmp_path):
    more = 'discount_rate = 0.1\nreference_date = 2029-07-01\ncurrency = "NOK"\n'
    more += 'lump_costs = {2029-07-01 = "1000 NOK", 2035-06-30 = 500}'
    plain = npv(write_study(tmp_path, {STEPS: DATES}))
    study = write_study(tmp_path, {STEPS: DATES, "discount_rate = 0.1": more})
    assert npv(study) == pytest.approx(plain / 1.1 - 1000 - 500 / 1.1**6)
    assert "NOK " in hpcopt("run", study, "--max-simulations", 1, "--workers", 1).stdout
    hpcopt("export", tmp_path / "run")
    header, *rows = (
        line.split(",")
        for line in (tmp_path / "run/export/npv_cash_flow.csv").read_text().splitlines()
    )
    assert [int(row[0]) for row in rows] == list(range(2029, 2036))
    present = sum(float(row[header.index("Discounted (NOK)")]) for row in rows)
    assert present == pytest.approx(status(tmp_path / "run")["stages"][0]["best"]["npv"])
    assert "$" not in (tmp_path / "run/report.html").read_text()


def test_a_limit_on_a_ratio_binds_where_hand_algebra_puts_it(tmp_path):
    limit = 'quantity = "FWPR"\nper = "FLPR"\nmax = 0.08'
    study = write_study(tmp_path, {'quantity = "FWPR"\nmax = 400': limit, ', "npctc"': ""})
    start = json.loads(hpcopt("evaluate", study, "--json").stdout)
    assert "FWPR per FLPR is above its max" in start["violated"][0]
    hpcopt("run", study, "--max-simulations", 80, "--workers", 1)
    hpcopt("export", tmp_path / "run")
    table = np.genfromtxt(
        tmp_path / "run/export/npv_rates.csv", delimiter=",", names=True, encoding="utf-8-sig"
    )
    assert table["FWPR_stbd"] / table["FLPR_stbd"] == pytest.approx(0.08, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({STEPS: "dates = [2031-01-01, 2030-01-01]"}, "schedule.dates: 2030-01-01 follows 2031"),
        ({STEPS: 'dates = ["01/02/2030", 2031-01-01]'}, r"dates\[0\]: .* not a date such as"),
        ({"steps = 3": DATES}, "takes the place of step_days"),
        ({'"bhp"': '"bhp"\ndates = [2030-01-01, 2030-02-01]'}, "the model has no dates"),
        (
            {STEPS: DATES, '"bhp"': '"bhp"\ndates = [2030-07-01, 2033-02-01]'},
            r"controls\[1\].dates: 2033-02-01 is outside",
        ),
        ({"max = 400": 'max = 4\nper = "FOPX"'}, r'constraints\[0\].per: "FOPX" is not'),
        ({"oil_price = 82": 'oil_price = "82 $/stb"\ncurrency = "EUR"'}, 'such as "82 EUR/stb"'),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        load_study(write_study(tmp_path, changes))

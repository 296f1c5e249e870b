"""Each key of `[economics]`, read from a study file, against sums made by hand."""

from dataclasses import replace

import numpy as np
import pytest
from support.studies import write_study

from hpcopt import InputError, templates
from hpcopt.commands.check import check_study
from hpcopt.report.cash_table import cash_table
from hpcopt.simulators.results.series import Series, step_values
from hpcopt.study.assessment import assess
from hpcopt.study.load import load_study

PAPER = """oil_price = 82
water_production_cost = 5
co2_injection_cost = 10
co2_production_cost = 47
co2_credit = 35
discount_rate = 0.1
"""
# Two steps, of one year and of two. In tonnes a day, 100 then 50 are injected; 20 then 80 return.
RATES = {"FOPR": [100, 50], "FWPR": [10, 20], "FGIR": [2000, 1000], "FGPR": [400, 1600]}
RATES |= {"WGIR:I1": [2000, 1000], "FMWPR": [2, 1.5], "FMWIN": [1, 1]}


def study_of(folder, economics, days="[365, 730]", more=""):
    changes = {
        "steps = 3\nstep_days = 180": f"step_days = {days}",
        PAPER: f"co2_density = 0.05\n{economics}\n",
        '["npv", "npctc"]': '["mine"]\nsums = {mine = {npv = 1, FOPT = 1}}',
    }
    return load_study(write_study(folder, changes, more))


def worth(study, rates=RATES):
    rates = {name: np.array(values, dtype=float) for name, values in rates.items()}
    rates = {"FOPT": rates["FOPR"]} | rates
    definition = study.definition
    return assess(definition, study.problem(), study.optimizer, definition.initial, [rates])


@pytest.mark.parametrize(
    ("economics", "years"),
    [
        ("oil_price = 80\nwater_production_cost = 5\nroyalty = 0.25", [5950, 2900, 2900]),
        ('oil_price = 80\nroyalty = "12.5%"', [7000, 3500, 3500]),
        ("co2_purchase_cost = 30", [-2400, 0, 0]),
        ('co2_purchase_cost = "1.5 $/Mscf"', [-2400, 0, 0]),
        ("co2_recycle_cost = 12", [-240, -600, -600]),
        ("co2_recycle_cost = 12\nco2_injection_cost = 1", [-340, -650, -650]),
        ('prices = {FWPR = -2, "WGIR:I1" = -0.1}', [-220, -140, -140]),
        ('prices = {fopr = [1, 2], "wgir:i*" = "-100 $/MMscf"}\nroyalty = 0.5', [-100, 0, 0]),
        ("prices = {co2_purchase = -1}", [-1600, 0, 0]),
        ("well_cost = 300", [-900, -750, -750]),
        ('well_cost = "36500 $/year"', [-300, -250, -250]),
        ("oil_price = 80\nwater_production_cost = 5\nescalation = 0.1", [7950, 4290, 4719]),
        ("oil_price = 80\nprices = {FWPR = -5}\nescalation = {FWPR = 0.1}", [7950, 3890, 3879]),
        ('oil_price = {0 = 80, "2 years" = 40}', [8000, 4000, 2000]),
        ('oil_price = {"-5 d" = 80, 73 = 30, 9999 = 1}', [4000, 1500, 1500]),
        ("oil_price = {0 = 80, 730 = 40}\nescalation = 0.1", [8000, 4400, 2420]),
    ],
)
def test_a_key_adds_what_a_hand_calculation_does(tmp_path, economics, years):
    """`years` has the cash of a mean day in each year."""
    study = study_of(tmp_path, f"{economics}\ndiscount_rate = 0.1")
    point = worth(study)
    at_ends = 365 * (years[0] / 1.1 + (years[1] + years[2]) / 1.331)
    assert point.objectives["npv"] == pytest.approx(at_ends)
    table = cash_table(study.definition, point)
    assert table.totals["Net cash flow"] == pytest.approx(365 * np.array(years))
    assert table.totals["Discounted"].sum() == pytest.approx(at_ends)


def test_daily_discounting_spreads_a_steps_volume_evenly_where_no_more_is_known(tmp_path):
    economics = 'oil_price = 80\nco2_credit = 10\ndiscount_rate = 0.1\ndiscounting = "daily"'
    found = worth(study_of(tmp_path, economics)).objectives
    daily = 1.1 ** (-(np.arange(1095) + 0.5) / 365)
    first, second = daily[:365].sum(), daily[365:].sum()
    assert found["npv"] == pytest.approx(8000 * first + 4000 * second)
    assert found["npctc_stored"] == pytest.approx(800 * first - 300 * second)


@pytest.mark.parametrize(("years", "days"), [("1.5", 182.5), ('"400 d"', 35), ("12", 730)])
def test_the_credit_ends_inside_a_step(tmp_path, years, days):
    found = worth(study_of(tmp_path, f"co2_credit = 10\ncredit_years = {years}")).objectives
    assert found["npctc"] == pytest.approx(1000 * 365 + 500 * days)
    assert found["npctc_stored"] == pytest.approx(800 * 365 - 300 * days)


def test_the_yearly_table_has_tonnes_lump_costs_and_the_price_that_breaks_even(tmp_path):
    costs = "co2_purchase_cost = 30\nroyalty = 0.2\ndiscount_rate = 0.1\n"
    costs += 'lump_costs = {0 = 1e6, "2 years" = "$242000", 1095 = -133100}'
    study = study_of(tmp_path, f"oil_price = 80\n{costs}")
    point = worth(study)
    spent, barrels = 1e6 + 2e5 - 1e5 + 2400 * 365 / 1.1, 36500 / 1.1 + 36500 / 1.331
    assert point.objectives["npv"] == pytest.approx(64 * barrels - spent)
    table = cash_table(study.definition, point)
    assert table.lines["Royalty"] == pytest.approx([-584000, -292000, -292000])
    assert table.lines["Lump costs"] == pytest.approx([-1e6, 0, -108900])
    assert {name: (values / 365).round(9).tolist() for name, values in table.volumes.items()} == {
        "Oil": [100, 50, 50],
        "CO2 bought": [80, 0, 0],
        "CO2 recycled": [20, 50, 50],
        "CO2 stored": [80, -30, -30],
    }
    assert table.tonnes_per_volume("CO2 bought", "CO2 recycled") == pytest.approx(1)
    assert table.break_even == pytest.approx(spent / barrels / 0.8)
    even = study_of(tmp_path, f"oil_price = {table.break_even}\n{costs}")
    assert worth(even).objectives["npv"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("steps", [2, 20])
def test_daily_discounting_follows_the_simulators_own_time_steps(tmp_path, steps):
    economics = "oil_price = 80\nco2_purchase_cost = 30\nco2_recycle_cost = 12\nescalation = 0.03\n"
    economics += 'discount_rate = 0.1\ndiscounting = "daily"'
    study = study_of(tmp_path, economics, days=[3600 / steps] * steps)
    days = np.arange(3600) + 0.5
    oil, returned = 100 * np.exp(-days / 900), 1800 * (1 - np.exp(-days / 1200))
    columns = {"FOPR": oil, "FWPR": 0 * oil, "FGIR": 2000 + 0 * oil, "FGPR": returned}
    edges, plan = np.linspace(0, 3600, steps + 1), study.plan
    rates = step_values(Series(days + 0.5, columns), edges, plan.quantities, plan.optional)
    cash = (80 * oil - 1.5 * (2000 - returned) - 0.6 * returned) * 1.03 ** (days // 365)
    point = worth(study, rates)
    assert point.objectives["npv"] == pytest.approx(cash @ 1.1 ** (-days / 365), rel=1e-3)
    yearly = cash_table(study.definition, point).totals["Discounted"]
    assert yearly.sum() == pytest.approx(point.objectives["npv"])


def test_millennia_of_monitoring_add_nothing_and_aeons_are_refused(tmp_path):
    economics = "oil_price = 80\ndiscount_rate = 0.1"
    study = study_of(tmp_path, economics, '[365, "10000 years"]')
    assert worth(study).objectives["npv"] == pytest.approx(8000 * 365 / 1.1)
    with pytest.raises(InputError, match="schedule: is longer than 20,000 years"):
        study_of(tmp_path, economics, "[365, 1e11]")


def deck_study(folder, changes):
    path = templates.write_study(folder, "co2-eor", None)
    text = path.read_text()
    for old, new in changes.items():
        assert old in text, old
        text = text.replace(old, new)
    path.write_text(text)
    return load_study(path)


def test_flows_schedule_is_worth_the_same_in_two_steps_and_in_twenty(tmp_path):
    found = []
    for steps in (2, 20):
        changes = {"steps = 20": f"steps = {steps}", "days = 180": f"days = {3600 // steps}"}
        changes["[economics]"] = '[economics]\ndiscounting = "daily"'
        study = deck_study(folder := tmp_path / str(steps), changes)
        (folder / "work").mkdir()
        try:
            study.model.check_runnable()
        except InputError as error:
            pytest.skip(str(error))
        case = replace(study.case(study.definition.initial, 0), workdir=folder / "work")
        found.append(worth(study, study.simulator(case).rates).objectives["npv"])
    assert found[0] == pytest.approx(found[1], rel=0.01)


def test_gas_is_sold_and_injected_at_a_cost_and_prices_change_on_the_decks_dates(tmp_path):
    changes = {'kind = "flow"': 'kind = "flow"\nco2 = "none"', '"npv", "npctc"': '"npv"'}
    changes |= {"steps = 20": "steps = 2", "discount_rate = 0.1": "royalty = 0.1"}
    start = deck_study(tmp_path / "first", changes).model.first_day(None)
    dates = f"{{{start} = 3, {start.replace(month=2)} = 4}}"
    changes["[economics]"] = f"[economics]\ngas_price = {dates}\ngas_injection_cost = 0.5"
    rates = {"FOPR": [0, 0], "FWPR": [0, 0], "FLPR": [0, 0], "FGPR": [10, 10], "FGIR": [4, 4]}
    npv = worth(deck_study(tmp_path / "second", changes), rates).objectives["npv"]
    assert npv == pytest.approx(0.9 * 10 * (3 * 31 + 4 * 329) - 0.5 * 4 * 360)


@pytest.mark.parametrize(
    ("limit", "broken"),
    [
        ("max = 1500", "above its max in step 1: 1,600 against 1,500"),
        ('max = "27.375 kt/year"', "above its max in step 1: 1,600 against 1,500"),
        ('min = "10 t/d"', "below its min in step 2"),
        ("max = 1600", None),
    ],
)
def test_purchases_are_limited_both_ways(tmp_path, limit, broken):
    more = f'[[constraints]]\nquantity = "co2_purchase"\n{limit}'
    point = worth(study_of(tmp_path, "oil_price = 1", more=more))
    assert [broken in message for message in point.violated] == [True] * bool(broken)


@pytest.mark.parametrize(
    ("economics", "days", "warned"),
    [("", "[180, 180]", False), ("", "[365, 365]", True), ('discounting = "daily"', "3650", False)],
)
def test_check_warns_where_discounting_from_the_steps_ends_costs_3_percent(
    tmp_path, economics, days, warned
):
    days = days if "[" in days else f"[{days}, {days}]"
    lines = check_study(study_of(tmp_path, f"oil_price=1\ndiscount_rate=0.1\n{economics}", days))
    # A year's cash is worth 1 / 1.1 at its end, and (1 - 1 / 1.1) / ln 1.1 as it flows.
    assert ["takes 4.7% off" in line for line in lines if "daily" in line] == [True] * warned


@pytest.mark.parametrize(
    ("economics", "words"),
    [
        ("royality = 0.1", 'economics.royality: unknown key. Did you mean "royalty"'),
        ("royalty = 15", "economics.royalty: 15 is 1500%. For 15%, write 0.15"),
        ("royalty = -0.1", "economics.royalty: -0.1 is negative"),
        ('discounting = "dayly"', "economics.discounting: .*daily"),
        ("credit_years = -1", "economics.credit_years: -1 is negative"),
        ('credit_years = "12 bar"', 'credit_years: "bar" is a pressure, but a time'),
        ('co2_purchase_cost = "30 $/stb"', 'co2_purchase_cost: "stb" is a liquid volume'),
        ('co2_recycle_cost = "12 EUR/t"', "co2_recycle_cost: .* is not a price"),
        ('well_cost = "5 $/stb"', 'well_cost: "stb" is a liquid volume, but a time'),
        ("gas_injection_cost = 1", "gas_injection_cost: this model's gas is its CO2"),
        ("prices = {FWRP = 1}", 'prices.FWRP: .* Did you mean "FWPR"'),
        ("prices = {FWPT = 1}", 'prices.FWPT: is not a rate.* Write "FWPR"'),
        ("prices = {FPR = 1}", "prices.FPR: is not a rate"),
        ('prices = {"max(FOPR)" = 1}', "is not a rate"),
        ('prices = {"moment1(FOPR)" = 1}', "is not a rate"),
        ("prices = {WGIR = 1}", "prices.WGIR: .* needs a well"),
        ('prices = {FWPR = "2 $/Mscf"}', 'prices.FWPR: "Mscf" is a gas volume'),
        ("prices = {FWPR = 1, fwpr = 2}", "FWPR has a price already"),
        ("prices = {FWPR = nan}", "economics.prices.*finite"),
        ("prices = {FWPR = true}", "economics.prices.*not True"),
        ("oil_price = 1\nescalation = 3", "escalation: 3 is 300% a year"),
        ("oil_price = 1\nescalation = {oil_prize = 0.1}", 'Did you mean "oil_price"'),
        ("oil_price = {10 = 80}", "oil_price: has no price for the first 10 days"),
        ("oil_price = {0 = 80, 2030 = 70}", "2030 may be a year or a day"),
        ('oil_price = {0 = 80, "0 d" = 70}', "two prices for one day"),
        ("oil_price = {2030-01-01 = 80}", "the model has no dates"),
        ('oil_price = {"01/02/2030" = 80}', "is not a date such as 2030-01-31"),
        ("lump_costs = {500000 = 1}", "lump_costs: day 500000 is over"),
    ],
)
def test_a_wrong_key_or_unit_is_named_with_its_place(tmp_path, economics, words):
    with pytest.raises(InputError, match=words):
        study_of(tmp_path, economics)

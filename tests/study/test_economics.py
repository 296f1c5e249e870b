import numpy as np
import pytest
from support.studies import write_study

from hpcopt.study.assessment import assess
from hpcopt.study.cash_flow import CashFlow
from hpcopt.study.load import load_study


def worth(study, **rates):
    steps = len(study.definition.step_days)
    rates = {name: np.broadcast_to(np.array(v, dtype=float), steps) for name, v in rates.items()}
    definition = study.definition
    return assess(definition, study.problem(), study.optimizer, definition.initial, [rates])


def test_npv_and_credits_equal_a_hand_calculation(tmp_path):
    changes = {
        "steps = 3\nstep_days = 180": "step_days = [365, 730]",
        "oil_price = 82": "oil_price = [80, 60]\nwater_injection_cost = 2",
    }
    study = load_study(write_study(tmp_path, changes))
    point = worth(study, FOPR=[100, 50], FWPR=[10, 20], FWIR=[0, 5], FGIR=1000, FGPR=[0, 500])
    # A day's cash, with 1,000 Mscf = 52.6 t: 8000 - 50 - 526, then 3000 - 100 - 10 - 526 - 1236.1.
    assert point.objectives["npv"] == pytest.approx(7424 * 365 / 1.1 + 1127.9 * 730 / 1.331)
    assert point.objectives["npctc"] == pytest.approx(1841 * 365 / 1.1 + 1841 * 730 / 1.331)
    assert point.objectives["npctc_stored"] == pytest.approx(1841 * 365 / 1.1 + 920.5 * 730 / 1.331)
    assert point.tonnes == pytest.approx((52.6 * 1095, 52.6 * 1095 - 26.3 * 730))


def test_the_papers_midpoint_injection_earns_524_53_million(tmp_path):
    study = load_study(write_study(tmp_path, {"steps = 3": "steps = 20"}))
    point = worth(study, FOPR=0, FWPR=0, FGIR=125_000, FGPR=0)
    assert point.objectives["npctc"] == pytest.approx(5.2453e8, rel=1e-5)


def test_a_metric_study_with_prices_in_field_units_is_worth_the_same(tmp_path):
    changes = {'"field"': '"metric"', "= 82": '= "82 $/stb"', "cost = 5": 'cost = "$5/bbl"'}
    field = worth(load_study(write_study(tmp_path / "f")), FOPR=9, FWPR=2, FGIR=70, FGPR=30)
    metric = worth(
        load_study(write_study(tmp_path / "m", changes)),
        **{"FOPR": 9 * 0.1589873, "FWPR": 2 * 0.1589873, "FGIR": 1982.1793, "FGPR": 849.5054},
    )
    assert metric.objectives == pytest.approx(field.objectives, rel=1e-6)
    assert metric.tonnes == pytest.approx(field.tonnes, rel=1e-6)


@pytest.mark.parametrize(("co2_in_gas", "cost"), [(True, 47 * 0.0526 + 3), (False, 47 * 0.0526)])
def test_produced_solvent_is_not_sold_as_gas(tmp_path, co2_in_gas, cost):
    prices = load_study(write_study(tmp_path)).definition.prices
    own = {"co2_rates": ("FNIR", "FNPR"), "gas_price": (3.0,) * 3, "co2_in_gas": co2_in_gas}
    npv = CashFlow(prices.model_copy(update=own), [365.0] * 3).weights()["npv"]
    assert (npv["FGPR"][0, 0], npv["FNPR"][0, 0]) == pytest.approx(
        (3 * 365 / 1.1, -cost * 365 / 1.1)
    )


def test_a_broken_limit_and_a_missed_target_are_named(tmp_path):
    rates = {"FOPR": 0, "FWPR": [300, 450, 500], "FGIR": 0, "FGPR": 0}
    point = worth(load_study(write_study(tmp_path)), **rates, **{"WGIR:I1": [12500, 9000, 12490]})
    assert (point.feasible, point.violation) == (False, pytest.approx(0.25))
    assert point.violated == ["FWPR is above its max in steps 2-3: 500 against 400 stb/d at worst"]
    assert point.off_target == [
        "I1 missed its target in step 2: 9,000 against 12,500 Mscf/d at worst"
    ]

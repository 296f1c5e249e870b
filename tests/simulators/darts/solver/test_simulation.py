import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.compositional import FLOOD, MODEL, needs_darts, open_model, plan_and_case, simulate
from support.studies import hpcopt

from benchmarks.compositional import reference_flash
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.darts import process
from hpcopt.simulators.darts.pvt.peng_robinson import PengRobinson
from hpcopt.study.load import load_study
from hpcopt.templates import compositional

pytestmark = needs_darts


@pytest.fixture
def template(tmp_path):
    """Cut to its first step."""
    compositional.write(tmp_path)
    path = tmp_path / "study.toml"
    path.write_text(path.read_text().replace("steps = 20", "steps = 1"))
    return path


def test_the_template_conserves_each_component_and_its_oil_is_thermos(template):
    study = load_study(template)
    _, request = study.simulator.request(study.case(study.definition.initial, 0))
    history = process.run(request, template.parent)
    change = history.final - history.initial
    moved = history.injected + history.produced
    assert (np.abs(change - history.injected + history.produced) < 1e-3 * moved).all()

    # Hardly any CO2 has come through, so the wells' streams are alike and may be flashed as one.
    moles = history.produced[1:]
    separator = reference_flash(PengRobinson(request.reservoir.fluid, 288.706))
    split = separator.flash(T=288.706, P=101325, zs=list(moles / moles.sum()))
    oil, _, gas, co2 = (history.days @ history.rates.sum(axis=2))[:4]
    assert oil == pytest.approx(
        moles.sum() * split.liquid0.beta * split.liquid0.V() * 1e3, rel=1e-3
    )
    assert gas == pytest.approx(moles.sum() * split.VF * (1 - split.gas.zs[0]) * 23.69, rel=2e-3)
    assert co2 == pytest.approx(moles[0] * 23.69, rel=1e-4)


def test_evaluate_credits_all_that_the_templates_injectors_are_asked_for(template):
    point = json.loads(hpcopt("evaluate", template, "--json").stdout)
    assert point["off_target"] == []
    assert point["npctc"] == pytest.approx(125e3 * 180 * 0.0526 * 35 / 1.1 ** (180 / 365), rel=1e-6)
    assert 0.99 * point["npctc"] < point["npctc_stored"] < point["npctc"]


def test_the_result_is_the_same_to_the_bit_whatever_the_cache_holds(tmp_path, capfd):
    def same(output):
        return all(np.array_equal(output.rates[name], cold[name]) for name in cold)

    alone, shared = open_model(tmp_path / "alone"), open_model(tmp_path / "shared")
    cold = simulate(alone).rates
    assert "\n0 table points" not in capfd.readouterr().out
    assert same(simulate(alone))
    assert "\n0 table points" in capfd.readouterr().out

    other = {"I": ("gas_injection", 5000), "P": ("bhp", 100)}
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda wells: simulate(shared, wells), [other, other]))
    assert same(simulate(shared))
    for path in (tmp_path / "shared").rglob("*.points"):
        path.write_bytes(path.read_bytes()[::-1])
    assert same(simulate(shared))

    # Another temperature's points lie in the same cache.
    (tmp_path / "hot").mkdir()
    simulate(open_model(tmp_path / "hot", {"temperature = 70": "temperature = 71"}))
    assert same(simulate(open_model(tmp_path / "hot")))


def test_a_reservoir_with_its_wells_shut_stays_at_rest(tmp_path):
    changes = {
        "dz = 5": "dz = 40",
        "datum_depth = 2000": "datum_depth = 2040\nwater_contact = 2040",
    }
    rates = simulate(open_model(tmp_path, changes), {}, days=(1, 3000)).rates
    assert rates["FPR"][1] == pytest.approx(rates["FPR"][0], abs=0.002)
    # 20 m of an oil of 600 to 750 kg/m3 lie between the datum and the oil cells' centres.
    assert 200 - 20 * 750 * 9.81e-5 < rates["FPR"][1] < 200 - 20 * 600 * 9.81e-5
    assert not rates["FOPR"].any()


def test_steady_water_flow_needs_darcys_pressure(tmp_path):
    model = open_model(tmp_path, {"datum_depth = 2000": "datum_depth = 2000\nwater_contact = 0"})
    rates = simulate(model, {"I": ("water_injection", 100), "P": ("bhp", 200)}).rates
    between = 450 / (0.008527 * 200 * 1000)
    at_a_well = np.log(0.14 * np.hypot(50, 100) / 0.1) / (0.008527 * 2 * np.pi * 200 * 10)
    downhole = 100 * np.exp(-4e-5 * 210)
    assert rates["WBHP:I"][1] - 200 == pytest.approx(
        downhole * 0.5 * (between + 2 * at_a_well), rel=2e-3
    )
    assert rates["FWPR"][1] == pytest.approx(100, rel=1e-3)


def test_a_water_flood_recovers_what_buckley_and_leverett_say(tmp_path):
    row = {"[10, 1, 2]": "[100, 1, 1]", "dx = 50": "dx = 5", "i = 10": "i = 100"}
    row["[fluid]"] = "[numerics]\ntime_step = 5\n[fluid]"
    model, wells = open_model(tmp_path, row), {"I": ("water_injection", 100), "P": ("bhp", 190)}
    plan, case = plan_and_case(wells, days=(500,))
    request = model.bind(plan).request(case)[1]
    history, reservoir = process.run(request, tmp_path), request.reservoir

    oil, equation = reservoir.oil[None], PengRobinson(reservoir.fluid, reservoir.temperature)
    volume = equation.molar_volume(np.array([220.0]), oil)
    viscosity = reservoir.fluid.viscosity(volume, reservoir.temperature, oil)[0]
    sw = np.linspace(0.2, 0.8, 601)
    krw, kro = (np.interp(sw, *reservoir.water_oil.T[[0, n]]) for n in (1, 2))
    water_cut = krw / 0.5 / (krw / 0.5 + kro / viscosity)
    # Welge's construction, after one pore volume.
    recovered = np.min(sw - 0.2 + (1 - water_cut))
    assert history.produced[-1] / history.initial[-1] == pytest.approx(recovered / 0.8, rel=0.02)


def test_each_rate_control_is_met_and_a_well_can_alternate(tmp_path):
    wells = {
        "I": (["gas_injection", "water_injection", "gas_injection"], [30000, 120, 0]),
        "P": (["oil_rate", "liquid_rate", "liquid_rate"], [70, 90, 0]),
    }
    changes = {
        "[fluid]": "[fluid]\ninjected_gas = { co2 = 0.9, C1 = 0.1 }",
        "datum_depth = 2000": "datum_depth = 2000\nwater_contact = 2007",
    }
    asked = ["FLPR", "max(FWPR)", "min(FWPR)", "FOPT", "WOPR:I"]
    rates = simulate(
        open_model(tmp_path, changes), wells, days=(90, 90, 90), quantities=asked
    ).rates
    assert rates["WGIR:I"] == pytest.approx([30000, 0, 0])
    assert rates["WNIR:I"] == pytest.approx([27000, 0, 0])
    assert rates["WWIR:I"] == pytest.approx([0, 120, 0])
    assert rates["WOPR:P"][0] == pytest.approx(70, rel=1e-5)
    assert rates["FLPR"][1:] == pytest.approx([90, 0], rel=1e-5)
    assert 1 < rates["min(FWPR)"][0] < rates["FWPR"][0] < rates["max(FWPR)"][0]
    assert rates["FOPT"] == pytest.approx(90 * rates["FOPR"].cumsum())
    assert not rates["WOPR:I"].any()


def test_a_well_at_its_pressure_limit_gives_less_and_none_flows_backwards(tmp_path):
    wells = {"I": ("gas_injection", 1e6, 230), "P": (["oil_rate", "bhp"], [5000, 300], 180)}
    rates = simulate(open_model(tmp_path), wells).rates
    assert rates["WBHP:I"] == pytest.approx([230, 230])
    assert rates["WBHP:P"] == pytest.approx([180, 300])
    assert 0 < rates["FGIR"][1] < rates["FGIR"][0] < 0.9e6
    assert 0 < rates["FOPR"][0] < 4500
    assert rates["FOPR"][1] == 0


def test_field_units_give_the_same_flood_and_map(tmp_path):
    feet, psi = 1 / 0.3048, 14.503773773
    numbers = {"dx = 50": feet, "dy = 100": feet, "dz = 5": feet, "tops = 2000": feet}
    numbers |= {"depth = 2000": feet, "diameter = 0.2": feet, "density = 1000": 0.06242796}
    numbers |= {f"pressure = {bar}": psi for bar in (200, 21.1, 73.8, 46)}
    numbers |= {"compressibility = 5e-5": 1 / psi, "compressibility = 4e-5": 1 / psi}
    changes = {
        old: f"{old.split()[0]} = {float(old.split()[2]) * by}" for old, by in numbers.items()
    }
    changes |= {"metric": "field", "temperature = 70": "temperature = 158"}
    wells = {"I": ("gas_injection", 20000 / 28.316846592), "P": ("bhp", 150 * psi)}
    field = simulate(open_model(tmp_path, changes), wells, units="field", want_map=True)
    metric = simulate(open_model(tmp_path), FLOOD, want_map=True)
    assert field.rates["FOPR"] == pytest.approx(metric.rates["FOPR"] * 6.28981, rel=1e-4)
    assert field.rates["FNPR"] == pytest.approx(metric.rates["FNPR"] / 28.3168, rel=1e-3)
    view = field.top_view
    assert view.values == pytest.approx(metric.top_view.values, abs=1e-4)
    assert view.x.shape == view.y.shape == (2, 11)
    assert view.wells["P"] == pytest.approx((475 * feet, 50 * feet))
    assert view.values[0, 0] > 0.5 > view.values[0, -1]


def test_two_components_without_any_water_can_be_flooded(tmp_path):
    changes = {MODEL[MODEL.rindex("[[fluid.components]]") :]: "", "interaction = ": "# "}
    changes |= {"fraction = 0.7": "fraction = 1", "[[0.2, 0, 1]": "[[0, 0, 1]"}
    rates = simulate(open_model(tmp_path, changes)).rates
    assert rates["FOPR"].min() > 10
    assert rates["FWPR"] == pytest.approx(0, abs=1e-6)


def test_a_failure_in_the_simulating_process_comes_back_in_its_own_words(tmp_path):
    model = open_model(tmp_path, {"datum_depth = 2000": "datum_depth = 9000"})
    with pytest.raises(SimulationFailure, match=r"Check initial\.pressure"):
        simulate(model)

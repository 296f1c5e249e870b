from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.half_dome import assert_is_a_real_optimum

from benchmarks.optimizer.reference import stored_controls
from hpcopt.simulators.base import Case
from hpcopt.study.load import load_study
from hpcopt.templates import proxy
from hpcopt.templates.proxy import model

STEPS = (180.0,) * 20


def run(wells=None, days=STEPS, realization=0, units="field"):
    """`wells` maps a name to its type and its value, or its values."""
    wells = wells or {}
    controls = {name: np.full(len(days), value, float) for name, (_, value) in wells.items()}
    types = {name: (kind,) * len(days) for name, (kind, _) in wells.items()}
    return model.simulate(Case(controls, types, np.array(days), realization, Path(), units))


def total(summary, keyword):
    return sum(rates for name, rates in summary.items() if name.startswith(f"{keyword}:"))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("proxy")
    proxy.write(folder)
    return load_study(folder)


def test_study_has_the_papers_size_and_bounds(study):
    problem, definition = study.problem(), study.definition
    assert problem.constraints.shape[0] == 40
    assert_array_equal(problem.start, np.full(600, 0.5))
    assert_allclose(definition.low[:, 0], [10000] * 10 + [1000] * 20)
    assert_allclose(definition.high[:, 0], [15000] * 10 + [3000] * 20)


def test_each_limit_binds_in_some_steps_of_the_optimum_and_not_in_others(study):
    controls = study.definition.denormalize(stored_controls()["paper"])
    rates = study.simulator(study.case(controls, 0)).rates
    assert_is_a_real_optimum(rates, under=1.001, binding=0.999, in_steps=3, slack=0.9)


def test_co2_breaks_through_after_a_while():
    gas = total(run(), "WGPR")
    assert gas[0] < 1
    assert gas[-1] > 0.5 * 125000


def test_rates_do_not_depend_on_later_controls():
    base, changed = run({"P7": ("bhp", 2000)}), run({"P7": ("bhp", [2000] * 12 + [1200] * 8)})
    for name in base:
        assert_array_equal(changed[name][:12], base[name][:12])
    assert changed["WOPR:P7"][12] > 1.1 * base["WOPR:P7"][12]


def test_realizations_differ_and_each_repeats_exactly():
    first = run(realization=3)
    model.reservoir.cache_clear()
    assert_array_equal(run(realization=3)["WOPR:P1"], first["WOPR:P1"])
    assert not np.allclose(run(realization=4)["WOPR:P1"], first["WOPR:P1"], rtol=0.02)


def test_every_phase_is_conserved_and_the_fluids_fit_the_pores():
    rock = model.reservoir(0)
    state, net = rock.start, np.zeros(3)
    for targets in model.read_targets(rock, Case({}, {}, np.array(STEPS), 0, Path())):
        state, rates, _ = model.control_step(rock, state, targets, 180)
        net += 180 * (targets.injection.sum(axis=1) - rates.sum(axis=1))
    assert_allclose((state.fluid - rock.start.fluid).sum(axis=1), net, rtol=1e-9)
    filled = (state.fluid * model.volume_factors(state.pressure)).sum(axis=0)
    assert_allclose(filled, rock.pore_volume, rtol=0.02)


def test_slopes_are_the_same_for_tiny_and_usual_perturbations():
    def oil(change):
        return total(run({"P15": ("bhp", 2000 + change)}), "WOPR").sum()

    assert (oil(20) - oil(-20)) / 40 == pytest.approx((oil(0.01) - oil(0)) / 0.01, rel=0.01)


@pytest.mark.parametrize("days", [(30.0,) * 120, (3600.0,), (10, 90, 500, 1000, 2000)])
def test_the_same_controls_give_about_the_same_volumes_on_other_steps(days):
    for keyword in ("WOPR", "WWPR", "WGPR"):
        expected = total(run(), keyword) @ STEPS
        assert total(run(days=days), keyword) @ days == pytest.approx(expected, rel=0.04)


def test_wells_left_out_of_the_study_run_at_the_midpoint():
    some = run({"I2": ("gas_injection", 12500), "P3": ("bhp", 2000)})
    assert_array_equal(total(some, "WOPR"), total(run(), "WOPR"))


def test_metric_controls_give_the_same_flood_in_metric_rates():
    field = run({"I1": ("gas_injection", 10000), "P1": ("bhp", 1450.377)})
    metric = run({"I1": ("gas_injection", 283168.5), "P1": ("bhp", 100)}, units="metric")
    assert_allclose(metric["WOPR:P1"], 0.1589873 * field["WOPR:P1"], rtol=1e-5)
    assert_allclose(metric["WGIR:I1"], 283168.5)
    assert_allclose(metric["FPR"], 0.06894757 * field["FPR"], rtol=1e-5)


def test_wells_follow_the_other_control_types():
    summary = run(
        {"I4": ("water_injection", 5000), "P2": ("oil_rate", 800), "P14": ("liquid_rate", 600)}
    )
    assert_array_equal(summary["WWIR:I4"], 5000)
    assert_array_equal(summary["WGIR:I4"], 0)
    assert np.median(summary["WOPR:P2"]) == pytest.approx(800, rel=0.05)
    assert np.median(summary["WOPR:P14"] + summary["WWPR:P14"]) == pytest.approx(600, rel=0.05)


@pytest.mark.parametrize(("rate", "bhp"), [(0, 6000), (0, 100), (60000, 100), (60000, 5000)])
def test_rates_stay_finite_and_positive_far_outside_the_bounds(rate, bhp):
    wells = {f"I{n}": ("gas_injection", rate) for n in range(1, 11)}
    summary = run(wells | {f"P{n}": ("bhp", bhp) for n in range(1, 21)})
    assert all(np.isfinite(values).all() and values.min() >= 0 for values in summary.values())


@pytest.mark.parametrize(
    ("wells", "words"),
    [({"P21": ("bhp", 2000)}, 'no well "P21"'), ({"I1": ("bhp", 2000)}, "only the P wells")],
)
def test_a_well_that_the_model_cannot_run_is_named(wells, words):
    with pytest.raises(ValueError, match=words):
        run(wells)

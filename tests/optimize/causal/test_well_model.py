"""`causal` on a model that reports its wells, and controls that are out of reach."""

import numpy as np
import pytest
from support.one_tank import (
    EVERYTHING,
    LIQUID_LIMIT,
    StudyRun,
    controls,
    npv_of_dry_oil,
    write_study,
)

from benchmarks.cluster import large_fields
from hpcopt.optimize.causal import mixing
from hpcopt.optimize.causal.well_model import regression
from hpcopt.optimize.problem import Role
from hpcopt.optimize.serialize import from_plain, to_plain
from hpcopt.study.obstacles import describe_obstacle

# P1 alone can give 2,000 stb/d of dry oil in every step, with no injection.
BEST = npv_of_dry_oil(2000)
NO_PRESSURES, FIELD_ONLY = ("WOPR", "WWPR", "WWIR", "WGIR"), ()


def best(run):
    point = run.results[0].best
    assert point.feasible
    return point.objectives[0]


@pytest.mark.parametrize(
    ("reported", "seed"), [(EVERYTHING, 1), (NO_PRESSURES, 2)], ids=["all", "rates"]
)
def test_wells_that_share_one_pressure_reach_the_optimum_in_45_simulations(
    tmp_path, seed, reported
):
    run = StudyRun(write_study(tmp_path, reported=reported), seed=seed, max_simulations=45).finish()
    trace = run.results[0].trace
    assert trace.simulations[np.isfinite(trace.best)][0] <= 15
    assert best(run) == pytest.approx(BEST, rel=0.01)


@pytest.mark.parametrize(
    "reported", [EVERYTHING, NO_PRESSURES, FIELD_ONLY], ids=["all", "rates", "field"]
)
@pytest.mark.parametrize(
    "producers",
    [
        controls("liquid_rate", 0, 200_000),
        controls("oil_rate", 0, 200_000),
        controls("bhp", 1000, 9000),
    ],
    ids=["liquid_rate", "oil_rate", "bhp"],
)
def test_a_start_out_of_reach_is_no_dead_end(tmp_path, producers, reported):
    study = write_study(tmp_path, producers, controls("water_injection", 0, 0), reported=reported)
    run = StudyRun(study, max_simulations=100 if reported else 400).finish()
    assert best(run) > (0.98 if reported else 0.9) * BEST


@pytest.mark.parametrize("reported", [EVERYTHING, FIELD_ONLY], ids=["all", "field"])
def test_an_injection_rate_out_of_reach_ends_at_what_the_well_takes(tmp_path, reported):
    injector = controls("water_injection", 0, 100_000)
    study = write_study(tmp_path, controls("bhp", 2000, 2000), injector, "", reported, steps=2)
    run = StudyRun(study, max_simulations=400).finish()
    taken, start = run.rates()["FWIR"], run.results[0].trace.best[0]
    assert best(run) >= 0.999 * start
    assert run.controls()["I1"] == pytest.approx(taken, rel=0.03 if reported else 0.3)


def test_a_well_that_is_best_left_shut_ends_near_the_pressure_at_which_it_would_flow(tmp_path):
    run = StudyRun(write_study(tmp_path, controls("bhp", 1000, 9000, 2500)), max_simulations=60)
    pressure = run.finish().rates()["FPR"]
    assert not run.rates()["WWPR:P3"].any()
    # The tank falls by 120 psi in a step, and the well stays shut from the step's start.
    assert run.controls()["P3"] - pressure == pytest.approx(200, abs=200)


@pytest.mark.parametrize("low", [0, 50_000], ids=["can be reached", "cannot"])
def test_injection_is_raised_for_producers_that_are_at_their_pressure_limit(tmp_path, low):
    producers = controls("liquid_rate", low, 100_000)
    study = write_study(tmp_path, producers, controls("water_injection", 0, 1500, 300), "", steps=3)
    run = StudyRun(study, max_simulations=20).finish()
    # A barrel costs $2, and drives out one that is worth $45 on average.
    assert run.controls()["I1"] == pytest.approx(1500, rel=0.02)


def test_a_well_that_gives_a_fixed_share_of_any_rate_is_not_taken_to_be_at_a_limit(tmp_path):
    study = write_study(tmp_path, controls("liquid_rate", 0, 3000, 300), efficiency=0.8)
    assert best(StudyRun(study, max_simulations=60).finish()) == pytest.approx(BEST, rel=0.01)


@pytest.mark.parametrize(
    ("more", "rate"),
    [
        # 600 psi of a tank of 3,000 stb/psi, all in the first step but for the limit on liquid.
        (f'{LIQUID_LIMIT}[[constraints]]\nquantity = "FPR"\nmin = 2400\n', 2000),
        (f'{LIQUID_LIMIT}[[constraints]]\nquantity = "FWCT"\nmax = 0.02\n', 2000),
        (f'{LIQUID_LIMIT}[[constraints]]\nquantity = "WBHP:P1"\nmin = 1500\n', 2000),
        ('[[constraints]]\nquantity = "FLPT"\nmax = [180e3, 360e3, 540e3, 720e3, 900e3]\n', 1000),
        (f"{LIQUID_LIMIT}[realizations]\ncount = 4\n", 2000),
    ],
    ids=["pressure", "ratio", "well", "cumulative", "ensemble"],
)
def test_limits_of_every_kind_are_met_in_rates(tmp_path, more, rate):
    run = StudyRun(write_study(tmp_path, more=more), max_simulations=160).finish()
    assert best(run) == pytest.approx(npv_of_dry_oil(rate), rel=0.02)


def test_every_trial_keeps_a_linear_limit_on_an_alternating_injector(tmp_path):
    water = f"{controls('water_injection', 0, 1500)}\nsteps = [1, 3, 5]"
    gas = f'[[controls]]\nwells = ["I1"]\n{controls("gas_injection", 0, 3000)}\nsteps = [2, 4]\n'
    change = '[[linear_constraints]]\nwells = ["P*"]\nkind = "change"\nmax = 150\n'
    run = StudyRun(write_study(tmp_path, injector=water, more=LIQUID_LIMIT + gas + change))
    run.extend(60).finish()
    trials = np.vstack([batch.controls[batch.role == Role.TRIAL] for batch in run.batches])
    assert np.abs(np.diff(2500 * trials.reshape(-1, 4, 5)[:, 1:])).max() <= 150 + 1e-6
    assert best(run) == pytest.approx(BEST, rel=0.02)


def test_failures_and_a_stored_state_do_not_stop_it(tmp_path):
    def fails(values):
        return int(values.sum() * 1e3) % 7 == 2

    straight, stored = (StudyRun(write_study(tmp_path), None, fails).extend(60) for _ in range(2))
    while stored.state.batch is not None:
        stored.round(backwards=True)
        stored.state = from_plain(to_plain(stored.state))
    assert np.isnan(stored.history.outputs).any()
    assert np.array_equal(straight.finish().history.controls, stored.history.controls)
    assert best(stored) == pytest.approx(BEST, rel=0.01)


@pytest.mark.parametrize("steps", [1, 5])
def test_it_ends_by_itself_at_the_optimum(tmp_path, steps):
    run = StudyRun(write_study(tmp_path, steps=steps)).finish()
    assert run.results[0].converged
    assert best(run) == pytest.approx(npv_of_dry_oil(2000, steps), rel=2e-3)


def test_an_impossible_limit_is_named_with_its_bounds_within_15_simulations(tmp_path):
    # At 2,500 psia the wells give 15 x 500 / (1 + 15 x 180 / 3,000) = 3,947 stb/d in step 1.
    run = StudyRun(write_study(tmp_path, controls("bhp", 1000, 2500)), max_simulations=15).finish()
    message = describe_obstacle(run.study.definition, run.results[0].obstacle)
    assert "FLPR is above its max in step" in message
    assert "3,947" in message
    assert "the upper bound on bhp, 2,500 psia, of P1, P2, P3 in step" in message


def test_a_limit_that_can_be_met_is_never_called_impossible(tmp_path):
    run = StudyRun(write_study(tmp_path, controls("bhp", 1000, 2900, 1000)), max_simulations=45)
    while run.state.batch is not None:
        run.round()
        assert run.results[0].obstacle is None
    assert best(run) > 0


def test_a_field_with_a_limit_on_every_well_is_feasible_within_15_simulations(tmp_path):
    study = large_fields.write(tmp_path, copies=2, steps=8, well_limits=True)
    assert StudyRun(study, max_simulations=15).finish().results[0].best.feasible


def test_the_fit_of_the_wells_does_not_grow_with_a_very_wide_round(tmp_path, monkeypatch):
    sizes, fit = [], regression.fit

    def counted(data, *arguments):
        sizes.append(data.features.shape[1])
        return fit(data, *arguments)

    monkeypatch.setattr(regression, "fit", counted)
    run = StudyRun(write_study(tmp_path), perturbations=300, max_simulations=2000)
    run.round()
    run.round()
    assert 50 < max(sizes) <= 128


def test_the_totals_follow_the_wells_where_those_share_one_pressure(tmp_path):
    run = StudyRun(write_study(tmp_path), max_simulations=20).finish()
    assert mixing.share(run.state.stages[0].method_state) < 0.1


@pytest.mark.parametrize("budget", [22, 23, 27])
def test_an_ensembles_last_perturbations_make_way_for_one_more_trial(tmp_path, budget):
    study = write_study(tmp_path, more="[realizations]\ncount = 4\n")
    run = StudyRun(study, lambda rates, _: rates, max_simulations=budget, verify_step_days=10)
    run.finish()
    assert run.results[0].simulations == budget

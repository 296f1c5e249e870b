"""Answers that hold in finer time steps, on a model whose finer steps are made to differ."""

import numpy as np
import pytest
from support.one_tank import LIQUID_LIMIT, StudyRun, controls, npv_of_dry_oil, write_study

from hpcopt.optimize.problem import Role

# The finer steps give so much more of everything in each control step.
MORE = np.array([1.08, 1.0, 1.04, 0.97, 1.0])
SWEEP = f'{LIQUID_LIMIT}[objectives]\norder = ["npv", "npctc"]\ngamma = [0.99, 0.8, 0.7]\n'


def finer(rates, values):
    return {name: series * MORE if name[2:4] == "PR" else series for name, series in rates.items()}


def verified(path, change=finer, **settings):
    return StudyRun(path, change, verify_step_days=10.0, **settings).finish()


def checks(run):
    return sum((batch.role == Role.VERIFICATION).sum() for batch in run.batches)


@pytest.mark.parametrize(
    ("more", "budget"),
    [("", 32), ("", 400), ("[realizations]\ncount = 3\n", 150)],
    ids=["on its budget", "by itself", "ensemble"],
)
def test_the_answer_is_corrected_until_it_holds_and_no_further(tmp_path, more, budget):
    run = verified(write_study(tmp_path, more=LIQUID_LIMIT + more), max_simulations=budget)
    (stage,) = run.results
    assert (stage.best.feasible, stage.verdict.limits_hold, stage.finished) == (True,) * 3
    assert stage.converged or budget < 400
    assert stage.simulations == len(run.history.controls) <= budget
    coarse, fine = (
        run.history.outputs[p.simulations].mean(0) for p in (stage.best, stage.verdict.point)
    )
    assert (run.problem.constraints @ coarse + 1).min() >= -1e-3
    assert (run.problem.constraints @ fine + 1).min() >= -1e-2
    # Steps 1 and 3 give up 8% and 4%, less the 1% that is allowed.
    assert stage.best.objectives[0] > 0.965 * npv_of_dry_oil(2000)


def with_noisy_steps(folder, size, seed):
    run = StudyRun(write_study(folder), finer, verify_step_days=10.0, seed=seed)
    smooth = run.simulate

    def noisy(x, realization):
        outputs, streams = smooth(x, realization)
        noise = 1 + size * np.random.default_rng(x.view(np.uint64)).normal(size=5)
        streams[:, :3] *= noise
        return outputs * noise[run.problem.output_step], streams

    run.simulate = noisy
    return run


@pytest.mark.parametrize("seed", range(2))
def test_a_simulator_whose_own_steps_are_noisy_still_gets_an_answer_that_holds(tmp_path, seed):
    (stage,) = with_noisy_steps(tmp_path, 0.004, seed).extend(50).finish().results
    assert (stage.best.feasible, stage.verdict.limits_hold) == (True, True)


def test_the_papers_method_is_corrected_too(tmp_path):
    study = write_study(tmp_path, controls("liquid_rate", 0, 2500, 500), steps=5)
    run = verified(study, method="stosag", max_simulations=500)
    assert run.results[0].verdict.limits_hold
    assert (run.rates()["FLPR"] * MORE).max() == pytest.approx(2000, rel=0.01)


def test_without_limits_only_the_answer_is_checked_and_a_lower_value_is_told(tmp_path):
    def poorer(rates, values):
        return rates | {"FOPR": 0.95 * rates["FOPR"]}

    run = verified(write_study(tmp_path, more=""), poorer, max_simulations=30)
    (stage,) = run.results
    assert (checks(run), stage.verdict.objective_holds) == (1, False)
    assert stage.verdict.point.objectives[0] < 0.95 * stage.best.objectives[0]


def test_a_check_that_fails_to_simulate_leaves_the_answer_unverified(tmp_path):
    def broken(rates, values):
        return {name: np.nan * series for name, series in rates.items()}

    (stage,) = verified(write_study(tmp_path), broken, max_simulations=45).results
    assert (stage.finished, stage.best.feasible, stage.verdict.point) == (True, True, None)


def test_a_limit_that_no_correction_meets_ends_as_not_holding(tmp_path):
    def always_over(rates, values):
        return rates | {"FLPR": np.full(5, 2100.0)}

    (stage,) = verified(write_study(tmp_path), always_over, max_simulations=60).results
    assert (stage.finished, stage.best.feasible) == (True, True)
    assert not stage.verdict.limits_hold


def test_every_point_of_a_front_holds_and_a_larger_budget_verifies_again(tmp_path):
    study = write_study(tmp_path, injector=controls("gas_injection", 0, 3000), more=SWEEP)
    run = verified(study, max_simulations=40)
    for budget in (40, 60):
        stages = run.extend(budget).finish().results
        assert [(s.best.feasible, s.verdict.limits_hold) for s in stages] == [(True, True)] * 4
        assert max(stage.simulations for stage in stages) <= budget


@pytest.mark.parametrize("budget", [1, 2, 3, 7])
def test_the_least_budgets_are_kept(tmp_path, budget):
    run = verified(write_study(tmp_path, more=""), max_simulations=budget)
    assert (run.results[0].simulations, checks(run)) == (budget, int(budget > 1))


def test_every_point_of_a_front_is_verified(tmp_path):
    front = '[objectives]\norder = ["npv", "dry"]\nsums = {dry = {FOPT = -1}}\npoints = 4\n'
    study = write_study(tmp_path, more=LIQUID_LIMIT + front)
    stages = verified(study, max_simulations=32).results
    assert [(s.best.feasible, s.verdict.limits_hold, s.dominated) for s in stages] == [
        (True, True, False)
    ] * 4
    assert len({s.best.objectives[0] for s in stages}) == 4

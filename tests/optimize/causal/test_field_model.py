from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import approx_fprime
from support.tanks import Tanks

from hpcopt.optimize.causal.field_model import jacobian
from hpcopt.optimize.problem import History, Role

TANKS = Tanks(8, 10)


def fitted(problem, simulate, count):
    """The estimated and the true Jacobian at the start, from `count` perturbations."""
    x = problem.start
    controls = x + np.random.default_rng(0).normal(0, 0.01, (count + 1, len(x)))
    controls[0] = x
    history = History(controls, np.array([*map(simulate, controls)]), np.zeros(count + 1, int))
    pairs = np.column_stack([np.arange(1, count + 1), np.zeros(count, int)])
    found = jacobian.estimate(problem, history, pairs, x, [], 0)
    return found.jacobian(np.ones(1)), approx_fprime(x, simulate)


def test_a_quarter_as_many_simulations_as_controls_give_the_sensitivities():
    found, truth = fitted(TANKS.problem(), TANKS.simulate, 20)
    assert np.linalg.norm(found - truth) < 0.05 * np.linalg.norm(truth)


def test_no_output_depends_on_a_later_control():
    problem = TANKS.problem()
    found, _ = fitted(problem, TANKS.simulate, 5)
    assert not found[problem.output_step[:, None] < problem.control_step].any()


@pytest.mark.parametrize("achieved", [1.0, 0.5])
def test_known_sensitivities_are_used_until_the_wells_miss_their_targets(achieved):
    expected = np.vstack([np.zeros((20, 80)), np.tile(np.eye(10), 8)])
    problem = TANKS.problem(expected=sparse.csr_array(expected))
    share = np.repeat([1, 1, achieved], 10)
    found, _ = fitted(problem, lambda x: TANKS.simulate(x) * share, 1 if achieved == 1 else 12)
    assert found[20:] == pytest.approx(achieved * expected[20:], abs=0.02)


def test_a_sum_of_priced_rates_gets_the_sum_of_their_sensitivities():
    def with_liquid(x):
        oil, water, _ = TANKS.simulate(x).reshape(3, -1)
        return np.concatenate([oil, water, oil + water])

    problem = TANKS.problem(objectives=np.repeat([[80.0, -5, 0]], 10, axis=1))
    found, _ = fitted(problem, with_liquid, 4)
    assert found[20:] == pytest.approx(found[:10] + found[10:20])


@pytest.mark.parametrize("noise", [0.0, 3e-4])
def test_beats_in_125_simulations_what_stosag_has_after_1250(noise):
    def noisy(x, realization):
        random = np.random.default_rng(x.view(np.uint64))
        return TANKS.simulate(x) * (1 + noise * random.normal(size=30))

    ours = TANKS.run("causal", simulate=noisy, max_simulations=125).finish().results[0].best
    paper = TANKS.run("stosag", simulate=noisy, max_simulations=1250).finish().results[0].best
    assert ours.feasible
    assert ours.objectives[0] > paper.objectives[0]
    assert ours.objectives[0] == pytest.approx(TANKS.optimum(), rel=5e-3)


def test_an_iteration_is_one_round_of_trials_and_perturbations():
    run = TANKS.run(max_simulations=1 + 10 + 3 * 13).finish()
    assert list(run.batches[-1].role) == [Role.TRIAL] * 3 + [Role.PERTURBATION] * 10
    assert (run.results[0].iterations, run.results[0].rounds) == (3, 5)


def test_seven_gammas_share_their_simulations():
    tanks = replace(Tanks(4, 5), water_limit=0.6)
    gammas = (0.99, 0.95, 0.9, 0.85, 0.8, 0.75, 0.7)
    run = tanks.run(problem=tanks.problem(order=(0, 1)), gammas=gammas).finish()
    later = run.results[1:]
    assert sum(each.simulations for each in later) < 1000
    assert all(each.converged and each.best.feasible and not each.dominated for each in later)
    assert len(np.unique(run.history.controls, axis=0)) == len(run.history.controls)
    top = tanks.optimum(lambda y: run.problem.objectives[1] @ y[0])
    assert later[-1].best.objectives[1] == pytest.approx(top, rel=5e-3)

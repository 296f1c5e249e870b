"""The parts of the paper's method, against hand calculations and dense algebra."""

import numpy as np
import pytest
from scipy import sparse
from support.tanks import Tanks

from hpcopt.optimize import ask_tell, perturbations
from hpcopt.optimize.nlp import Functions
from hpcopt.optimize.problem import Role
from hpcopt.optimize.sqp.bfgs import Hessian, damped_bfgs
from hpcopt.optimize.sqp.linearization import Differences
from hpcopt.optimize.stosag.black_box import secant_update
from hpcopt.optimize.stosag.gradient import simplex_gradients


def dense(hessian):
    return np.array([hessian.times(row) for row in np.eye(len(hessian.root))])


def test_perturbations_have_the_spherical_correlation_within_a_well_only():
    rows = perturbations.directions(Tanks(2, 7).problem(), 20000, 5.0, np.random.default_rng(0))
    by_hand = [1, 0.704, 0.432, 0.208, 0.056, 0, 0] + [0] * 7
    assert np.cov(rows.T)[0] == pytest.approx(by_hand, abs=0.03)


def test_perturbations_are_turned_back_at_a_bound():
    moved = perturbations.into_box(np.array([0.0, 1.0, 0.5]), np.array([[-0.1, 0.1, 0.1]]))
    assert moved == pytest.approx(np.array([[0.1, 0.9, 0.6]]))


@pytest.mark.parametrize("count", [3, 9])
def test_the_gradient_is_the_pseudo_inverse_of_the_perturbations(count):
    random = np.random.default_rng(0)
    steps, changes = random.normal(size=(count, 6)), random.normal(size=(count, 2))
    functions = Functions(sparse.eye_array(2, format="csr"), np.ones((2, 1)), np.empty(0), [])
    found = simplex_gradients(Differences(steps, changes, np.zeros(count, int)), functions)
    assert found == pytest.approx((np.linalg.pinv(steps) @ changes).T)


def test_a_carried_gradient_is_exact_for_a_parabola():
    # x^2 from 1 to 3: the slope goes from 2 to 6.
    assert secant_update(np.array([[2.0]]), np.array([2.0]), np.array([8.0]), np.ones(1)) == [[6]]


def test_damped_bfgs_is_powells_formula():
    random = np.random.default_rng(0)
    hessian, expected = Hessian.diagonal(np.arange(1.0, 6)), np.diag(np.arange(1.0, 6))
    for s, y in random.normal(size=(8, 2, 5)):
        hessian = damped_bfgs(hessian, s, y)
        hs = expected @ s
        theta = 1 if s @ y >= 0.2 * s @ hs else 0.8 * s @ hs / (s @ hs - s @ y)
        r = theta * y + (1 - theta) * hs
        expected += np.outer(r, r) / (s @ r) - np.outer(hs, hs) / (s @ hs)
    assert dense(hessian) == pytest.approx(expected, rel=1e-6)


def test_a_large_hessian_keeps_a_low_rank():
    hessian = Hessian.diagonal(np.ones(300))
    for s in np.random.default_rng(0).normal(size=(30, 300)):
        hessian = damped_bfgs(hessian, s, s * np.linspace(1, 9, 300))
    assert hessian.basis.shape == (300, 20)


def test_a_round_of_ten_perturbations_is_followed_by_six_trials_each_half_the_last():
    start, perturbed, trials = Tanks().run("stosag", max_simulations=17).finish().batches
    assert list(perturbed.role) == [Role.PERTURBATION] * 10
    assert (perturbed.controls - start.controls).std() == pytest.approx(0.01, rel=0.3)
    steps = trials.controls - start.controls
    assert steps == pytest.approx(0.5 ** np.arange(6)[:, None] * steps[0])


def test_trials_after_an_acceptable_one_are_not_needed_and_earlier_ones_are():
    run = Tanks(water_limit=9).run("stosag")
    run.round()
    run.round()
    run.open_batch()
    assert ask_tell.needed(*run.arguments, np.zeros(6, bool)).all()
    run.run_row(3)
    assert list(ask_tell.needed(*run.arguments, np.arange(6) == 3)) == [True] * 4 + [False] * 2


def test_a_failed_trial_is_a_rejected_step():
    tanks = Tanks(water_limit=9)
    run = tanks.run("stosag", simulate=lambda x, r: tanks.simulate(x), max_simulations=27)
    run.round()
    run.round()
    longest, second = run.state.batch.controls[:2]
    run.simulate = lambda x, r: tanks.simulate(x) * (np.nan if (x == longest).all() else 1)
    run.round()
    assert np.array_equal(run.history.controls[run.state.stages[0].iterate.simulated[0]], second)


def test_ends_after_three_gradients_a_reset_and_three_more():
    tanks = Tanks(water_limit=9)
    run = tanks.run("stosag")
    run.simulate = lambda x, r: (
        tanks.simulate(x) * (np.nan if run.state.batch.role[0] == Role.TRIAL else 1)
    )
    (result,) = run.finish().results
    assert (result.iterations, result.simulations) == (0, 1 + 6 * (10 + 6))

import numpy as np
import pytest
from scipy import optimize, sparse

from hpcopt.optimize.sqp.bfgs import Hessian, damped_bfgs
from hpcopt.optimize.sqp.least_distance import solve_exactly
from hpcopt.optimize.sqp.osqp_solver import solve
from hpcopt.optimize.sqp.qp import Subproblem, solve_step


def subproblem(gradient, jacobian, values, hessian=None):
    size = len(gradient)
    hessian = hessian or Hessian.diagonal(np.full(size, 10.0))
    arrays = np.array(jacobian, float).reshape(-1, size), np.array(values, float)
    box = np.full(size, -0.5), np.full(size, 0.5)
    return Subproblem(np.array(gradient), hessian, *arrays, *box, None, 1e3, 1e-7)


def test_the_step_and_multipliers_equal_a_hand_calculation():
    # 10 d - 1 + m = 0 for each of the two, with their sum held at 0.1.
    step = solve_step(subproblem([-1.0, -1.0], [[-1, -1], [1, 0]], [0.1, 5]))
    assert step.direction == pytest.approx([0.05, 0.05])
    assert step.multipliers == pytest.approx([0.5, 0])


def test_dependent_active_constraints_share_their_multiplier():
    step = solve_step(subproblem([-1.0, -1.0], [[-1, -1], [-1, -1]], [0.1, 0.1]))
    assert step.multipliers.sum() == pytest.approx(0.5, rel=1e-4)


def test_constraints_that_cannot_all_hold_are_violated_least():
    step = solve_step(subproblem([0.0], [[1], [-1]], [-0.3, 0.1]))
    assert step.direction == pytest.approx([0.2], abs=1e-3)


def test_the_solver_prints_nothing(capfd):
    assert solve_step(subproblem([-1.0], [], [])).direction == pytest.approx([0.1])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("size", [8, 110])
def test_a_bfgs_hessian_gives_the_step_of_slsqp(size):
    random = np.random.default_rng(0)
    hessian = Hessian.diagonal(np.full(size, 3.0))
    for s in random.normal(size=(3, size)):
        hessian = damped_bfgs(hessian, s, s * np.linspace(0.1, 9, size))
    gradient, jacobian = random.normal(size=size), random.normal(size=(3, size))
    expected = optimize.minimize(
        lambda d: (d @ hessian.times(d) / 2 + gradient @ d, hessian.times(d) + gradient),
        np.zeros(size),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(-0.5, 0.5),
        constraints=optimize.LinearConstraint(jacobian, 0.2),
        tol=1e-12,
    ).x
    step = solve_step(subproblem(gradient, jacobian, [-0.2] * 3, hessian))
    assert step.direction == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_exact_solver_agrees_with_osqp(seed):
    random = np.random.default_rng(seed)
    gradient, rows = 3 * random.normal(size=4), random.normal(size=(6, 4))
    limits = np.array([-1, -1, 0.2, -1e20, -1, -1]), np.array([1, 1, 1e20, 1, 1, 1])
    exact = solve_exactly(gradient, rows, limits)
    found = solve(sparse.eye_array(4), gradient, sparse.csr_array(rows), limits, 1e-9)
    assert exact.x == pytest.approx(found.x, abs=1e-6)
    assert exact.duals == pytest.approx(found.duals, abs=1e-5)


def test_the_exact_solver_tells_limits_that_cannot_hold():
    limits = np.array([1.0, -1e20]), np.array([1e20, 0.0])
    assert solve_exactly(np.ones(2), np.ones((2, 2)), limits) is None

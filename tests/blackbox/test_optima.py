"""What `hpcopt.minimize` finds, called as users call it."""

import numpy as np
import pytest
from support.hock_schittkowski import PROBLEMS

import hpcopt
from hpcopt.optimize.stosag import black_box


def minimize(fun, x0, bounds, budget=1500, seed=0):
    return hpcopt.minimize(fun, x0, bounds, budget, seed)


def assert_solved(fun, x, optimum):
    f, c = fun(x)
    assert f == pytest.approx(optimum, rel=1e-3, abs=0 if optimum else 1e-6)
    assert min(c, default=0) >= -1e-3


@pytest.mark.parametrize("number", PROBLEMS)
def test_reaches_the_published_optimum(number):
    fun, x0, bounds, optimum = PROBLEMS[number]
    result = minimize(fun, x0, bounds)
    assert_solved(fun, result.x, optimum)
    assert result.message.startswith("converged")


@pytest.mark.parametrize("seed", [7, 15])
def test_a_vertex_of_nearly_parallel_constraints_is_found(seed):
    fun, x0, bounds, optimum = PROBLEMS[19]
    assert_solved(fun, minimize(fun, x0, bounds, seed=seed).x, optimum)


@pytest.mark.parametrize("number", [12, 35, 43, 65, 100])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scales_of_the_functions_do_not_matter(number, scale):
    fun, x0, bounds, optimum = PROBLEMS[number]

    def scaled(x):
        f, c = fun(x)
        return scale * f, [1e6 ** (i % 2 == 0) * each for i, each in enumerate(c)]

    assert_solved(fun, minimize(scaled, x0, bounds, seed=1).x, optimum)


@pytest.mark.parametrize("number", [10, 12, 43, 65])
def test_bounds_may_be_wide_and_unequal(number):
    fun, x0, bounds, optimum = PROBLEMS[number]
    if number == 65:
        bounds = [(-5, 5)] * 3  # its bounds hold nowhere at the optimum
    wide = np.array(bounds) * np.array([1e4, 1e2, 10, 1e3])[: len(x0), None]
    assert_solved(fun, minimize(fun, x0, wide).x, optimum)


@pytest.mark.parametrize("number", [11, 22, 43, 64, 76])
@pytest.mark.parametrize("side", [0, 1])
def test_may_start_in_a_corner(number, side):
    fun, _, bounds, optimum = PROBLEMS[number]
    assert_solved(fun, minimize(fun, np.array(bounds)[:, side], bounds).x, optimum)


@pytest.mark.parametrize("number", [5, 43, 100])
def test_a_slack_constraint_changes_nothing(number):
    fun, x0, bounds, _ = PROBLEMS[number]
    plain = minimize(fun, x0, bounds)
    slack = minimize(lambda x: (fun(x)[0], [*fun(x)[1], 1e5 - x @ x]), x0, bounds)
    assert np.array_equal(plain.x, slack.x)
    assert plain.nfev == slack.nfev


def test_an_impossible_constraint_gives_the_least_infeasible_point():
    result = minimize(lambda x: (x.sum(), [-1 - (x - 2) @ (x - 2)]), [0, 0], [(-5, 5)] * 2)
    assert result.x == pytest.approx([2, 2], abs=0.02)
    assert not result.success
    assert "least infeasible" in result.message


def test_one_variable():
    assert minimize(lambda x: ((x[0] - 1) ** 2, []), [4], [(0, 5)]).x == pytest.approx([1], 1e-4)


def test_a_constant_function_ends_at_once_where_it_began():
    result = minimize(lambda x: (0.0, [1.0]), [1, 2], [(0, 4)] * 2)
    assert list(result.x) == [1, 2]
    assert ("no perturbation changed" in result.message, result.success) == (True, False)
    assert result.nfev < 20


def test_points_where_the_function_fails_are_stepped_round():
    def fun(x):
        return (np.nan if x[0] > 1.3 else (x[0] - 1) ** 4 + (x[1] - x[0]) ** 2), []

    assert minimize(fun, [-3, 4], [(-50, 50)] * 2).x == pytest.approx([1, 1], abs=0.02)


def on_a_sphere(size):
    """A linear function on a ball, whose least value is -|g| sqrt(size)."""
    slope = np.random.default_rng(0).normal(size=size)
    optimum = -np.linalg.norm(slope) * np.sqrt(size)
    return (lambda x: (slope @ x, [1 - x @ x / size])), np.zeros(size), [(-5, 5)] * size, optimum


def test_hundreds_of_variables():
    fun, x0, bounds, optimum = on_a_sphere(200)
    assert_solved(fun, minimize(fun, x0, bounds).x, optimum)


def test_remembered_gradients_save_evaluations(monkeypatch):
    def fun(x):
        return np.linspace(1, 2, 100) @ (x - 3) ** 2, []

    arguments = fun, np.zeros(100), [(-5, 5)] * 100, 160
    with_memory = fun(minimize(*arguments).x)[0]
    monkeypatch.setattr(black_box, "_MOST_REUSES", 0)
    assert with_memory < fun(minimize(*arguments).x)[0] / 4


def test_a_budget_below_one_gradient_still_gains():
    fun, x0, bounds, optimum = on_a_sphere(200)
    assert fun(minimize(fun, x0, bounds, budget=150).x)[0] < 0.3 * optimum

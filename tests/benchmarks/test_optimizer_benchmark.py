from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.optimizer.curves import Curve
from benchmarks.optimizer.driver import drive
from benchmarks.optimizer.fields import FIELDS
from benchmarks.optimizer.fronts import dominated, hypervolume
from benchmarks.optimizer.reference import stored_controls
from benchmarks.optimizer.tasks import proxy_task
from hpcopt.study.load import load_study
from hpcopt.study.problem import output_vector, series_names
from hpcopt.templates import proxy


def outputs(task, x):
    return task.simulate(np.atleast_2d(x), np.zeros(len(np.atleast_2d(x)), int))


def violation(task, x):
    return -(task.problem.constraints @ outputs(task, x)[0] + task.problem.offsets).min()


def test_the_papers_field_is_the_proxy_template(tmp_path):
    proxy.write(tmp_path)
    study, task = load_study(tmp_path), proxy_task("paper")
    controls = np.random.default_rng(0).random((3, 600))
    for realization, found in enumerate(task.simulate(controls, np.arange(3))):
        case = study.case(study.definition.denormalize(controls[realization]), realization)
        expected = output_vector(series_names(study.definition), study.simulator(case).rates)
        assert_allclose(found, expected, rtol=1e-8, atol=1e-6)
    assert_allclose(task.problem.objectives, study.problem().objectives)
    assert_allclose(task.problem.constraints.toarray(), study.problem().constraints.toarray())


@pytest.mark.parametrize("name", FIELDS)
def test_starts_are_as_labelled_and_the_optimum_is_on_a_limit(name):
    feasible, infeasible = proxy_task(name, "feasible"), proxy_task(name, "infeasible")
    assert violation(feasible, feasible.problem.start) < 0
    assert violation(infeasible, infeasible.problem.start) > 0.1
    assert abs(violation(feasible, stored_controls()[name])) < 1e-3


def test_noise_is_causal_repeatable_and_of_the_stated_size():
    task = proxy_task("noisy")
    quiet = replace(task, field=replace(task.field, noise=0.0))
    x, last = task.problem.start, task.problem.output_step == 14
    base, again, late = outputs(task, [x, x, x + 1e-9 * (task.problem.control_step == 14)])
    assert_array_equal(base, again)
    assert_array_equal(base[~last], late[~last])
    assert np.std(base[:30] / outputs(quiet, x)[0, :30]) == pytest.approx(3e-4, rel=0.3)


def test_jacobian_predicts_a_small_change():
    task = proxy_task("uneven")
    x = task.problem.start
    change = 1e-4 * np.random.default_rng(0).standard_normal(len(x))
    before, after = outputs(task, [x, x + change])
    assert_allclose(task.jacobian(x) @ change, after - before, atol=0.02)


def test_gain_runs_from_the_first_feasible_point_to_the_reference():
    curve = Curve([1, 14, 27, 40], [np.nan, 6.0, 9.0, 9.9], [], [], True, True)
    assert [curve.gain(10, n) for n in (13, 14, 39, 40)] == pytest.approx([0, 0, 0.75, 0.975])
    assert curve.cost() == (14, 2)
    assert curve.cost_of_gain(10, 0.95) == (40, 4)
    assert curve.cost_of_gain(10, 0.99) == (np.inf, np.inf)


def test_hypervolume_and_dominance_of_a_staircase():
    points = np.array([[2.0, 3], [4, 2], [3, 2], [0, 9], [4, 2]])
    assert hypervolume(points, np.array([1.0, 1])) == 3 * 1 + 1 * 1
    assert dominated(points) == 1


@pytest.mark.parametrize("method", ["causal", "stosag", "ropt"])
def test_a_curve_ends_at_the_npv_of_its_controls_within_budget(method):
    task = proxy_task("uneven", "feasible")
    if method == "ropt":
        pytest.importorskip("ropt", reason="needs the benchmark extra")
        from benchmarks.optimizer.everest import run_ropt

        (curve,) = run_ropt(task, seed=1, scale=3, budget=40)
    else:
        (curve,) = drive(task, method=method, max_simulations=40)
    npv = task.problem.objectives[0] @ outputs(task, curve.controls)[0]
    assert curve.after() == pytest.approx(npv)
    assert curve.after() > curve.first
    assert curve.simulations[-1] <= 40

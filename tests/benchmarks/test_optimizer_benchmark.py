import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.decks import PUBLIC, needs_public, open_deck

from benchmarks.optimizer.fields import FIELDS
from benchmarks.optimizer.reference import stored_controls
from benchmarks.optimizer.tasks import proxy_task, write_proxy_study
from benchmarks.optimizer.upscale import read_arrays, upscale
from benchmarks.population.curves import Curve
from hpcopt.study.load import load_study
from hpcopt.study.outputs import Outputs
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
        expected = Outputs(study.definition).vector(study.simulator(case).rates)
        assert_allclose(found, expected, rtol=1e-8, atol=1e-6)
    assert_allclose(task.problem.objectives, study.problem().objectives)
    assert_allclose(task.problem.constraints.toarray(), study.problem().constraints.toarray())


@pytest.mark.parametrize("name", FIELDS)
def test_starts_are_as_labelled_and_the_optimum_is_on_a_limit(name):
    feasible, infeasible = proxy_task(name, "feasible"), proxy_task(name, "infeasible")
    assert violation(feasible, feasible.problem.start) < 0
    assert violation(infeasible, infeasible.problem.start) > 0.1
    assert abs(violation(feasible, stored_controls()[name])) < 1e-3


def test_noise_is_causal_repeatable_and_of_the_stated_size(tmp_path):
    study = load_study(write_proxy_study(FIELDS["noisy"], "infeasible", tmp_path, False))
    task, series = proxy_task("noisy"), Outputs(study.definition)
    x, last = task.problem.start, task.problem.output_step == 14
    base, again, late = (
        series.vector(study.simulator(study.case(study.definition.denormalize(u), 0)).rates)
        for u in (x, x, x + 1e-9 * (task.problem.control_step == 14))
    )
    assert_array_equal(base, again)
    assert_array_equal(base[~last], late[~last])
    assert np.std(base[:30] / outputs(task, x)[0, :30]) == pytest.approx(3e-4, rel=0.3)


def test_jacobian_predicts_a_small_change():
    task = proxy_task("uneven")
    x = task.problem.start
    change = 1e-4 * np.random.default_rng(0).standard_normal(len(x))
    before, after = outputs(task, [x, x + change])
    assert_allclose(task.jacobian(x) @ change, after - before, atol=0.02)


def test_a_curve_is_read_at_whole_rounds_and_ends_in_its_answer():
    curve = Curve([1, 14, 27, 40], [None, 6.0, 9.0, 9.9], answer=9.5)
    assert [curve.after(n) for n in (0, 13, 14, 39, 40)] == [-np.inf, -np.inf, 6, 9, 9.5]
    assert (curve.after(rounds=2), curve.after(rounds=9), curve.highest) == (6, 9.5, 9.9)


@needs_public
def test_upscaling_keeps_the_pore_volume_and_the_wells(tmp_path):
    def pore_volume(cells, layers):
        deck = upscale(PUBLIC / "brugge" / "BRUGGE_CO2.DATA", cells, layers, tmp_path)
        assert len(open_deck(deck).wells) == 30
        grid = read_arrays([tmp_path / "GRID.INC"])
        depths = grid["ZCORN"].reshape(len(layers), 2, cells[1], 2, cells[0], 2).mean(axis=(3, 5))
        return (np.diff(depths, axis=1).ravel() * grid["ACTNUM"] * grid["NTG"]) @ grid["PORO"]

    # The held-out study's grid, against the grid itself.
    fine = pore_volume((139, 48), range(1, 10)) / (139 * 48)
    assert pore_volume((32, 13), (4, 7, 9)) / (32 * 13) == pytest.approx(fine, rel=0.05)

"""What both methods promise: the optimum, the budget, one path, and sound stages."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support.optimizing import Stopped
from support.tanks import Tanks

from hpcopt.errors import InputError
from hpcopt.optimize.problem import Role
from hpcopt.optimize.serialize import from_plain, to_plain

both = pytest.mark.parametrize("method", ["causal", "stosag"])
SMALL = Tanks(2, 3)


def sweep(method, gammas=(0.99, 0.9), order=(0, 1), tanks=SMALL, **settings):
    return tanks.run(method, tanks.problem(order=order), gammas=gammas, **settings)


@both
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_finds_the_optimum_and_stops_by_itself(method, start):
    tanks = replace(SMALL, start=start)
    (result,) = tanks.run(method).finish().results
    assert result.best.feasible
    assert result.best.objectives[0] == pytest.approx(SMALL.optimum(), rel=1e-3)
    assert result.converged


@both
@pytest.mark.parametrize("tanks", [Tanks(1, 1), Tanks(1, 5), Tanks(4, 1)], ids=str)
def test_one_well_or_one_step(method, tanks):
    best = tanks.run(method).finish().results[0].best
    assert best.objectives[0] == pytest.approx(tanks.optimum(), rel=1e-3)


@both
def test_without_constraints(method):
    problem = SMALL.problem()
    free = replace(problem, constraints=problem.constraints[:0], offsets=np.empty(0))
    best = SMALL.run(method, free, max_simulations=300).finish().results[0].best
    assert best.objectives[0] == pytest.approx(replace(SMALL, water_limit=9).optimum(), rel=1e-3)


@both
@pytest.mark.parametrize("value", [0.0, 0.1])
def test_outputs_that_never_change_leave_the_start(method, value):
    run = sweep(method, simulate=lambda x, r: np.full(9, value)).finish()
    assert all(result.finished and result.simulations < 70 for result in run.results)
    assert not run.results[0].converged
    assert "no perturbation changed the objective" in run.results[0].reason
    assert np.array_equal(run.answer(2), SMALL.problem().start)


@both
def test_an_impossible_limit_gives_the_least_infeasible_point_and_no_sweep(method):
    run = sweep(method, tanks=replace(SMALL, water_limit=0.01)).finish()
    first, *later = run.results
    shut = run.problem.constraints @ SMALL.simulate(np.zeros(6)) + 1
    assert first.best.violation == pytest.approx(-shut.min(), rel=1e-3)
    assert "least infeasible" in first.reason
    assert all(each.finished and each.simulations == 0 for each in later)


@both
@pytest.mark.parametrize("seed", [1, 2])
def test_a_limit_impossible_in_one_step_is_no_excuse_to_break_the_others(method, seed):
    tanks = Tanks(3, 4)
    problem = replace(tanks.problem(), offsets=np.array([-1.0, 1, 1, 1]))
    run = tanks.run(method, problem, seed=seed).finish()
    room = problem.constraints @ tanks.simulate(run.answer()) + problem.offsets
    least = problem.constraints @ tanks.simulate(np.zeros(12)) + problem.offsets
    assert room[0] == pytest.approx(least[0], abs=1e-3)
    assert room[1:].min() >= -1e-3


@both
def test_a_slack_limit_changes_nothing(method):
    tanks = replace(SMALL, water_limit=9)
    problem = tanks.problem()
    free = replace(problem, constraints=problem.constraints[:0], offsets=np.empty(0))
    runs = [tanks.run(method, each, max_simulations=80).finish() for each in (problem, free)]
    with_limit, without = (run.results[0].best.objectives[0] for run in runs)
    assert with_limit == pytest.approx(without, rel=1e-3)


@both
@pytest.mark.parametrize("budget", [1, 2, 11, 12, 30])
def test_the_budget_is_used_and_never_exceeded(method, budget):
    run = sweep(method, max_simulations=budget).finish()
    assert [each.simulations for each in run.results] == [budget] * 3
    assert len(run.history.controls) == 3 * budget
    assert not any(each.converged for each in run.results)


@both
def test_the_limit_on_iterations_ends_a_stage(method):
    (result,) = SMALL.run(method, max_iterations=2).finish().results
    assert result.iterations == 2
    assert "max_iterations" in result.reason


@both
def test_the_order_of_arrival_does_not_matter(method):
    forwards = sweep(method, max_simulations=90).finish()
    backwards = sweep(method, max_simulations=90).finish(backwards=True)
    assert np.array_equal(forwards.history.controls, backwards.history.controls)
    assert all(np.array_equal(forwards.answer(i), backwards.answer(i)) for i in range(3))


@both
def test_the_seed_sets_the_path(method):
    one, two = (SMALL.run(method, seed=seed, max_simulations=5).finish() for seed in (1, 2))
    assert not np.array_equal(one.history.controls, two.history.controls)


def through_json(tree):
    def pack(array):
        assert array.dtype in (np.float64, np.int64, np.bool_)
        return {"array": array.tolist(), "dtype": array.dtype.name, "shape": array.shape}

    def unpack(table):
        if "array" not in table:
            return table
        return np.array(table["array"], table["dtype"]).reshape(table["shape"])

    return json.loads(json.dumps(tree, default=pack), object_hook=unpack)


@both
def test_a_state_stored_after_every_round_gives_the_same_path(method):
    stored = sweep(method, max_simulations=70)
    while stored.state.batch is not None:
        stored.state = from_plain(through_json(to_plain(stored.state)))
        stored.round()
    straight = sweep(method, max_simulations=70).finish()
    assert np.array_equal(stored.history.controls, straight.history.controls)


@both
def test_tell_leaves_the_state_it_is_given(method):
    run = sweep(method, max_simulations=50)
    while (state := run.state).batch is not None:
        before = json.dumps(to_plain(state), default=np.ndarray.tolist)
        run.round()
        assert json.dumps(to_plain(state), default=np.ndarray.tolist) == before


def test_a_stored_state_may_lack_fields_but_not_be_newer():
    tree = to_plain(SMALL.run().state)
    del tree["stages"][0]["draws"]
    assert from_plain(tree).stages[0].completed_rounds == 0
    with pytest.raises(InputError, match="Upgrade"):
        from_plain(tree | {"version": tree["version"] + 1})


@both
@pytest.mark.parametrize("first", [1, 12, 13])
def test_a_larger_budget_gives_what_it_would_have_from_the_start(method, first):
    extended = sweep(method, max_simulations=first).finish().extend(75).finish()
    straight = sweep(method, max_simulations=75).finish()
    assert all(np.array_equal(extended.answer(i), straight.answer(i)) for i in range(3))


@both
def test_extending_during_a_later_stage_keeps_its_batch_and_then_runs_it_again(method):
    run = sweep(method, max_simulations=20)
    while run.state.batch.stage[0] == 0:
        run.round()
    pending = run.state.batch
    assert run.extend(75).state.batch is pending
    assert not any(each.finished for each in run.results)
    straight = sweep(method, max_simulations=75).finish()
    assert np.array_equal(run.finish().answer(2), straight.answer(2))


@both
def test_later_stages_reach_the_front_side_by_side(method):
    tanks = replace(SMALL, water_limit=9)
    run = sweep(method, (0.99, 0.97), tanks=tanks, max_simulations=400).finish()
    first, *later = run.results
    prices = run.problem.objectives
    for result in later:
        floor = result.gamma * first.best.objectives[0]
        top = tanks.optimum(lambda y: prices[1] @ y[0], lambda y, f=floor: prices[0] @ y[0] - f)
        assert result.best.objectives[0] >= floor * (1 - 1e-3)
        assert result.best.objectives[1] == pytest.approx(top, rel=0.01)
        assert not result.dominated
    assert any(set(batch.stage) == {1, 2} for batch in run.batches)


@both
def test_the_floor_under_a_negative_objective_lies_below_it(method):
    def at_a_loss(x, realization):
        return SMALL.simulate(x) - np.repeat([20.0, 0, 0], 3)

    first, second = sweep(method, (0.9,), simulate=at_a_loss, max_simulations=60).finish().results
    assert first.best.objectives[0] < 0
    assert second.floors[0] == pytest.approx(1.1 * first.best.objectives[0])


@both
def test_a_third_objective_keeps_floors_under_both_earlier_ones(method):
    results = sweep(method, (0.95, 0.9), order=(0, 1, 2), max_simulations=60).finish().results
    plan = [(each.objective, each.gamma) for each in results]
    assert plan == [(0, None), (1, 0.95), (2, 0.95), (1, 0.9), (2, 0.9)]
    reached = [results[0].best.objectives[0], results[3].best.objectives[1]]
    assert results[4].floors[:2] == pytest.approx(0.9 * np.array(reached))
    assert results[4].best.feasible


def test_a_first_stage_that_a_later_one_beats_says_so_and_is_dominated():
    tanks = replace(SMALL, water_limit=9, start=0.0)
    first, second = sweep("causal", (0.99,), tanks=tanks, max_simulations=12).finish().results
    assert second.best.objectives[0] > first.best.objectives[0]
    assert "A later stage found a higher value" in first.reason
    assert first.dominated


def failing(when):
    return lambda x, realization: SMALL.simulate(x) * (np.nan if when(x) else 1)


@both
def test_a_failed_first_simulation_stops_the_run(method):
    with pytest.raises(Stopped, match="first simulation"):
        SMALL.run(method, simulate=failing(lambda x: True)).round()


@both
def test_a_simulator_that_breaks_stops_the_run(method):
    # From the first trial of a round on, so that `causal` must first find out whose fault it is.
    run = SMALL.run(method, simulate=failing(lambda x: run.simulated >= 24))
    with pytest.raises(Stopped, match="most of a batch"):
        run.finish()
    assert set(run.state.batch.role) == {Role.PERTURBATION}


@both
def test_scattered_failures_are_left_out(method):
    run = SMALL.run(method, simulate=failing(lambda x: run.simulated % 5 == 2))
    assert run.finish().results[0].best.objectives[0] == pytest.approx(SMALL.optimum(), rel=1e-3)

from dataclasses import replace

import numpy as np
import pytest
from support.optimizing import Stopped
from support.tanks import Tanks

from hpcopt.errors import InputError
from hpcopt.optimize.ensemble import Members
from hpcopt.optimize.problem import Ensemble, Role

both = pytest.mark.parametrize("method", ["causal", "stosag"])
WORST = 3


def judge(problem, outputs):
    members = Members.of(problem, outputs)
    return members.objective_values(problem), members.constraint_values(problem)


def tanks_of(count=4, share=np.nan, water_limit=0.3, **keys):
    ensemble = Ensemble(np.full(count, 1 / count), share=np.full(3, share), **keys)
    return Tanks(2, 3, water_limit, ensemble=ensemble)


@pytest.mark.parametrize(
    ("tail", "share", "missing", "objective", "constraint"),
    [
        (1.0, np.nan, None, 3.0, -2.0),
        (0.25, 1.0, None, (0.1 * 1 + 0.15 * 2) / 0.25, -3.0),
        (0.05, 0.6, None, 1.0, -2.0),
        (1.0, 0.61, None, 3.0, -3.0),
        (1.0, 1.0, 3, 1.4 / 0.6, -2.0),
    ],
)
def test_statistics_equal_a_hand_calculation(tail, share, missing, objective, constraint):
    ensemble = Ensemble(np.array([0.1, 0.2, 0.3, 0.4]), tail, np.array([share]))
    problem = Tanks(1, 1, 1.0, ensemble=ensemble).problem(objectives=np.eye(1, 3))
    outputs = np.tile(np.arange(1.0, 5)[:, None], 3)
    outputs[np.arange(4) == missing] = np.nan
    objectives, constraints = judge(problem, outputs)
    assert (*objectives, *constraints) == pytest.approx((objective, constraint))


@both
def test_one_realization_is_exactly_the_deterministic_case(method):
    plain = Tanks(2, 3).run(method, max_simulations=80).finish()
    single = tanks_of(1, share=1.0, tail=0.2).run(method, max_simulations=80).finish()
    assert np.array_equal(plain.history.controls, single.history.controls)


@both
@pytest.mark.parametrize(("tail", "share"), [(1.0, np.nan), (0.5, 1.0), (1.0, 0.75)])
def test_finds_the_optimum_of_each_statistic(method, tail, share):
    tanks = tanks_of(share=share, tail=tail)
    problem = tanks.problem()

    def limits(outputs):
        each = outputs @ problem.constraints.T + 1
        return each.mean(axis=0) if np.isnan(share) else each[: round(4 * share)].ravel()

    optimum = tanks.optimum(
        lambda y: np.sort(y @ problem.objectives[0])[: round(4 * tail)].mean(), limits
    )
    best = tanks.run(method, max_simulations=700).finish().results[0].best
    assert best.feasible
    assert best.objectives[0] == pytest.approx(optimum, rel=5e-3)


@both
def test_each_perturbation_goes_to_one_realization_and_all_get_their_share(method):
    batch = tanks_of().run(method, perturbations=8, max_simulations=12).finish().batches[1]
    assert list(batch.role) == [Role.PERTURBATION] * 8
    assert list(np.bincount(batch.realization)) == [2] * 4


@both
@pytest.mark.parametrize("budget", [4, 5, 15, 17, 41])
def test_no_trial_is_sent_to_part_of_the_ensemble(method, budget):
    run = tanks_of().run(method, max_simulations=budget).finish()
    assert len(run.history.controls) <= budget
    assert all((batch.role == Role.TRIAL).sum() % 4 == 0 for batch in run.batches)


def test_a_budget_below_the_ensemble_is_refused():
    with pytest.raises(InputError, match="one for each realization"):
        tanks_of().run(max_simulations=3)


def without_worst(tanks, when):
    return lambda x, r: tanks.simulate(x, r) * (np.nan if r == WORST and when(x) else 1)


@both
@pytest.mark.parametrize("tail", [1.0, 0.5])
@pytest.mark.parametrize("water_limit", [0.27, 9])
def test_the_worst_realization_failing_is_not_progress(method, tail, water_limit):
    tanks = tanks_of(water_limit=water_limit, tail=tail, min_success=3)
    simulate = without_worst(tanks, lambda x: (x != 0.5).any())
    run = tanks.run(method, simulate=simulate, max_simulations=250).finish()
    best = run.results[0].best
    everywhere = np.array([tanks.simulate(run.answer(), r) for r in range(4)])
    truth, _ = judge(run.problem, everywhere)
    assert best.simulations[WORST] == -1
    assert best.objectives[0] <= truth[0] * 1.002
    everywhere[WORST] = np.nan
    assert best.feasible
    assert judge(run.problem, everywhere)[1].min() >= -1e-3


@both
def test_a_realization_that_always_fails_is_left_out(method):
    tanks = tanks_of(min_success=3)
    run = tanks.run(method, simulate=without_worst(tanks, lambda x: True), max_simulations=600)
    best = run.finish().results[0].best
    assert list(best.simulations < 0) == [False, False, False, True]
    assert best.objectives[0] == pytest.approx(tanks_of(3).optimum(), rel=5e-3)


@both
def test_a_point_with_too_few_realizations_does_not_count(method):
    tanks = tanks_of(water_limit=9, min_success=4)
    run = tanks.run(method, simulate=without_worst(tanks, lambda x: x.sum() > 3.5))
    run.settings = run.settings.model_copy(update={"max_simulations": 150})
    assert 3 < run.finish().answer().sum() <= 3.5


def test_too_few_realizations_at_the_start_stop_the_run():
    tanks = replace(tanks_of(), ensemble=Ensemble(np.full(4, 0.25), min_success=4))
    with pytest.raises(Stopped, match="1 of 4 realizations failed"):
        tanks.run(simulate=without_worst(tanks, lambda x: True)).round()

import numpy as np
import pytest
from scipy import sparse
from support.tanks import Tanks

from hpcopt.errors import InputError
from hpcopt.optimize.problem import LinearLimits, Role
from hpcopt.optimize.sqp import linear_constraints


def supply_and_ramp(tanks, least, most, ramp):
    """Limits on the wells' total in each step, and on each well's change between steps."""
    total = np.tile(np.eye(tanks.steps), tanks.wells)
    change = np.kron(np.eye(tanks.wells), np.diff(np.eye(tanks.steps), axis=0))
    counts = [len(total), len(change)]
    low, high = np.repeat([least, -ramp], counts), np.repeat([most, ramp], counts)
    return LinearLimits(sparse.csr_array(np.vstack([total, change])), low, high)


def excess(limits, x):
    values = limits.matrix @ x
    return np.maximum(limits.low - values, values - limits.high).max()


@pytest.mark.parametrize("method", ["causal", "stosag"])
@pytest.mark.parametrize("least", [-9.0, 0.7])
def test_the_optimum_under_linear_limits_is_found_from_a_start_outside_them(method, least):
    tanks = Tanks(2, 4, water_limit=9)
    limits = supply_and_ramp(tanks, least, 0.7, 0.01)
    run = tanks.run(method, tanks.problem(linear=limits), max_simulations=300).finish()
    sides = [lambda x: limits.matrix @ x - limits.low, lambda x: limits.high - limits.matrix @ x]
    optimum = tanks.optimum(extra=[{"type": "ineq", "fun": side} for side in sides])
    assert run.results[0].best.objectives[0] == pytest.approx(optimum, rel=1e-3)
    tried = [row for b in run.batches for row in b.controls[b.role != Role.PERTURBATION]]
    assert max(excess(limits, x) for x in [*tried, run.answer()]) < 1e-9


@pytest.mark.parametrize("method", ["causal", "stosag"])
@pytest.mark.parametrize("budget", [6, 70])
def test_the_answer_of_a_large_study_keeps_the_limits(method, budget):
    tanks = Tanks(12, 10, water_limit=0.35)
    limits = supply_and_ramp(tanks, 4.0, 4.0, 0.05)
    run = tanks.run(method, tanks.problem(linear=limits), max_simulations=budget).finish()
    assert excess(limits, run.answer()) < 1e-9
    assert budget < 11 or not np.array_equal(run.answer(), run.history.controls[0])


def test_the_start_moves_as_little_as_it_must():
    limits = LinearLimits(sparse.csr_array([[1.0, 1.0, 0.0]]), np.array([-np.inf]), np.array([0.4]))
    assert linear_constraints.admissible_start(limits, np.array([0.9, 0.1, 0.3])) == pytest.approx(
        [0.4, 0, 0.3]
    )


def test_limits_that_cannot_hold_are_refused():
    tanks = Tanks(2, 4)
    with pytest.raises(InputError, match="cannot all hold"):
        tanks.run(problem=tanks.problem(linear=supply_and_ramp(tanks, 2.1, 3.0, 1.0)))

"""What the model says of the limits and the bounds: what they cost, and if they can be met."""

import copy

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.optimize.causal.rate_model import RateModel
from hpcopt.optimize.causal.subproblem import Step, Subproblem
from hpcopt.optimize.problem import Obstacle

# Only a limit that is broken by so many times `constraint_tolerance` is named.
_CLEARLY_BROKEN = 5
# A control this near a bound is on it.
_ON_BOUND = 0.01
# A bound is named if its control has this share of the strongest one's effect.
_NAMED_SHARE = 0.05


def _by_control(problem: Subproblem, gradient: Vector) -> Vector:
    variables = problem.model.variables
    return gradient[variables.of_control] / np.where(variables.slope != 0, variables.slope, np.inf)


def prices(problem: Subproblem, step: Step, softness: float) -> tuple[Vector, Vector]:
    """The constraints' multipliers, and what a unit of each control adds once they are paid for.

    A total that a cap holds has never moved, so the field model cannot say what it is worth.
    """
    nlp, model = problem.nlp, problem.model
    if isinstance(model, RateModel) and nlp.problem.is_capped.any():
        problem = copy.copy(problem)
        problem.model = RateModel(model.problem, model.functions, model.x, model.model)
        step = problem.solve(softness, None)
    multipliers, gradient = problem.by_constraint(step), problem.lagrangian_gradient(step)
    stopped = (model.variables.low > -_ON_BOUND) & (len(problem.origin.reach) > 0)
    return multipliers, _by_control(problem, np.where(stopped & (gradient < 0), 0.0, gradient))


def obstacle(problem: Subproblem, step: Step) -> Obstacle | None:
    """The broken limits that a step does not mend by half, since bounds are in its way."""
    nlp, x, origin = problem.nlp, problem.model.x, problem.origin
    rows = slice(len(nlp.floors), len(nlp.floors) + len(nlp.margins))
    values = problem.model.functions.values[: len(nlp.margins)] + nlp.margins
    stuck = values < -_CLEARLY_BROKEN * nlp.settings.constraint_tolerance
    stuck &= step.changes[rows] < -values / 2
    weights = np.zeros(len(step.changes))
    weights[rows] = stuck
    slopes = _by_control(problem, origin.gradient(weights, 0 * x, 0 * origin.reach))
    blocked = np.abs(slopes) * (np.where(slopes > 0, 1 - x, x) < _ON_BOUND)
    if blocked.sum() <= np.abs(slopes).sum() / 2:
        return None
    sides = np.where(x > 0.5, 1.0, -1.0) * (blocked > _NAMED_SHARE * blocked.max())
    return Obstacle(np.flatnonzero(stuck), values[stuck], sides)

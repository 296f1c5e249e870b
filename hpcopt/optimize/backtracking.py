"""The merit function and backtracking (Nguyen et al. 2023, Eqs. 25 to 28 and Algorithm 2)."""

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.optimize.goal import Goal, Site, Values
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.state import Line


def merit(values: Values, blend: Vector, weights: Vector) -> float:
    """Eq. 25: the objective to minimize, plus the weighted violations."""
    return float(weights @ values.shortfall - blend @ values.objectives)


def merit_weights(multipliers: Vector, before: Vector | None) -> Vector:
    """Prices on violations: somewhat above the multipliers, and slow to fall (Powell's rule)."""
    weights = 1.5 * multipliers
    return weights if before is None else np.maximum(weights, (weights + before) / 2)


def step_size(settings: OptimizerSettings, cuts: int) -> float:
    return settings.max_step * settings.cut_factor**cuts


def acceptable(goal: Goal, here: Site, trial: Site, line: Line, weights: Vector, cuts: int) -> bool:
    """Armijo's condition (Eq. 26), with no harm to constraints that the merit ignores (Eq. 28)."""
    settings, blend = goal.settings, goal.blend(0.0)
    before, after = goal.values(here), goal.values(trial.against(here), here)
    decrease = settings.armijo * step_size(settings, cuts) * line.slope
    if not merit(after, blend, weights) - merit(before, blend, weights) <= decrease:
        return False
    harm = (after.shortfall - before.shortfall)[weights == 0]
    return bool(np.all(harm <= settings.constraint_tolerance))

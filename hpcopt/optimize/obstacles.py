"""Telling early that a constraint cannot be met within the bounds."""

import numpy as np

from hpcopt.optimize.goal import Goal
from hpcopt.optimize.linearization import Linearization
from hpcopt.optimize.problem import Obstacle

# A control this near a bound is on it.
_ON_BOUND = 0.01
# How far each of the other controls is credited with being able to move, at most.
_CREDIT = 0.3


def obstacle(goal: Goal, local: Linearization) -> Obstacle | None:
    """The broken constraints whose controls are mostly at the bounds that help.

    By the linear model, what the other controls can do does not make up half the violation.
    """
    count, x = len(goal.problem.offsets), local.space.origin
    values = local.model.functions.values[:count] + goal.margins
    broken = np.flatnonzero(values < -5 * goal.settings.constraint_tolerance)
    slopes = local.space.by_control(local.model.jacobian[broken])
    room = np.where(slopes > 0, 1 - x, x)
    effects = np.abs(slopes)
    blocked = effects * (room < _ON_BOUND)
    # A rate cannot fall below zero, wherever the bound on its well's pressure is.
    relief = np.minimum(effects * np.minimum(room, _CREDIT), local.space.relief(slopes)).sum(axis=1)
    stuck = (relief < -0.5 * values[broken]) & (blocked.sum(axis=1) > 0.5 * effects.sum(axis=1))
    if not stuck.any():
        return None
    matter = (blocked > 0.05 * blocked.max(axis=1, keepdims=True))[stuck].any(axis=0)
    return Obstacle(broken[stuck], values[broken[stuck]], np.where(x > 0.5, 1.0, -1.0) * matter)

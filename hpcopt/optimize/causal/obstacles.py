"""Telling early that a constraint cannot be met within the bounds."""

import numpy as np

from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.local_model import LocalModel
from hpcopt.optimize.nlp import StageProblem
from hpcopt.optimize.problem import Obstacle


def obstacle(nlp: StageProblem, local: LocalModel) -> Obstacle | None:
    """The broken constraints whose controls are mostly at the bounds that help.

    By the linear model, what the other controls can do does not make up half the violation.
    """
    count, x = len(nlp.problem.offsets), local.space.origin
    values = local.model.functions.values[:count] + nlp.margins
    broken = np.flatnonzero(values < -constants.CLEARLY_BROKEN * nlp.settings.constraint_tolerance)
    slopes = local.space.by_control(local.model.jacobian[broken])
    room = np.where(slopes > 0, 1 - x, x)
    effects = np.abs(slopes)
    blocked = effects * (room < constants.ON_BOUND)
    # A rate cannot fall below zero, wherever the bound on its well's pressure is.
    relief = np.minimum(
        effects * np.minimum(room, constants.CREDITED_MOVE), local.space.relief(slopes)
    ).sum(axis=1)
    stuck = relief < -constants.BLOCKED_SHARE * values[broken]
    stuck &= blocked.sum(axis=1) > constants.BLOCKED_SHARE * effects.sum(axis=1)
    if not stuck.any():
        return None
    matter = (blocked > constants.NAMED_SHARE * blocked.max(axis=1, keepdims=True))[stuck].any(
        axis=0
    )
    return Obstacle(broken[stuck], values[broken[stuck]], np.where(x > 0.5, 1.0, -1.0) * matter)

"""A way out for `causal` when its steps do not bring an infeasible start any nearer.

Where wells compete for one pressure, choking one only feeds the others, and no linear model of the
wells one by one holds over a useful step. Moving all the controls of a type together still works.
This is for simulators that do not report their wells: steps in rates need no way out.
"""

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.optimize import linear
from hpcopt.optimize.goal import Goal
from hpcopt.optimize.gradients import LinearModel
from hpcopt.optimize.state import CausalState

# The search has stalled if so many iterations leave more than this share of the violation.
_ITERATIONS, _SHARE_LEFT = 2, 0.9
# A model that has once been so wrong is trusted over shorter steps.
RADIUS_AFTER = 0.1


def is_due(own: CausalState) -> bool:
    if own.feasible or own.retreated or len(own.scores) <= _ITERATIONS:
        return False
    return bool(-own.scores[-1] > _SHARE_LEFT * -own.scores[-1 - _ITERATIONS])


def trial_points(goal: Goal, model: LinearModel) -> Matrix:
    """Four corners of the box, in each of which all the controls of a type are at one bound.

    With two types these are all such corners, so nothing rests on the model that has just failed.
    With more, it says which type is the strongest, and which way the others go together.
    """
    _, group = np.unique(goal.problem.control_group, return_inverse=True)
    relief = np.bincount(group, model.jacobian[model.functions.values < 0].sum(axis=0))
    strongest, favoured = group == np.abs(relief).argmax(), (relief > 0)[group]
    corners = np.array([favoured, favoured ^ ~strongest, favoured ^ strongest, ~favoured], float)
    return np.array([linear.advance(goal.problem.linear, model.x, each) for each in corners])

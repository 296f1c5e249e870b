"""Feasibility restoration, for when steps do not bring an infeasible start any nearer.

Where wells compete for one pressure, choking one only feeds the others, and no linear model of the
wells one by one holds over a useful step. Moving all the controls of a type together still works.
This is for simulators that do not report their wells: steps in rates need none.
"""

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.state import CausalState
from hpcopt.optimize.nlp import StageProblem
from hpcopt.optimize.sqp import linear_constraints
from hpcopt.optimize.sqp.linearization import LinearModel


def is_due(state: CausalState) -> bool:
    if (
        state.feasible
        or state.tried_restoration
        or len(state.best_values) <= constants.STALLED_ITERATIONS
    ):
        return False
    return bool(
        -state.best_values[-1]
        > constants.STALLED_SHARE * -state.best_values[-1 - constants.STALLED_ITERATIONS]
    )


def trial_points(nlp: StageProblem, model: LinearModel) -> Matrix:
    """Four corners of the box, in each of which all the controls of a type are at one bound.

    With two types these are all such corners, so nothing rests on the model that has just failed.
    With more, it says which type is the strongest, and which way the others go together.
    """
    _, group = np.unique(nlp.problem.control_group, return_inverse=True)
    relief = np.bincount(group, model.jacobian[model.functions.values < 0].sum(axis=0))
    strongest, favoured = group == np.abs(relief).argmax(), (relief > 0)[group]
    corners = np.array([favoured, favoured ^ ~strongest, favoured ^ strongest, ~favoured], float)
    return np.array(
        [linear_constraints.project_step(nlp.problem.linear, model.x, each) for each in corners]
    )

"""A small price on the controls' change from step to step (Eq. 22).

Most of that change is the gradient's noise, in directions in which the objective is flat.
"""

import numpy as np

from hpcopt.arrays import Indices, Vector
from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.state import CausalState
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.problem import Problem


def _neighbours(problem: Problem) -> tuple[Indices, Indices]:
    """Each control, and the next of its series."""
    order = np.lexsort((problem.control_step, problem.control_series))
    same = np.diff(problem.control_series[order]) == 0
    return order[:-1][same], order[1:][same]


def price(nlp: StageProblem, state: CausalState, iterate: EvaluatedPoint) -> float:
    """Of a mean change of 1: a share of the first objective, at its weight in the Lagrangian."""
    weights = nlp.objective_weights(constants.EARLIER_OBJECTIVES)
    weights[nlp.floored] += state.multipliers[len(nlp.margins) :] / nlp.scales[nlp.floored]
    first = nlp.problem.order[0]
    worth = weights[first] * abs(nlp.values(iterate).objectives[first])
    return float(nlp.settings.smoothing * constants.SMOOTHING * worth)


def roughness(problem: Problem, x: Vector) -> float:
    """The mean size of a change, rounded off near zero."""
    before, after = _neighbours(problem)
    return float(np.hypot(x[after] - x[before], constants.SMOOTH_ENOUGH).sum() / max(len(after), 1))


def slopes(problem: Problem, x: Vector) -> tuple[Vector, Vector]:
    """The roughness's gradient, and a diagonal curvature with which no step overshoots."""
    before, after = _neighbours(problem)
    change = x[after] - x[before]
    weights = 1 / np.hypot(change, constants.SMOOTH_ENOUGH) / max(len(after), 1)

    def by_control(places: Indices, values: Vector) -> Vector:
        return np.bincount(places, values, len(x)).astype(float)

    gradient = by_control(after, weights * change) - by_control(before, weights * change)
    return gradient, constants.SMOOTHING_CURVATURE * (
        by_control(after, weights) + by_control(before, weights)
    )

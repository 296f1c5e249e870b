"""A small price on the controls' change from step to step (Eq. 22).

Most of that change is the gradient's noise, in directions in which the objective is flat.
"""

import numpy as np
from scipy import sparse

from hpcopt.arrays import Indices, Vector
from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.state import CausalState
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.problem import Problem


def _neighbours(problem: Problem) -> tuple[Indices, Indices]:
    """Each control and the next of its series, unless the two are held together."""
    order = np.lexsort((problem.control_step, problem.control_series))
    free = np.diff(problem.control_series[order]) == 0
    if problem.blocks is not None:
        free &= np.diff(problem.blocks[order]) != 0
    return order[:-1][free], order[1:][free]


def price(nlp: StageProblem, state: CausalState, iterate: EvaluatedPoint) -> float:
    """Of a mean change of 1: a share of the first objective, at its weight in the Lagrangian."""
    early = len(state.merit_decreases) < constants.SMOOTHED_AFTER and not len(nlp.floored)
    if (
        early
        and state.well_prior is None
        and (nlp.values(iterate).constraints < constants.LIKELY_ACTIVE).any()
    ):
        return 0.0
    weights = nlp.objective_weights(constants.EARLIER_OBJECTIVES)
    weights[nlp.floored] += state.multipliers[len(nlp.margins) :] / nlp.scales[nlp.floored]
    first = nlp.problem.order[0]
    worth = weights[first] * abs(nlp.values(iterate).objectives[first])
    share = constants.SMOOTHING * min(len(nlp.problem.step_lengths) / constants.SMOOTHED_STEPS, 1.0)
    return float(nlp.settings.smoothing * share * worth)


def roughness(problem: Problem, x: Vector) -> float:
    """The mean size of a change, rounded off near zero."""
    before, after = _neighbours(problem)
    return float(np.hypot(x[after] - x[before], constants.SMOOTH_ENOUGH).sum() / len(x))


def slopes(problem: Problem, x: Vector) -> tuple[Vector, sparse.sparray]:
    """The roughness's gradient, and a curvature with which no step overshoots."""
    (before, after), identity = _neighbours(problem), sparse.eye_array(len(x), format="csr")
    differences = identity[after] - identity[before]
    change = differences @ x
    weights = 1 / np.hypot(change, constants.SMOOTH_ENOUGH) / len(x)
    return differences.T @ (weights * change), differences.T @ (differences * weights[:, None])


def handicap(nlp: StageProblem, point: EvaluatedPoint) -> float:
    """The share of its objective that its roughness is held to be worth, when points are ranked."""
    most = nlp.settings.smoothing * constants.MOST_FOR_SMOOTHNESS
    return most * float(np.tanh(roughness(nlp.problem, nlp.controls(point)) / constants.ROUGH))

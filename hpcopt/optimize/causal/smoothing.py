"""A small price on the controls' change from step to step.

Most of that change is the gradient's noise, in directions in which the objective is flat.
"""

import numpy as np

from hpcopt.arrays import Indices, Vector
from hpcopt.optimize.causal import constants
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.problem import Problem

Neighbours = tuple[Indices, Indices]


def neighbours(series: Indices, step: Indices) -> Neighbours:
    """The place of each value that has a later one in its series, and that of the later one."""
    order = np.lexsort((step, series))
    same = np.diff(series[order]) == 0
    return order[:-1][same], order[1:][same]


def free_neighbours(problem: Problem) -> Neighbours:
    """Of the controls, unless the two are held together."""
    before, after = neighbours(problem.control_series, problem.control_step)
    if problem.blocks is None:
        return before, after
    free = problem.blocks[before] != problem.blocks[after]
    return before[free], after[free]


def price(nlp: StageProblem, pull: Vector, iterate: EvaluatedPoint) -> float:
    """Of a mean change of 1: a share of the first objective, at its weight in `pull`."""
    first = nlp.problem.order[0]
    worth = pull[first] * abs(nlp.values(iterate).objectives[first])
    share = constants.SMOOTHING * min(len(nlp.problem.step_lengths) / constants.SMOOTHED_STEPS, 1.0)
    return float(nlp.settings.smoothing * share * worth)


def roughness(x: Vector, pairs: Neighbours) -> tuple[float, Vector]:
    """The mean size of a change, rounded off near zero, and its gradient."""
    before, after = pairs
    change = x[after] - x[before]
    sizes, gradient = np.hypot(change, constants.SMOOTH_ENOUGH), np.zeros(len(x))
    gradient[after] += change / sizes
    gradient[before] -= change / sizes
    return float(sizes.sum() / len(x)), gradient / len(x)

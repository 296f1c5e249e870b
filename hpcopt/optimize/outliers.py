"""Wild results, such as a diverged simulation's, which would mislead every fit and comparison."""

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize.problem import History, Problem

# A result is wild if it is so many times larger than any before it.
WILD = 1e3


def sizes(problem: Problem, history: History, simulations: Indices) -> Matrix:
    """For each: its objectives' gross sums, its furthest constraint, and its wells' largest values.

    They pool many quantities, so that one that rises from nothing, as water does, is not wild.
    """
    outputs = history.outputs[simulations]
    limits = np.abs(problem.constraints @ outputs.T).max(axis=0, initial=1.0)
    wells = np.zeros((len(outputs), 2))
    if problem.wells is not None and history.streams is not None:
        streams = np.abs(np.nan_to_num(history.streams[simulations]))
        wells[:, 0] = (problem.wells.volumes @ streams[:, :, :-2]).max(axis=(1, 2))
        wells[:, 1] = streams[:, :, -2].max(axis=(1, 2))
    return np.column_stack(
        [np.abs(outputs) @ np.abs(problem.objectives[list(problem.order)]).T, limits, wells]
    )


def are_wild(found: Matrix, usual: Vector | None) -> Mask:
    if usual is None:
        return np.zeros(len(found), dtype=bool)
    return np.asarray(((found > WILD * usual) & (usual > 0)).any(axis=1))

"""Statistics over realizations, each written as the weights that it gives them.

Weights serve twice: against the realizations' values they give the statistic, and against their
gradients its gradient. A realization that is missing comes with a weight of zero.
"""

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.problem import Problem, arrived_well


def tail_weights(values: Vector, weights: Vector, tail: float) -> Vector:
    """The weights whose mean is CVaR: that of the lowest `tail` of the ensemble."""
    if tail >= 1:
        return weights
    order = np.argsort(values, kind="stable")
    taken = np.empty_like(weights)
    taken[order] = np.diff(np.minimum(np.cumsum(weights[order]), tail), prepend=0.0)
    return taken / taken.sum()


def deciding(values: Matrix, weights: Vector, share: Vector, back: int = 0) -> Indices:
    """For each column, the realization in which it must be >= 0 for that to hold in `share`.

    With `back`, the realization so many places safer than that one, or -1 if there is none.
    """
    order = np.argsort(np.where(weights[:, None] > 0, -values, np.inf), axis=0, kind="stable")
    short = np.cumsum(weights[order], axis=0) < share - 1e-9
    place = np.minimum(short.sum(axis=0), np.count_nonzero(weights) - 1) - back
    return np.where(place >= 0, order[np.maximum(place, 0), np.arange(len(share))], -1)


def shares(problem: Problem) -> Vector:
    """Each constraint's share of the realizations; NaN where it holds on the mean."""
    share = problem.ensemble.share
    return np.full(len(problem.offsets), np.nan) if share is None else share


def each_realization(problem: Problem, outputs: Matrix) -> tuple[Vector, Matrix, Matrix]:
    """The weight, objectives and constraints of each row of outputs. NaN rows weigh nothing."""
    present = arrived_well(outputs)
    weights = np.where(present, problem.ensemble.weights, 0.0)
    known = np.where(present[:, None], outputs, 0.0)
    # Summed in sequence, so that outputs with no price do not change the rounding.
    objectives = np.cumsum(known[:, None, :] * problem.objectives, axis=2)[:, :, -1]
    constraints = (problem.constraints @ known.T).T + problem.offsets
    total = weights.sum()
    return weights / total if total else weights * np.nan, objectives, constraints


def statistics(problem: Problem, outputs: Matrix) -> tuple[Vector, Vector]:
    """The ensemble's objectives and constraints, over the realizations that are present."""
    weights, objectives, constraints = each_realization(problem, outputs)
    tail = problem.ensemble.tail
    combined = np.array([tail_weights(each, weights, tail) @ each for each in objectives.T])
    limits = weights @ constraints
    share = shares(problem)
    counted = np.flatnonzero(~np.isnan(share))
    if len(counted) and np.isfinite(weights).all():
        chosen = deciding(constraints[:, counted], weights, share[counted])
        limits[counted] = constraints[chosen, counted]
    return combined, limits

"""Statistics over realizations, each written as the weights that it gives them.

Weights serve twice: against the realizations' values they give the statistic, and against their
gradients its gradient. A realization that is missing comes with a weight of zero.
"""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize.problem import Problem, succeeded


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


@dataclass(frozen=True)
class Members:
    """Each realization's values at one point. Those not `present` count for nothing."""

    present: Mask
    objectives: Matrix  # (realizations, k)
    constraints: Matrix  # (realizations, p)

    @classmethod
    def of(cls, problem: Problem, outputs: Matrix) -> "Members":
        """From a row of outputs for each realization, NaN where it is missing."""
        present = succeeded(outputs)
        known = np.where(present[:, None], outputs, 0.0)
        # Summed in sequence, so that outputs with no price do not change the rounding.
        objectives = np.cumsum(known[:, None, :] * problem.objectives, axis=2)[:, :, -1]
        return cls(present, objectives, (problem.constraints @ known.T).T + problem.offsets)

    def only(self, kept: Mask) -> "Members":
        return Members(self.present & kept, self.objectives, self.constraints)

    def weights(self, problem: Problem) -> Vector:
        weights = np.where(self.present, problem.ensemble.weights, 0.0)
        return weights / (weights.sum() or np.nan)

    def tails(self, problem: Problem) -> Matrix:
        """The realizations' weights in each objective."""
        weights, tail = self.weights(problem), problem.ensemble.tail
        return np.array([tail_weights(each, weights, tail) for each in self.objectives.T])

    def objective_values(self, problem: Problem) -> Vector:
        return (self.tails(problem) * self.objectives.T).sum(axis=1)

    def constraint_values(self, problem: Problem) -> Vector:
        weights, share = self.weights(problem), shares(problem)
        values = np.cumsum(weights[:, None] * self.constraints, axis=0)[-1]
        counted = np.flatnonzero(~np.isnan(share))
        if len(counted) and np.isfinite(weights).all():
            chosen = deciding(self.constraints[:, counted], weights, share[counted])
            values[counted] = self.constraints[chosen, counted]
        return values

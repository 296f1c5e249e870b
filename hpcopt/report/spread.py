"""How a value spreads over the realizations that were simulated at a point."""

from collections.abc import Iterable

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.study.assessment import Assessment
from hpcopt.study.definition import Definition

#: P10 is the low case: the value that a tenth of the ensemble's weight lies below.
LEVELS = (0.1, 0.5, 0.9)


def is_ensemble(definition: Definition) -> bool:
    return len(definition.realizations.numbers) > 1


def weights_of(definition: Definition, numbers: Iterable[int]) -> Vector:
    """The weights of those realizations, which add up to 1."""
    ensemble = definition.realizations
    known = dict(zip(ensemble.numbers, ensemble.weights, strict=True))
    weights = np.array([known[number] for number in numbers])
    return weights / weights.sum()


def percentiles(values: Vector, weights: Vector) -> Vector:
    """P10, P50 and P90. Each value stands at the middle of its weight (Hazen's rule)."""
    order = np.argsort(values, kind="stable")
    return np.interp(LEVELS, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def band(values: Matrix, weights: Vector) -> Matrix:
    """The percentiles in each step, from values by (realization, step)."""
    return np.array([percentiles(step, weights) for step in values.T]).T


def series(definition: Definition, point: Assessment, name: str) -> tuple[Matrix, Vector] | None:
    """A quantity by (realization, step) and the realizations' weights, if it was simulated."""
    found = {number: rates[name] for number, rates in point.rates.items() if name in rates}
    return (np.array(list(found.values())), weights_of(definition, found)) if found else None

"""The l1 merit function (Nguyen et al. 2023, Eq. 25)."""

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.optimize.nlp import Values

# Penalties that just equal the multipliers would give no reason to become feasible.
_ABOVE_MULTIPLIERS = 1.5


def merit(values: Values, objective_weights: Vector, penalties: Vector) -> float:
    """Eq. 25: the objective to minimize, plus the weighted violations."""
    return float(penalties @ values.violations - objective_weights @ values.objectives)


def next_penalties(multipliers: Vector, before: Vector | None) -> Vector:
    """Prices on violations: somewhat above the multipliers, and slow to fall (Powell's rule)."""
    penalties = _ABOVE_MULTIPLIERS * multipliers
    return penalties if before is None else np.maximum(penalties, (penalties + before) / 2)

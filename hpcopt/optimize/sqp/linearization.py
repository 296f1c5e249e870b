"""Differences between simulations, and the linear model that either method fits to them."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.nlp import Functions
from hpcopt.optimize.problem import History


@dataclass(frozen=True)
class Differences:
    """Simulations less their bases, which are of the same realization."""

    controls: Matrix  # (count, n)
    outputs: Matrix  # (count, m)
    realization: Indices

    @classmethod
    def between(cls, history: History, pairs: Indices) -> "Differences":
        """From rows of (simulation, base)."""
        ends, bases = pairs.T
        return cls(
            history.controls[ends] - history.controls[bases],
            history.outputs[ends] - history.outputs[bases],
            history.realization[ends],
        )


@dataclass(frozen=True)
class LinearModel:
    """The stage's problem near the iterate x, with the objective to be minimized."""

    x: Vector
    gradient: Vector
    jacobian: Matrix
    functions: Functions

    def lagrangian_gradient(self, multipliers: Vector) -> Vector:
        """The Lagrangian's gradient, given a multiplier for each constraint."""
        active = np.flatnonzero(multipliers)
        return self.gradient - multipliers[active] @ self.jacobian[active]

    def by_constraint(self, multipliers: Vector) -> Vector:
        """The multipliers of the Jacobian's rows, summed for each constraint."""
        return np.bincount(self.functions.constraint, multipliers).astype(float)

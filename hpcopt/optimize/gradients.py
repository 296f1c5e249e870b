"""StoSAG gradients from one iteration's perturbations (Nguyen et al. 2023, Eqs. 14 to 17)."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.goal import Functions
from hpcopt.optimize.problem import History

# The variance of a realization's own part of a gradient, relative to the part that all share.
_OWN_VARIANCE = 0.5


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

    def reduced(self, multipliers: Vector) -> Vector:
        """The Lagrangian's gradient, given a multiplier for each constraint."""
        active = np.flatnonzero(multipliers)
        return self.gradient - multipliers[active] @ self.jacobian[active]

    def by_constraint(self, multipliers: Vector) -> Vector:
        """The multipliers of the Jacobian's rows, summed for each constraint."""
        return np.bincount(self.functions.constraint, multipliers).astype(float)


def carry_along(slopes: Matrix, step: Vector, changes: Vector, towards: Vector) -> Matrix:
    """Gradients at the end of a step, from those at its start and the changes that it made.

    They are exact along the step for quadratic functions, and are turned only `towards`.
    """
    return slopes + np.outer(
        2 * (changes - (slopes * step).sum(axis=1)), towards / (towards @ step)
    )


def simplex_gradients(differences: Differences, functions: Functions) -> Matrix:
    """The least gradients that explain the differences, a row for each function.

    With one realization this is the pseudo-inverse of Eq. 16. With more, each realization's
    gradient is a shared part plus its own, and the function's weights combine them.
    """
    steps, realization = differences.controls, differences.realization
    same = realization[:, None] == realization
    gram = (steps @ steps.T) * (1 + _OWN_VARIANCE * same)
    inverse = np.linalg.pinv(gram, rcond=1e-12, hermitian=True)
    changes = functions.outputs @ differences.outputs.T
    mixes = 1 + _OWN_VARIANCE * functions.weights[:, realization]
    # Row by row, so that one function's gradient is the same whichever others there are.
    return np.array(
        [(inverse @ row * mix) @ steps for row, mix in zip(changes, mixes, strict=True)]
    )

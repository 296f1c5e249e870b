"""Values that carry their derivatives with respect to their own cell's unknowns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpcopt.arrays import Indices, Matrix, Vector


@dataclass(frozen=True, slots=True)
class Dual:
    value: Matrix  # (rows, cells); a single row broadcasts against many
    slope: NDArray[np.float64]  # (unknowns, rows, cells)

    def __getitem__(self, rows: int | slice) -> "Dual":
        rows = slice(rows, rows + 1) if isinstance(rows, int) else rows
        return Dual(self.value[rows], self.slope[:, rows])

    def __add__(self, other: "Dual | float") -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.slope + other.slope)
        return Dual(self.value + other, self.slope)

    def __sub__(self, other: "Dual | float") -> "Dual":
        return self + other * -1.0

    def __mul__(self, other: "Dual | float | Vector") -> "Dual":
        if isinstance(other, Dual):
            slope = self.slope * other.value + other.slope * self.value
            return Dual(self.value * other.value, slope)
        return Dual(self.value * other, self.slope * other)

    def __truediv__(self, other: "Dual") -> "Dual":
        inverse = 1 / other.value
        return self * Dual(inverse, other.slope * -(inverse * inverse))

    def exp(self) -> "Dual":
        value = np.exp(self.value)
        return Dual(value, self.slope * value)

    def total(self) -> "Dual":
        """The sum of the rows."""
        return Dual(self.value.sum(axis=0, keepdims=True), self.slope.sum(axis=1, keepdims=True))

    def at(self, cells: Indices) -> "Dual":
        return Dual(self.value[:, cells], self.slope[:, :, cells])

    def look_up(self, knots: Vector, heights: Vector) -> "Dual":
        """Interpolate linearly, and hold the first and last heights beyond the knots."""
        gradients = np.concatenate([[0.0], np.diff(heights) / np.diff(knots), [0.0]])
        gradient = gradients[np.searchsorted(knots, self.value, side="right")]
        return Dual(np.interp(self.value, knots, heights), self.slope * gradient)


def stack(*parts: Dual) -> Dual:
    values = np.concatenate([part.value for part in parts])
    return Dual(values, np.concatenate([part.slope for part in parts], axis=1))

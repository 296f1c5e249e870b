"""Steps in the controls themselves, for a simulator that does not report its wells."""

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.causal.local_model import Response, Variables
from hpcopt.optimize.nlp import Functions
from hpcopt.optimize.problem import Problem


class ControlModel:
    """Linear, with a row of `slopes` for each function."""

    def __init__(
        self,
        problem: Problem,
        functions: Functions,
        x: Vector,
        slopes: Matrix,
        ranges: Vector,
        signal: Vector,
    ) -> None:
        """`signal` is what a unit of each control adds to the rates' variance, over their noise."""
        self.equalities = np.arange(0)
        self.signal = signal * ranges**2
        self.functions, self.x, self._slopes, self._ranges = functions, x, slopes, ranges
        self.variables = Variables(
            low=-x / ranges,
            high=(1 - x) / ranges,
            volume=ranges,
            pool=problem.control_group,
            series=problem.control_series,
            step=problem.control_step,
            of_control=np.arange(len(x)),
            slope=ranges,
        )

    def at(self, step: Vector) -> Response:
        def gradient(on_changes: Vector, on_x: Vector, on_reach: Vector) -> Vector:
            return np.asarray((on_changes @ self._slopes + on_x) * self._ranges)

        moved = step * self._ranges
        return Response(self._slopes @ moved, self.x + moved, np.empty(0), gradient)

    def controls(self, step: Vector) -> Vector:
        return self.x + step * self._ranges

"""The shapes in which an output may depend on a well's earlier controls."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.perturbations import midpoints
from hpcopt.optimize.problem import Problem

# After the step's own control come the earlier ones, fading over so many mean steps.
_FADES = (0.7, 2.5, 8.0, np.inf)
# The variance first given to each shape, the step's own control first.
_VARIANCES = (1.0, 0.1, 0.03, 0.03, 0.01)
# Coefficients are correlated between steps over this share of the horizon.
_SMOOTHNESS = 0.45
_MOST_TRENDS = 4
# The most coefficients that the steps may share: the size of a dense system.
_MOST_SHARED = 1000


@dataclass(frozen=True)
class Features:
    """Feature (source, shape) at step t is the source's controls up to t, weighted by the shape.

    A source is a well's controls of one type, the sum of all wells' controls of that type, or an
    echo: the change in a produced rate at earlier steps. Whichever wells produced more then, there
    is that much less left now, and one coefficient on the echo says so for all of them.
    """

    column: Indices  # (n,) the well source of each control
    step: Indices  # (n,)
    sums: Matrix  # (groups, well sources)
    kind: Indices  # (sources,) sources of a kind start from the same prior
    shapes: Matrix  # (t, shapes, steps), zero for steps after t
    trends: Matrix  # (t, trends) smooth functions of t, whose squares sum to about 1
    variances: Vector  # (shapes,)
    shared: int  # so many shapes, the first, have coefficients that follow the trends

    @classmethod
    def of(cls, problem: Problem, echoes: int) -> "Features":
        labels = np.column_stack([problem.control_group, problem.control_series])
        sources, column = np.unique(labels, axis=0, return_inverse=True)
        groups, group = np.unique(sources[:, 0], return_inverse=True)
        member = (group == np.arange(len(groups))[:, None]).astype(float)
        kind = np.concatenate([group, len(groups) + np.arange(len(groups) + echoes)])
        shapes = _shapes(problem)
        shared = min(shapes.shape[1], _MOST_SHARED // len(kind))
        trends = min(_MOST_TRENDS, _MOST_SHARED // max(shared * len(kind), 1))
        return cls(
            column.ravel(),
            problem.control_step,
            member,
            kind,
            shapes,
            _trends(problem, trends),
            np.array(_VARIANCES[: shapes.shape[1]]),
            shared,
        )

    def grid(self, controls: Matrix, echoes: Matrix) -> Matrix:
        """Rows of controls, and the echoes (steps, rows, series), as (steps, rows, sources)."""
        wells = np.zeros((len(self.shapes), len(controls), self.sums.shape[1]))
        wells[self.step, :, self.column] = controls.T
        return np.concatenate([wells, wells @ self.sums.T, echoes], axis=2)

    def at(self, step: int, grid: Matrix) -> Matrix:
        """The features at a step, as (rows, shapes * sources)."""
        weighted = np.tensordot(self.shapes[step, :, : step + 1], grid[: step + 1], 1)
        weighted[0, :, sum(self.sums.shape) :] = 0.0
        return weighted.transpose(1, 0, 2).reshape(grid.shape[1], -1)

    def slopes(self, step: int, coefficients: Matrix) -> tuple[Matrix, Matrix]:
        """From rows of coefficients of the features at a step, the direct sensitivities.

        They are to the controls, (rows, n), and to the earlier echoes, (rows, step, series).
        """
        groups, wells = self.sums.shape
        by_source = self.shapes[step].T @ coefficients.reshape(
            len(coefficients), -1, len(self.kind)
        )
        by_well = by_source[:, :, :wells] + by_source[:, :, wells : wells + groups] @ self.sums
        return by_well[:, self.step, self.column], by_source[:, :step, wells + groups :]


def _shapes(problem: Problem) -> Matrix:
    middle = midpoints(problem)
    lengths = problem.step_lengths / problem.step_lengths.mean()
    lag = middle[:, None] - middle
    fades = _FADES[: len(middle) - 1]
    past = [
        np.where(lag > 0, lengths * np.exp(-np.abs(lag) / fade), 0.0) / np.sqrt(min(fade, 8.0))
        for fade in fades
    ]
    return np.stack([np.eye(len(middle)), *past], axis=1)


def _trends(problem: Problem, count: int) -> Matrix:
    steps = len(problem.step_lengths)
    place = (midpoints(problem) + np.arange(steps)) / (2 * steps)
    gap = np.abs(place[:, None] - place) / _SMOOTHNESS * np.sqrt(3)
    values, vectors = np.linalg.eigh((1 + gap) * np.exp(-gap))
    return (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1][:, :count]

"""The features through which an output may depend on the controls so far (Eq. 2)."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.causal.field_model import constants
from hpcopt.optimize.perturbations import midpoints
from hpcopt.optimize.problem import Problem


@dataclass(frozen=True)
class Features:
    """Feature (kernel, source) at step t is the source up to t, weighted by the lag kernel.

    A source is a well's controls of one type, the sum of all wells' controls of that type, or a
    lagged rate: the change in a produced rate at earlier steps. Whichever wells produced more then,
    there is that much less left now, and one coefficient on that rate says so for all of them.
    """

    column: Indices  # (n,) the well source of each control
    step: Indices  # (n,)
    sums: Matrix  # (groups, well sources)
    kind: Indices  # (sources,) sources of a kind start from the same prior
    lag_kernels: Matrix  # (t, kernels, steps), zero for steps after t
    time_basis: Matrix  # (t, functions) smooth functions of t, whose squares sum to about 1
    variances: Vector  # (kernels,)
    shared: int  # so many kernels, the first, have coefficients that follow the time basis

    @classmethod
    def of(cls, problem: Problem, lagged_rates: int) -> "Features":
        labels = np.column_stack([problem.control_group, problem.control_series])
        sources, column = np.unique(labels, axis=0, return_inverse=True)
        groups, group = np.unique(sources[:, 0], return_inverse=True)
        member = (group == np.arange(len(groups))[:, None]).astype(float)
        kind = np.concatenate([group, len(groups) + np.arange(len(groups) + lagged_rates)])
        kernels = _lag_kernels(problem)
        shared = min(kernels.shape[1], constants.MOST_SHARED // len(kind))
        functions = min(
            constants.MOST_TIME_FUNCTIONS, constants.MOST_SHARED // max(shared * len(kind), 1)
        )
        return cls(
            column.ravel(),
            problem.control_step,
            member,
            kind,
            kernels,
            _time_basis(problem, functions),
            np.array(constants.FIRST_VARIANCES[: kernels.shape[1]]),
            shared,
        )

    def grid(self, controls: Matrix, lagged_rates: Matrix) -> Matrix:
        """Rows of controls, and lagged rates (steps, rows, series), as (steps, rows, sources)."""
        wells = np.zeros((len(self.lag_kernels), len(controls), self.sums.shape[1]))
        wells[self.step, :, self.column] = controls.T
        return np.concatenate([wells, wells @ self.sums.T, lagged_rates], axis=2)

    def at(self, step: int, grid: Matrix) -> Matrix:
        """The features at a step, as (rows, kernels * sources)."""
        weighted = np.tensordot(self.lag_kernels[step, :, : step + 1], grid[: step + 1], 1)
        weighted[0, :, sum(self.sums.shape) :] = 0.0
        return weighted.transpose(1, 0, 2).reshape(grid.shape[1], -1)

    def slopes(self, step: int, coefficients: Matrix) -> tuple[Matrix, Matrix]:
        """From rows of coefficients of the features at a step, the direct sensitivities.

        They are to the controls, (rows, n), and to the lagged rates, (rows, step, series).
        """
        groups, wells = self.sums.shape
        by_source = self.lag_kernels[step].T @ coefficients.reshape(
            len(coefficients), -1, len(self.kind)
        )
        by_well = by_source[:, :, :wells] + by_source[:, :, wells : wells + groups] @ self.sums
        return by_well[:, self.step, self.column], by_source[:, :step, wells + groups :]


def _lag_kernels(problem: Problem) -> Matrix:
    middle = midpoints(problem)
    lengths = problem.step_lengths / problem.step_lengths.mean()
    lag = middle[:, None] - middle
    fades = constants.DECAY_STEPS[: len(middle) - 1]
    past = [
        np.where(lag > 0, lengths * np.exp(-np.abs(lag) / fade), 0.0)
        / np.sqrt(min(fade, constants.LONGEST_WINDOW))
        for fade in fades
    ]
    return np.stack([np.eye(len(middle)), *past], axis=1)


def _time_basis(problem: Problem, count: int) -> Matrix:
    steps = len(problem.step_lengths)
    place = (midpoints(problem) + np.arange(steps)) / (2 * steps)
    gap = np.abs(place[:, None] - place) / constants.SMOOTHNESS * np.sqrt(3)
    values, vectors = np.linalg.eigh((1 + gap) * np.exp(-gap))
    return (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1][:, :count]

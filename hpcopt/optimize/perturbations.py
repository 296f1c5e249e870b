"""Perturbations of the controls, correlated in time (Nguyen et al. 2023, Algorithm 1)."""

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.problem import Problem


def spherical_covariance(midpoints: Vector, length: float) -> Matrix:
    """Correlation between one well's control steps (Eq. 13)."""
    lag = np.minimum(np.abs(midpoints[:, None] - midpoints) / length, 1.0)
    return 1 - 1.5 * lag + 0.5 * lag**3


def midpoints(problem: Problem) -> Vector:
    """The middle of each control step, in units of the mean step."""
    lengths = problem.step_lengths / problem.step_lengths.mean()
    return np.cumsum(lengths) - lengths / 2


def directions(problem: Problem, count: int, length: float, random: np.random.Generator) -> Matrix:
    """`count` rows of unit variance, correlated over `length` steps within each series.

    Uncorrelated directions that are enough to span the controls follow the axes, forth and back.
    """
    found = _directions(problem, count, length, random)
    return found if problem.blocks is None else found[:, problem.blocks]


def held(problem: Problem, controls: Matrix) -> Matrix:
    """Rows of controls, with those that must be equal at their mean."""
    if (blocks := problem.blocks) is None:
        return controls
    sizes = np.bincount(blocks)[blocks]
    means = [
        np.bincount(blocks, row - row[blocks])[blocks] / sizes + row[blocks] for row in controls
    ]
    return np.reshape(means, controls.shape)


def _directions(problem: Problem, count: int, length: float, random: np.random.Generator) -> Matrix:
    size = len(problem.start)
    if length == 0 and count >= size:
        rows = np.arange(count)
        axes = np.zeros((count, size))
        signs = (random.choice([-1.0, 1.0], size) * random.uniform(0.8, 1.2, size))[rows % size]
        axes[rows, rows % size] = signs * (-1.0) ** (rows // size) / (1 + rows // (2 * size))
        return axes
    _, series = np.unique(problem.control_series, return_inverse=True)
    if length == 0 or len(problem.step_lengths) == 1:
        return random.standard_normal((count, size))
    covariance = spherical_covariance(midpoints(problem), length)
    factor = np.linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance)))
    white = random.standard_normal((count, series.max() + 1, len(factor)))
    return (white @ factor.T)[:, series, problem.control_step]


def into_box(centre: Vector, offsets: Matrix) -> Matrix:
    """The perturbed controls. An offset that would leave the unit box is turned round."""
    outside = np.abs(centre + offsets - 0.5) > 0.5
    return np.clip(centre + np.where(outside, -offsets, offsets), 0.0, 1.0)


def pair(weights: Vector, count: int, random: np.random.Generator) -> Indices:
    """A realization for each perturbation, as evenly in proportion to `weights` as can be."""
    order = random.permutation(np.flatnonzero(weights > 0))
    edges = np.cumsum(weights[order]) / weights.sum()
    places = np.searchsorted(edges, (np.arange(count) + random.random()) / count)
    return order[np.minimum(places, len(order) - 1)]

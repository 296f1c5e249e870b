"""Measures of a Pareto front."""

import numpy as np

from benchmarks.optimizer.curves import Curve
from hpcopt.arrays import Matrix, Vector


def front(stages: list[Curve]) -> Matrix:
    """The NPV and NPCTC of each feasible answer."""
    return np.array([stage.objectives[:2] for stage in stages if stage.feasible]).reshape(-1, 2)


def dominated(points: Matrix) -> int:
    leads = points[None] - points[:, None]
    return int(((leads >= 0).all(axis=2) & (leads > 0).any(axis=2)).any(axis=1).sum())


def hypervolume(points: Matrix, corner: Vector) -> float:
    """The area between `corner` and the points, where both objectives are maximized."""
    leads = np.maximum(points[np.argsort(-points[:, 0])] - corner, 0)
    return float(leads[:, 0] @ np.diff(np.maximum.accumulate(leads[:, 1]), prepend=0))

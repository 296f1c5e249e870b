"""Small QPs solved exactly, as least-distance problems (Lawson and Hanson 1974, chapter 23).

OSQP is a first-order method. At a vertex of nearly parallel constraints it runs out of iterations
far from the answer, where an active-set method takes a few.
"""

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.sqp.osqp_solver import Solution

# A limit this large stands for none.
_NO_LIMIT = 1e19


def solve_exactly(gradient: Vector, rows: Matrix, limits: tuple[Vector, Vector]) -> Solution | None:
    """Minimize x'x/2 + gradient'x with `rows @ x` within `limits`; None if they cannot all hold."""
    from scipy.optimize import nnls

    sides, least = np.vstack([rows, -rows]), np.concatenate([limits[0], -limits[1]])
    kept = least > -_NO_LIMIT
    system = np.vstack([sides[kept].T, least[kept] + sides[kept] @ gradient])
    try:
        weights = nnls(system, np.eye(len(system))[-1], maxiter=30 * system.shape[1])[0]
    except RuntimeError:
        return None
    if (remainder := 1 - system[-1] @ weights) < 1e-9:
        return None
    duals = np.zeros(len(least))
    duals[kept] = weights / remainder
    return Solution(duals @ sides - gradient, duals[: len(rows)] - duals[len(rows) :], True)

"""OSQP, called so that its answer depends on the problem alone."""

import signal
from dataclasses import dataclass

import numpy as np
import osqp
from scipy import sparse

from hpcopt.arrays import Vector

_Status = osqp.SolverStatus
# Iterations times nonzeros: bounds the time of a large QP without looking at a clock.
_MOST_WORK = 3e8
# Past so many nonzeros a factorization takes most of a second, so a QP gets just one.
LARGE = 250_000


@dataclass(frozen=True)
class Solution:
    x: Vector
    duals: Vector  # positive where a row is held at its lower limit
    accurate: bool


def solve(
    quadratic: sparse.sparray,
    linear: Vector,
    rows: sparse.sparray,
    limits: tuple[Vector, Vector],
    accuracy: float,
) -> Solution | None:
    """Minimize x'Px/2 + q'x with `rows @ x` within `limits`; None if they cannot all hold."""
    size = rows.nnz + quadratic.nnz
    options: dict[str, float] = {
        "max_iter": int(min(_MOST_WORK / max(size, 1), 4000)),
        "polishing": True,
    }
    if size > LARGE and accuracy > 1e-8:
        options = {"max_iter": 150, "adaptive_rho": False, "rho": 1.0, "scaling": 0}
    # Polishing prints to standard output when no row is active, so add one that is: 0 = 0.
    padded = _compressed(rows)
    padded.resize(rows.shape[0] + 1, rows.shape[1])
    while True:
        solver = osqp.OSQP(algebra="builtin")
        solver.setup(
            _compressed(sparse.triu(quadratic)),
            linear,
            padded,
            *(np.append(side, 0.0) for side in limits),
            eps_abs=accuracy,
            eps_rel=accuracy,
            adaptive_rho_interval=50,
            check_dualgap=False,
            polish_refine_iter=10,
            verbose=False,
            **options,
        )
        result = solver.solve(raise_error=False)
        if result.info.status_val != _Status.OSQP_SIGINT:
            break
        # OSQP takes Ctrl-C for itself: hand it on, and do not use a half-solved problem.
        signal.raise_signal(signal.SIGINT)
    status = result.info.status_val
    usable = (_Status.OSQP_SOLVED, _Status.OSQP_SOLVED_INACCURATE, _Status.OSQP_MAX_ITER_REACHED)
    if status not in usable or not np.isfinite(result.x).all():
        return None
    return Solution(np.array(result.x), -result.y[:-1], status == _Status.OSQP_SOLVED)


def _compressed(matrix: sparse.sparray) -> sparse.csc_matrix:
    packed = sparse.csc_matrix(matrix)
    packed.indices, packed.indptr = packed.indices.astype(np.int32), packed.indptr.astype(np.int32)
    return packed

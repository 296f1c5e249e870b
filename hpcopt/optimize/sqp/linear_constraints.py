"""Linear limits on the controls, which are known without simulating and so are kept exactly."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from hpcopt.arrays import Indices, Vector
from hpcopt.errors import InputError
from hpcopt.optimize.problem import LinearLimits
from hpcopt.optimize.sqp.osqp_solver import solve

# Rounding, as a distance in normalized controls.
_ROUNDING = 1e-11


def normalized(limits: LinearLimits) -> LinearLimits:
    """The same limits with rows of unit length, so that an excess is a distance."""
    norms = np.sqrt(limits.matrix.multiply(limits.matrix).sum(axis=1))
    norms = np.where(norms > 0, norms, 1.0)
    matrix = sparse.csr_array(sparse.diags_array(1 / norms) @ limits.matrix)
    return LinearLimits(matrix, limits.low / norms, limits.high / norms)


def with_blocks(limits: LinearLimits | None, blocks: Indices | None) -> LinearLimits | None:
    """The limits, and a row for each control that must equal the first of its block."""
    if blocks is None:
        return limits
    identity = sparse.eye_array(len(blocks), format="csr")
    later = np.flatnonzero(blocks != np.arange(len(blocks)))
    rows, zeros = sparse.csr_array(identity[later] - identity[blocks[later]]), np.zeros(len(later))
    if limits is None:
        return LinearLimits(rows, zeros, zeros)
    matrix = sparse.csr_array(sparse.vstack([limits.matrix, rows]))
    return LinearLimits(matrix, np.append(limits.low, zeros), np.append(limits.high, zeros))


def on_step(limits: LinearLimits | None, x: Vector) -> LinearLimits | None:
    """The same limits on a step from x. One that x passes may only get no worse."""
    if limits is None:
        return None
    now = limits.matrix @ x
    low, high = np.minimum(limits.low - now, 0.0), np.maximum(limits.high - now, 0.0)
    return LinearLimits(limits.matrix, low, high)


def holds(limits: LinearLimits | None, x: Vector) -> bool:
    if limits is None:
        return True
    values = limits.matrix @ x
    room = _ROUNDING * np.maximum(abs(limits.matrix).sum(axis=1), np.abs(values))
    return bool(((values >= limits.low - room) & (values <= limits.high + room)).all())


def repair(limits: LinearLimits | None, x: Vector) -> Vector | None:
    """Remove the small excess that a QP's tolerance leaves; None if that fails.

    Rows and bounds that are passed are held at their limits, by the least change to the rest.
    """
    x = np.clip(x, 0.0, 1.0)
    if limits is None:
        return x
    unit = normalized(limits)
    targets, free = np.full(len(unit.low), np.nan), np.ones(len(x), dtype=bool)
    for _ in range(30):
        if holds(limits, x):
            return x
        values = unit.matrix @ x
        nearest = np.clip(values, unit.low, unit.high)
        targets = np.where(nearest != values, nearest, targets)
        held = np.flatnonzero(~np.isnan(targets))
        x[free] += lsqr(unit.matrix[held][:, free], (targets - values)[held], atol=0, btol=1e-10)[0]
        free &= (x >= 0) & (x <= 1)
        x = np.clip(x, 0.0, 1.0)
    return None


def project(limits: LinearLimits | None, x: Vector) -> Vector | None:
    """The nearest point of the unit box within the limits; None if none is found."""
    if limits is None or holds(limits, x):
        return x
    unit, identity = normalized(limits), sparse.eye_array(len(x))
    low = np.concatenate([unit.low, np.zeros(len(x))])
    high = np.concatenate([unit.high, np.ones(len(x))])
    if (low > high).any():
        return None
    found = solve(identity, -x, sparse.vstack([unit.matrix, identity]), (low, high), 1e-9)
    return None if found is None else repair(limits, found.x)


def admissible_start(limits: LinearLimits | None, x: Vector) -> Vector:
    """The start, moved as little as puts it within the limits."""
    moved = project(limits, x)
    if moved is None:
        raise InputError(
            "the linear constraints on the controls cannot all hold within the controls' bounds. "
            "Loosen them, or widen the bounds."
        )
    return moved


def project_step(limits: LinearLimits | None, x: Vector, target: Vector) -> Vector:
    """`target`, put exactly within the box and the limits; failing that x, which is within them."""
    moved = repair(limits, target)
    if moved is None:
        moved = project(limits, np.clip(target, 0.0, 1.0))
    return x if moved is None else moved

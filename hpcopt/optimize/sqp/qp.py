"""The quadratic subproblem (Nguyen et al. 2023, Eq. 23) in an elastic form, and its multipliers."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpcopt.arrays import Mask, Matrix, Vector
from hpcopt.optimize.problem import LinearLimits
from hpcopt.optimize.sqp import linear_constraints
from hpcopt.optimize.sqp.bfgs import DENSE_LIMIT, Hessian
from hpcopt.optimize.sqp.least_distance import solve_exactly
from hpcopt.optimize.sqp.osqp_solver import LARGE, Solution, solve

# A subproblem that asks for more accuracy than this is solved exactly where OSQP falls short.
_PRECISE = 1e-6


@dataclass(frozen=True)
class Subproblem:
    """Minimize d'Hd/2 + gradient'd with `jacobian @ d + values >= 0` and low <= d <= high.

    d keeps the linear limits. Where the other constraints cannot hold, or
    only at a multiplier above `penalty` (for gradients of unit length), their violation is priced.
    """

    gradient: Vector
    hessian: Hessian
    jacobian: Matrix
    values: Vector
    low: Vector
    high: Vector
    limits: LinearLimits | None
    penalty: float
    accuracy: float


@dataclass(frozen=True)
class Step:
    direction: Vector
    multipliers: Vector


def solve_step(qp: Subproblem, likely: Mask | None = None) -> Step:
    """Solve the subproblem. `likely` marks constraints that are expected to be active.

    A constraint enters only once a solution has violated it, so a slack one changes nothing.
    """
    movable = np.any(qp.jacobian, axis=1)
    included = movable & ((qp.values < 0) if likely is None else likely | (qp.values < 0))
    while True:
        direction, duals = _solve_with(qp, included)
        change = qp.jacobian @ direction
        if not (movable & ~included & (qp.values + change < 0)).any():
            break
        included |= movable & (qp.values < 2 * np.abs(change))
        if included.sum() * len(qp.low) > 2 * LARGE:  # too dear to solve many times
            included = movable
    multipliers = np.zeros(len(qp.values))
    multipliers[included] = duals
    return Step(direction, multipliers)


def _variables(hessian: Hessian) -> tuple[sparse.sparray, sparse.sparray, sparse.sparray]:
    """Well-scaled variables v: the map from v to d, the Hessian in v, and rows that must be zero.

    A small Hessian is factored out. A large one is lifted, with a variable for each basis vector.
    """
    size, rank = hessian.basis.shape
    unscale, identity = sparse.diags_array(1 / hessian.root), sparse.eye_array(size)
    if rank == 0:
        return unscale, identity, sparse.csr_array((0, size))
    if size <= DENSE_LIMIT:
        whiten = hessian.power(-0.5, np.eye(size)) / hessian.root[:, None]
        return sparse.csr_array(whiten), identity, sparse.csr_array((0, size))
    basis = sparse.csr_array(hessian.basis)
    corner = sparse.diags_array(1 + hessian.values)
    return (
        sparse.hstack([unscale, sparse.csr_array((size, rank))]),
        sparse.block_array([[identity, -basis], [-basis.T, corner]]),
        sparse.hstack([basis.T, -sparse.eye_array(rank)]),
    )


def _solve_with(qp: Subproblem, included: Mask) -> tuple[Vector, Vector]:
    """The step and the multipliers, under the included constraints."""
    size, count = len(qp.low), int(included.sum())
    to_step, quadratic, ties = _variables(qp.hessian)
    blocks = [sparse.csr_array(qp.jacobian[included]), sparse.eye_array(size)]
    lows = [-qp.values[included], qp.low]
    highs = [np.full(count, np.inf), qp.high]
    if qp.limits is not None:
        blocks.append(qp.limits.matrix)
        lows.append(qp.limits.low)
        highs.append(qp.limits.high)
    rows = sparse.vstack([sparse.vstack(blocks, format="csr") @ to_step, ties], format="csr")
    tied = np.zeros(ties.shape[0])
    unit = linear_constraints.normalized(
        LinearLimits(rows, np.concatenate([*lows, tied]), np.concatenate([*highs, tied]))
    )
    norms = np.sqrt(rows[:count].multiply(rows[:count]).sum(axis=1))
    gradient = to_step.T @ qp.gradient
    # The unit of v: a step's likely length, spread over the controls.
    widest = np.linalg.norm((unit.high - unit.low)[count : count + size])
    length = max(np.linalg.norm(gradient), min(unit.low[:count].max(initial=0.0), widest))
    if not 0 < length < np.inf:
        return np.zeros(size), np.zeros(count)
    scale = length / np.sqrt(size)
    bounds = np.clip(unit.low / scale, -1e20, 1e20), np.clip(unit.high / scale, -1e20, 1e20)
    penalty = qp.penalty * np.sqrt(size)
    found = None
    if not count or rows.nnz <= LARGE:
        found = solve(quadratic, gradient / scale, unit.matrix, bounds, qp.accuracy)
    if found and not found.accurate and qp.accuracy < _PRECISE and size <= DENSE_LIMIT:
        found = solve_exactly(gradient / scale, unit.matrix.toarray(), bounds) or found
    if count and (found is None or not found.accurate or found.duals[:count].max() > penalty):
        found = _elastic(quadratic, gradient / scale, unit.matrix, bounds, count, penalty, qp)
    if found is None:
        return np.zeros(size), np.zeros(count)
    duals = np.where(found.duals[:count] > 1e-9, found.duals[:count], 0.0)
    return to_step @ found.x[: len(gradient)] * scale, duals * scale / norms


def _elastic(
    quadratic: sparse.sparray,
    gradient: Vector,
    rows: sparse.sparray,
    bounds: tuple[Vector, Vector],
    count: int,
    penalty: float,
    qp: Subproblem,
) -> Solution | None:
    """Give the first `count` rows slack, at a price that rises with it, to spread the violation."""
    slack = sparse.eye_array(count)
    worst = max(bounds[0][:count].max(), 1.0)
    return solve(
        sparse.block_diag([quadratic, slack * (penalty / worst)]),
        np.concatenate([gradient, np.full(count, penalty / 2)]),
        sparse.block_array([[rows, sparse.eye_array(rows.shape[0], count)], [None, slack]]),
        (np.append(bounds[0], np.zeros(count)), np.append(bounds[1], np.full(count, np.inf))),
        qp.accuracy,
    )

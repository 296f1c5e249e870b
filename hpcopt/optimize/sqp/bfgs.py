"""The QP's Hessian: a diagonal with a low-rank correction, updated by damped BFGS."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Matrix, Vector

# Up to this many controls the correction has full rank, and BFGS is exact.
DENSE_LIMIT = 100
_RANK = 20


@dataclass(frozen=True)
class Hessian:
    """H = R (I + U (diag(values) - I) U') R, with R = diag(root) and orthonormal U = `basis`."""

    root: Vector  # (n,)
    basis: Matrix  # (n, rank)
    values: Vector  # (rank,)

    @classmethod
    def diagonal(cls, entries: Vector) -> "Hessian":
        return cls(np.sqrt(entries), np.empty((len(entries), 0)), np.empty(0))

    def power(self, exponent: float, rows: Matrix) -> Matrix:
        """`rows` times a power of the middle factor."""
        return rows + (rows @ self.basis * (self.values**exponent - 1)) @ self.basis.T

    def times(self, vector: Vector) -> Vector:
        return self.root * self.power(1, self.root * vector)

    def clipped(self, least: float, most: float) -> "Hessian":
        return Hessian(self.root, self.basis, np.clip(self.values, least, most))

    def scaled(self, factor: float) -> "Hessian":
        return Hessian(self.root * np.sqrt(factor), self.basis, self.values)


def damped_bfgs(hessian: Hessian, step: Vector, change: Vector) -> Hessian:
    """Powell's update for a step and the change that it made in the Lagrangian's gradient.

    Past the rank that is kept, the directions that differ least from the diagonal are dropped.
    """
    s, y = step * hessian.root, change / hessian.root
    hs = hessian.power(1, s)
    expected, found = s @ hs, s @ y
    if not expected > 0:
        return hessian
    if found < 0.2 * expected:
        theta = 0.8 * expected / (expected - found)
        y = theta * y + (1 - theta) * hs
    span = np.linalg.qr(np.column_stack([hessian.basis, s, y]))[0]
    hs_in, y_in = hs @ span, y @ span
    small = hessian.power(1, span.T) @ span
    small += np.outer(y_in, y_in) / (s @ y) - np.outer(hs_in, hs_in) / expected
    if not np.isfinite(small).all():
        return hessian
    values, vectors = np.linalg.eigh(small)
    values = np.maximum(values, 1e-14 * max(values[-1], 1.0))
    rank = len(s) if len(s) <= DENSE_LIMIT else _RANK
    kept = np.argsort(-np.abs(np.log(values)), kind="stable")[:rank]
    return Hessian(hessian.root, np.ascontiguousarray(span @ vectors[:, kept]), values[kept])

"""Bayesian regression of one series, such as a well's pressure, on changes in the wells' rates.

In step t, simulation n differs from the iterate by z_nt (b_t + e_nt) + a_t + noise. The
coefficients b_t are constants, a few with a trend in t. The departure e_nt is the step's own, and
grows with the distance from the iterate. The offset a_t is the iterate's own error, which is large
where the well did not flow and so showed nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from hpcopt.arrays import Indices, Mask, Matrix, Vector

# The components of a step's own variance (Eq. 9). The first three scale the prior's variances:
# one that holds everywhere, one that grows with distance, and one for each realization. The next
# two treat all wells alike, and the last two are each simulation's own.
CONSTANT, DRIFT, REALIZATION, PLAIN, PLAIN_DRIFT, ROUGHNESS, NOISE = range(7)
# The variance that takes an observation out of the fit.
_UNSEEN = 1e6


@dataclass(frozen=True)
class Data:
    """For T steps, N simulations and F features."""

    features: Matrix  # (T, N, F)
    changes: Matrix  # (T, N)
    seen: Mask  # (T, N)
    drift: Matrix  # (T, N, N) the covariance of the coefficients' change since the iterate
    same_realization: Matrix  # (N, N), or zero for a single one
    plain: Matrix  # (T, N, N) products of the changes in rates
    noise: Matrix  # (T, N, N)
    offsets: Matrix  # (T, N, N) the covariance of a_t
    trending: Indices  # the features whose coefficients have trends
    time_basis: Matrix  # (T, functions)


@dataclass(frozen=True)
class Fit:
    constant: Vector  # (F,) b_t without its trends
    shared: Matrix  # (T, F) b_t
    duals: Matrix  # (T, N) the departures are sums of the features with these weights
    errors: Matrix  # (T, N) the standard deviation of each change about b_t's prediction
    # The two terms of the marginal likelihood's gradient: what the data show of a variance, and
    # what it leads one to expect. Their ratio is MacKay's update.
    by_feature: Matrix  # (2, F)
    by_component: Matrix  # (2, components)


def fit(data: Data, mean: Vector, variances: Vector, components: Vector, learn: bool) -> Fit:
    """The posterior, given each coefficient's prior mean and variance. All share one scale."""
    steps, count, width = data.features.shape
    root = np.sqrt(variances)
    scaled = data.features * root
    gram = scaled @ scaled.transpose(0, 2, 1)
    spread = components[CONSTANT] + components[DRIFT] * data.drift
    spread += components[REALIZATION] * data.same_realization
    plain = (
        components[PLAIN]
        + components[PLAIN_DRIFT] * data.drift
        + components[ROUGHNESS] * np.eye(count)
    )
    own = gram * spread + data.plain * plain + components[NOISE] * data.noise
    unexplained = np.einsum("tnn->tn", own).copy()
    own += data.offsets
    diagonal = np.einsum("tnn->tn", own)
    diagonal += 1e-7 * diagonal + _UNSEEN * ~data.seen + 1e-30
    inverse = np.linalg.inv(own)
    drifting = scaled[:, :, data.trending, None] * data.time_basis[:, None, None]
    design = np.concatenate([scaled, drifting.reshape(steps, count, -1)], axis=2)
    weighted = (inverse @ design).reshape(steps * count, -1)
    whiten = _inverse_root(design.reshape(steps * count, -1).T @ weighted)
    residuals = data.changes - data.features @ mean
    found = whiten.T @ (whiten @ (residuals.ravel() @ weighted))
    duals = (inverse @ (residuals - design @ found)[:, :, None])[:, :, 0]
    constant = mean + root * found[:width]
    shared = np.tile(constant, (steps, 1))
    by_trend = found[width:].reshape(len(data.trending), -1)
    shared[:, data.trending] += data.time_basis @ by_trend.T * root[data.trending]
    scale = np.vdot(duals, residuals) / max(data.seen.sum(), 1)
    if not data.seen.all() or data.offsets.any():
        unexplained += (
            ((design.reshape(steps * count, -1) @ whiten.T) ** 2).sum(1).reshape(steps, -1)
        )
    errors = np.sqrt(max(scale, 0.0) * unexplained)
    if not (learn and scale > 0):
        return Fit(
            constant, shared, duals, errors, np.zeros((2, width)), np.zeros((2, len(components)))
        )
    through = (weighted @ whiten.T).reshape(steps, count, -1)
    shown = duals[:, :, None] * duals[:, None] / scale
    terms = np.array([shown, inverse - through @ through.transpose(0, 2, 1)])
    of_shared = np.array([found**2 / scale, 1 - (whiten**2).sum(axis=0)])
    by_feature = of_shared[:, :width] + ((terms * spread) @ scaled * scaled).sum(axis=(1, 2))
    by_feature[:, data.trending] += of_shared[:, width:].reshape(2, *by_trend.shape).sum(axis=2)
    by_component = [
        [
            on_gram.sum(),
            np.vdot(on_gram, data.drift),
            np.vdot(on_gram.sum(axis=0), data.same_realization),
            on_plain.sum(),
            np.vdot(on_plain, data.drift),
            np.einsum("tnn->", on_plain),
            np.vdot(term, data.noise),
        ]
        for term, on_gram, on_plain in zip(terms, terms * gram, terms * data.plain, strict=True)
    ]
    return Fit(constant, shared, duals, errors, by_feature, np.array(by_component) * components)


def _inverse_root(products: Matrix) -> Matrix:
    """The inverse of the Cholesky factor of I + products, with what rounding demands added."""
    for ridge in (1e-10, 1e-6, 1e-2):
        precision = products + np.diag(1 + ridge * np.abs(products.diagonal()))
        factor, failed = lapack.dpotrf(precision, lower=1)
        if not failed:
            return lapack.dtrtri(factor, lower=1)[0]
    return np.zeros_like(products)

"""Bayesian regression of a family of outputs' differences on the features, over all steps together.

At step t, difference i is z_it (b_t + e_it) + noise (Eq. 3). The coefficients b_t follow smooth
trends in t, so every step informs the others. The departure e_it is the step's own: it has a part
that is constant, one that grows with the distance from the iterate, and one for each realization
(Eq. 4). The variances are learnt by a step of Eq. 6 each round.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.causal.evidence import variance_factor
from hpcopt.optimize.causal.field_model import constants
from hpcopt.optimize.causal.field_model.basis import Features

# The components of a step's own variance, as places in `Prior.components`.
CONSTANT, DRIFT, REALIZATION, ISOTROPIC, NOISE = range(5)


@dataclass(frozen=True)
class Prior:
    # (lag kernels, kinds of source) the variance of a coefficient.
    lag_variances: Matrix = field(metadata={"stored": "shapes"})
    sources: Vector  # a factor on that for each source
    components: Vector = field(metadata={"stored": "parts"})

    @classmethod
    def first(cls, features: Features) -> "Prior":
        kinds = np.ones(features.kind.max() + 1)
        return cls(
            np.outer(features.variances, kinds),
            np.ones(len(features.kind)),
            constants.FIRST_COMPONENTS,
        )

    def variances(self, features: Features) -> Vector:
        return (self.lag_variances[:, features.kind] * self.sources).ravel()


@dataclass(frozen=True)
class Design:
    """What the regressions of all outputs have in common, for N differences."""

    features: Features
    values: list[Matrix]  # for each step, (N, features)
    isotropic: list[Matrix]  # for each step, (N, N) products of the controls up to it
    drift: Matrix  # (N, N) the covariance of the sensitivities' change since the iterate
    same_realization: Matrix  # (N, N)
    noise: Matrix  # (N, N) differences that share a simulation share its noise
    inverse_lengths: Vector  # (N,) one over each difference's squared length


@dataclass(frozen=True)
class Posterior:
    """For outputs of shape (steps, N, series). Sensitivities are in the outputs' own units."""

    prior: Prior
    shared: Matrix  # (steps, series, shared features) the coefficients b_t
    duals: Matrix  # (steps, series, N) the departures are sums of differences with these weights
    updated: Prior


@dataclass(frozen=True)
class _Step:
    """One step's own covariance D = L L', and the data in its terms."""

    gram: Matrix
    whiten: Matrix  # the inverse of L
    shared: Matrix  # (N, shared features), whitened, for coefficients of unit variance


def fit(design: Design, prior: Prior, outputs: Matrix, turn: int) -> Posterior:
    """The posterior at the iterate (Eq. 5). `turn` picks the steps from which the prior learns."""
    features = design.features
    root = np.sqrt(prior.variances(features))
    width = features.shared * len(features.kind)
    parts = prior.components
    spread = parts[CONSTANT] + parts[DRIFT] * design.drift
    spread += parts[REALIZATION] * design.same_realization
    steps = [_factor(design, parts, spread, root, width, t) for t in range(len(outputs))]
    sizes = _sizes(design, steps, outputs)
    data = [step.whiten @ y for step, y in zip(steps, outputs / sizes[:, None], strict=True)]
    mean, covariance = _shared_posterior(features.time_basis, steps, data)
    shared = np.tensordot(features.time_basis, mean, 1)
    left = [y - step.shared @ b for step, y, b in zip(steps, data, shared, strict=True)]
    duals = np.array([step.whiten.T @ y for step, y in zip(steps, left, strict=True)])
    # Outputs that never change say nothing about the variances.
    live = outputs.any(axis=1)
    level = (sum((y**2).sum() for y in left) + (mean**2).sum()) / (live.sum() * duals.shape[1])
    evidence = _Evidence(design, prior, spread, steps, duals / np.sqrt(level), live.sum(axis=1))
    updated = evidence.learn(mean / np.sqrt(level), covariance, turn)
    return Posterior(
        prior,
        (shared * root[:width, None] * sizes[:, None]).transpose(0, 2, 1),
        (duals * sizes[:, None]).transpose(0, 2, 1),
        updated,
    )


def _factor(
    design: Design, parts: Vector, spread: Matrix, root: Vector, width: int, step: int
) -> _Step:
    scaled = design.values[step] * root
    gram = scaled @ scaled.T
    gram += parts[ISOTROPIC] * design.isotropic[step]
    own = gram * spread
    own += parts[NOISE] * design.noise
    own.flat[:: len(own) + 1] *= 1 + 1e-8
    factor = lapack.dpotrf(own.T, lower=1, overwrite_a=1)[0]
    whiten = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
    return _Step(gram, whiten, whiten @ scaled[:, :width])


def _sizes(design: Design, steps: list[_Step], outputs: Matrix) -> Matrix:
    """The size of each step's sensitivities, (steps, series), relative to the prior's.

    Few differences give a rough figure, so it is drawn towards those of the steps on each side.
    """
    weights = design.inverse_lengths
    expected = np.array([weights @ step.gram.diagonal() for step in steps])
    squares = weights @ outputs**2 / np.where(expected > 0, expected, np.inf)[:, None]
    squares[expected <= 0] = squares.max(axis=0)
    padded = np.pad(squares, ((1, 1), (0, 0)), mode="edge")
    near = np.sqrt(padded[:-2] * padded[2:])
    squares = np.maximum(
        np.sqrt(squares * np.maximum(near, squares * constants.LEAST_NEIGHBOUR)),
        1e-6 * squares.max(axis=0),
    )
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _shared_posterior(
    trends: Matrix, steps: list[_Step], data: list[Matrix]
) -> tuple[Matrix, Matrix]:
    """The mean (trends, features, series) and the covariance of the trends' coefficients."""
    count, width = trends.shape[1], steps[0].shared.shape[1]
    if width == 0:
        return np.zeros((count, 0, data[0].shape[1])), np.zeros((count, 0, count, 0))
    products = np.array([step.shared.T @ step.shared for step in steps])
    pairs = trends[:, :, None] * trends[:, None, :]
    precision = np.tensordot(pairs, products, (0, 0)).transpose(0, 2, 1, 3)
    precision = precision.reshape(count * width, -1)
    precision.flat[:: len(precision) + 1] += 1 + 1e-12 * precision.diagonal()
    lower = lapack.dpotri(lapack.dpotrf(precision.T, lower=1, overwrite_a=1)[0], lower=1)[0]
    covariance = lower + lower.T
    covariance.flat[:: len(lower) + 1] /= 2
    pulls = np.array([step.shared.T @ y for step, y in zip(steps, data, strict=True)])
    mean = covariance @ np.tensordot(trends, pulls, (0, 0)).reshape(count * width, -1)
    return mean.reshape(count, width, -1), covariance.reshape(count, width, count, width)


@dataclass(frozen=True)
class _Evidence:
    """For each variance, what the data show of it and what it leads one to expect.

    These are the two terms of the marginal likelihood's gradient; their ratio is Eq. 6's update.
    """

    design: Design
    prior: Prior
    spread: Matrix
    steps: list[_Step]
    duals: Matrix
    live: Indices  # how many series change at each step

    def learn(self, mean: Matrix, covariance: Matrix, turn: int) -> Prior:
        features, prior = self.design.features, self.prior
        live = np.flatnonzero(self.live)
        stride = -(-len(live) // constants.LEARNING_STEPS)
        chosen = live[turn % stride :: stride]
        terms = [self._at(step, covariance) for step in chosen]
        by_feature = len(live) * np.mean([each[0] for each in terms], axis=0)
        by_component = len(live) * np.mean([each[1] for each in terms], axis=0)
        width = mean.shape[1]
        by_feature[0, :width] += (mean**2).sum(axis=(0, 2))
        by_feature[1, :width] += mean.shape[2] * (len(mean) - np.einsum("afaf->f", covariance))
        by_feature = by_feature.reshape(2, -1, len(features.kind))
        member = features.kind[:, None] == np.arange(prior.lag_variances.shape[1])
        by_kind = by_feature @ member
        shapes = prior.lag_variances * variance_factor(by_kind)
        by_feature[1] *= (shapes / prior.lag_variances)[:, features.kind]
        shown, expected = by_feature.sum(axis=1)
        sources = (prior.sources * shown + constants.PSEUDO_COUNT) / (
            expected + constants.PSEUDO_COUNT
        )
        top = (shapes[:, features.kind] * sources).max()
        parts = prior.components * variance_factor(by_component)
        parts[[ISOTROPIC, NOISE]] /= top
        return Prior(
            np.maximum(shapes / top, 1e-6),
            sources,
            np.clip(parts, constants.LEAST_COMPONENTS, constants.MOST_COMPONENTS),
        )

    def _at(self, index: int, covariance: Matrix) -> tuple[Matrix, Matrix]:
        """The two terms from one step's own part, for each feature and for each part."""
        design, step, duals = self.design, self.steps[index], self.duals[index]
        trend = design.features.time_basis[index]
        unsure = np.tensordot(np.tensordot(trend, covariance, 1), trend, (1, 0))
        through = step.whiten.T @ step.shared
        inverse = step.whiten.T @ step.whiten - through @ unsure @ through.T
        values = design.values[index]
        variances = self.prior.variances(design.features)
        by_feature, by_component = [], []
        for matrix in (duals @ duals.T, self.live[index] * inverse):
            spread, gram = matrix * self.spread, matrix * step.gram
            by_feature.append(variances * ((spread @ values) * values).sum(axis=0))
            by_component.append(
                [
                    gram.sum(),
                    np.vdot(gram, design.drift),
                    np.vdot(gram, design.same_realization),
                    np.vdot(spread, design.isotropic[index]),
                    np.vdot(matrix, design.noise),
                ]
            )
        return np.array(by_feature), np.array(by_component) * self.prior.components

"""Every output's sensitivity to the controls, from all the simulations that are remembered."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.causal.evidence import drift
from hpcopt.optimize.causal.field_model import constants, regression
from hpcopt.optimize.causal.field_model.basis import Features
from hpcopt.optimize.causal.field_model.regression import Design, Posterior, Prior
from hpcopt.optimize.nlp import Functions
from hpcopt.optimize.problem import History, Problem
from hpcopt.optimize.sqp.linearization import Differences


@dataclass(frozen=True)
class Sensitivities:
    problem: Problem
    design: Design
    differences: Differences
    families: list[Indices]  # each (steps, series): the outputs that share a prior, or -1
    posteriors: list[Posterior | None]  # None where the outputs did just what was expected
    priors: list[Prior]  # for the next fit
    others: Indices  # (steps, series) outputs that may be sums of the first family's
    sums: Matrix  # (that family's series, these)
    lag_scales: Vector  # turn that family's series into lagged rates

    def gradients(self, functions: Functions) -> Matrix:
        """A row for each function, by the chain rule."""
        mixes, mix_of = np.unique(functions.weights, axis=0, return_inverse=True)
        slopes = np.empty((len(functions.weights), len(self.problem.start)))
        for index, mix in enumerate(mixes):
            rows = np.flatnonzero(mix_of.ravel() == index)
            slopes[rows] = functions.outputs[rows] @ self.jacobian(mix)
        return slopes

    def signal_to_noise(self) -> Vector:
        """The signal that each control adds to a step's produced rates, over their noise.

        Both are variances, and the signal is for a perturbation of unit size.
        """
        features, prior = self.design.features, self.priors[0]
        by_source = prior.variances(features).reshape(-1, len(features.kind)).sum(axis=0)
        noise = 2 * prior.components[regression.NOISE] * len(features.lag_kernels)
        return by_source[features.column] / noise

    def jacobian(self, mix: Vector) -> Matrix:
        """d(outputs)/d(controls) at the iterate, for a weighted mean of the realizations."""
        problem, features = self.problem, self.design.features
        jacobian = np.zeros((len(problem.output_step) + 1, len(problem.start)))
        own = mix[self.differences.realization] if len(mix) > 1 else 0.0
        for family, posterior in zip(self.families, self.posteriors, strict=True):
            if posterior is None:
                continue
            parts, variances = posterior.prior.components, posterior.prior.variances(features)
            duals = posterior.duals * (
                parts[regression.CONSTANT] + parts[regression.REALIZATION] * own
            )
            isotropic = parts[regression.ISOTROPIC] * duals.reshape(family.size, -1)
            isotropic = (isotropic @ self.differences.controls).reshape(*family.shape, -1)
            for step, rows in enumerate(family):
                coefficients = duals[step] @ self.design.values[step] * variances
                coefficients[:, : posterior.shared.shape[2]] += posterior.shared[step]
                direct, through_lags = features.slopes(step, coefficients)
                earlier = jacobian[self.families[0][:step].ravel()]
                direct += (through_lags * self.lag_scales).reshape(
                    len(rows), len(earlier)
                ) @ earlier
                jacobian[rows] = direct + isotropic[step] * (problem.control_step <= step)
        for series in np.flatnonzero(self.sums.any(axis=0)):
            jacobian[self.others[:, series]] = self.sums[:, series] @ jacobian[self.families[0]]
        return jacobian[:-1] if problem.expected is None else jacobian[:-1] + problem.expected


def affordable(problem: Problem) -> int:
    """The most differences in any fit: its memory grows with their square, and its time faster."""
    entries = constants.MOST_ENTRIES / len(problem.step_lengths)
    return min(constants.MOST_REMEMBERED, int(np.sqrt(entries)))


def nearest_pairs(
    problem: Problem, history: History, pairs: Indices, x: Vector, batch: int
) -> Indices:
    """The differences whose middles are nearest to x: as many as a fit can afford."""
    count = min(max(constants.MEMORY, constants.MEMORY_ROUNDS * batch), affordable(problem))
    middles = (history.controls[pairs[:, 0]] + history.controls[pairs[:, 1]]) / 2
    distances = np.linalg.norm(middles - x, axis=1)
    return pairs[np.sort(np.argsort(distances, kind="stable")[:count])]


def estimate(
    problem: Problem, history: History, pairs: Indices, x: Vector, priors: list[Prior], turn: int
) -> Sensitivities:
    """Fit the sensitivities at x to rows of (simulation, base)."""
    differences = Differences.between(history, pairs)
    residuals = _residuals(problem, differences, history.outputs[pairs[:, 1]])
    produced, targeted, others = _families(problem)
    features = Features.of(problem, produced.shape[1])
    lag_scales = _lag_scales(residuals[produced], differences, features)
    lagged_rates = (residuals[produced] * lag_scales[:, None]).transpose(0, 2, 1)
    design = _design(problem, features, history, pairs, differences, lagged_rates, x)
    sums = _sums(residuals[produced], residuals[others])
    families = [produced, targeted, others[:, ~sums.any(axis=0)]]
    posteriors: list[Posterior | None] = []
    updated, updates = [], constants.SMALL_FIT_UPDATES if len(pairs) < constants.SMALL_FIT else 1
    for family, prior in zip(families, priors or [Prior.first(features)] * 3, strict=True):
        outputs, posterior = residuals[family].transpose(0, 2, 1), None
        for again in range(updates if outputs.any() else 0):
            posterior = regression.fit(design, prior, outputs, turn + again)
            prior = posterior.updated
        posteriors.append(posterior)
        updated.append(prior)
    return Sensitivities(
        problem, design, differences, families, posteriors, updated, others, sums, lag_scales
    )


def _residuals(problem: Problem, differences: Differences, levels: Matrix) -> Matrix:
    """What `Problem.expected` leaves unexplained, as (outputs + 1, N); the last row is zero."""
    residuals = differences.outputs.T
    if problem.expected is not None:
        residuals = residuals - problem.expected @ differences.controls.T
    # Rates stored in single precision miss their targets by this much.
    rounding = np.minimum(
        1e-6 * np.abs(levels).max(axis=0), 1e-3 * np.abs(differences.outputs).max(axis=0)
    )
    real = np.abs(residuals).max(axis=1) > rounding
    return np.vstack([residuals * real[:, None], np.zeros(residuals.shape[1])])


def _lag_scales(outputs: Matrix, differences: Differences, features: Features) -> Vector:
    """Factors that give each series of (steps, series, N) the size of one step's controls."""
    sizes = np.sqrt((outputs**2 / (differences.controls**2).sum(axis=1)).mean(axis=2).sum(axis=0))
    return 1 / np.where(sizes > 0, sizes, np.inf)


def _families(problem: Problem) -> tuple[Indices, Indices, Indices]:
    """Outputs by step and series: priced production, rates that follow targets, and the rest.

    A family shares a prior, and so one factorization. The errors of its members then cancel where
    the members do, as oil's and liquid's do in the Lagrangian.
    """
    _, series = np.unique(problem.output_series, return_inverse=True)
    table = np.full((len(problem.step_lengths), series.max() + 1), -1)
    table[problem.output_step, series] = np.arange(len(series))
    learnt = np.bincount(series, problem.learnt) > 0
    priced = np.bincount(series, problem.objectives.any(axis=0)) > 0
    targeted = np.zeros_like(priced)
    if problem.expected is not None:
        targeted = np.bincount(series, abs(problem.expected).sum(axis=1)) > 0
    if not (priced & learnt & ~targeted).any() and problem.derived is not None:
        priced[:] = True  # the objectives are functions of series that have no price of their own
    rest = learnt & ~targeted
    return table[:, priced & rest], table[:, targeted], table[:, ~priced & rest]


def _sums(parts: Matrix, wholes: Matrix) -> Matrix:
    """How series of `wholes` are sums of those of `parts`, as liquid is of oil and water.

    Both are (steps, series, N). The result is (parts, wholes), zero for a whole that is no sum.
    """
    steps, _, count = parts.shape
    left, right = (each.transpose(0, 2, 1).reshape(steps * count, -1) for each in (parts, wholes))
    if not left.size or not right.size or len(left) <= 2 * left.shape[1]:
        return np.zeros((left.shape[1], right.shape[1]))
    sums = np.linalg.lstsq(left, right)[0]
    return sums * (
        np.linalg.norm(right - left @ sums, axis=0) < 1e-3 * np.linalg.norm(right, axis=0)
    )


def _design(
    problem: Problem,
    features: Features,
    history: History,
    pairs: Indices,
    differences: Differences,
    lagged_rates: Matrix,
    x: Vector,
) -> Design:
    steps = differences.controls
    grid = features.grid(steps, lagged_rates)
    wells = grid[:, :, : features.sums.shape[1]]
    isotropic = np.cumsum(wells @ wells.transpose(0, 2, 1), axis=0)
    same = differences.realization[:, None] == differences.realization
    ends, bases = pairs.T
    shares = [a[:, None] == b for a in (ends, bases) for b in (ends, bases)]
    return Design(
        features,
        [features.at(step, grid) for step in range(len(grid))],
        list(isotropic),
        _drift(history.controls[bases] + steps / 2 - x),
        same * float(len(problem.ensemble.weights) > 1),
        1.0 * shares[0] - shares[1] - shares[2] + shares[3],
        1 / (steps**2).sum(axis=1),
    )


def _drift(offsets: Matrix) -> Matrix:
    products = offsets @ offsets.T / offsets.shape[1]
    return drift(products, constants.DRIFT_EXPONENT) * constants.DRIFT_SCALE

"""A Gaussian process over plans, as a sum of simple terms whose weights the simulations decide.

A well adds something for being drilled, for when it opens and for where it lies. Two wells add
something from the day on which both flow. A parameter adds something of its own. One more term is
for all of them together, and one for what the wells' own rates say that they are worth.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from hpcopt.arrays import Mask, Matrix, Vector
from hpcopt.optimize.plan_space import PlanSpace

# The lengths over which a term varies, as shares of a region or a range.
_SHORT, _LONG = 0.15, 0.5
# Before any data: a term's variance and the noise's, of the values' own, and their logarithms'
# spread.
_TERM, _NOISE, _DOUBT = 0.3, 1e-3, 1.5
# A value counts as at most so many robust deviations below the median.
_LOWEST = 4.0


def _matern(distances: Matrix) -> Matrix:
    scaled = np.sqrt(5) * distances
    return np.asarray((1 + scaled + scaled**2 / 3) * np.exp(-scaled))


@dataclass(frozen=True)
class Features:
    """Of some plans, a row for each."""

    drilled: Mask  # (plans, wells)
    opens: Matrix  # likewise: 0 for a well that is there from the start
    timing: Matrix  # (plans, the rigs' wells) from 0 to 1, which is also that of an undrilled well
    heads: Matrix  # (plans, placings, 2) in units of the largest region
    values: Matrix  # (plans, parameters) from 0 to 1

    @classmethod
    def of(cls, space: PlanSpace, plans: Matrix) -> "Features":
        (opens, _, values), rigs = space.split(plans), space.rigs
        last = min(np.sort(rigs.days)[::-1][: rigs.most].sum() / rigs.count, rigs.horizon) or 1.0
        sites = np.array([space.sites(plan) for plan in plans], dtype=int).reshape(len(plans), -1)
        size = max((placing.size for placing in space.placings), default=1.0)
        heads = [p.columns[own, 0] / size for p, own in zip(space.placings, sites.T, strict=True)]
        low, high = np.reshape([(r.low, r.high) for r in space.ranges], (-1, 2)).T
        return cls(
            drilled=space.drilled(plans),
            opens=np.column_stack([opens, np.zeros(len(plans))])[:, space.wells.rig],
            timing=np.where(opens < 0, 1.0, opens / last),
            heads=np.reshape(heads, (-1, len(plans), 2)).transpose(1, 0, 2),
            values=(values - low) / np.where(high > low, high - low, 1.0),
        )


def _linear(space: PlanSpace, plans: Features) -> Iterator[Matrix]:
    """The columns of each term that is a regression."""
    timing, (first, second) = plans.timing, np.triu_indices(len(space.rigs.days), 1)
    chosen = plans.drilled[:, : timing.shape[1]].astype(float)
    if len(first):
        yield from (timing, (timing - 0.5) ** 2, np.maximum(timing[:, first], timing[:, second]))
    if space.rigs.optional.any():
        yield from (chosen, chosen[:, first] * chosen[:, second])[: 1 + bool(len(first))]


def _smooth(space: PlanSpace, a: Features, b: Features) -> Iterator[Matrix]:
    """The covariance of each term that is a smooth function."""
    apart = [cdist(a.heads[:, w], b.heads[:, w]) for w in range(len(space.placings))]
    both = [np.outer(a.drilled[:, w], b.drilled[:, w]) for w in space.moved]
    differ = [cdist(a.values[:, [p]], b.values[:, [p]]) for p in range(len(space.ranges))]
    differ = [
        1.0 * (d > 0) if r.is_choice else d for d, r in zip(differ, space.ranges, strict=True)
    ]
    for length in (_SHORT, _LONG):
        if apart:
            yield np.mean(
                [on * _matern(d / length) for d, on in zip(apart, both, strict=True)], axis=0
            )
        if differ:
            yield np.mean([_matern(d / (2 * length)) for d in differ], axis=0)
    squares = cdist(a.timing, b.timing, "sqeuclidean") + sum(d**2 for d in (*apart, *differ))
    for length in (_SHORT, _LONG):
        yield _matern(np.sqrt(squares / space.items) / length)


class Terms:
    """Covariances with the plans that were simulated, and one's own variance, term by term.

    `own` is what the wells' rates say of each plan. `is_current` marks the simulations that had
    today's controls: the others tell of a like, but not the same, function.
    """

    def __init__(
        self,
        space: PlanSpace,
        seen: Features,
        own: Vector,
        is_current: Mask,
        typical: Features,
        of_typical: Vector,
    ) -> None:
        self.space, self._seen, self._own, self._is_current = space, seen, own, is_current
        columns = [*_linear(space, typical), of_typical[:, None]]
        self._means = [each.mean(axis=0) for each in columns]
        self._sizes = [np.sqrt(each.var(axis=0).sum()) or np.inf for each in columns]

    def _columns(self, plans: Features, own: Vector) -> list[Matrix]:
        columns = zip(
            (*_linear(self.space, plans), own[:, None]), self._means, self._sizes, strict=True
        )
        return [(each - mean) / size for each, mean, size in columns]

    def between(self, a: Features, of_a: Vector, b: Features, of_b: Vector) -> Matrix:
        linear = (
            x @ y.T for x, y in zip(self._columns(a, of_a), self._columns(b, of_b), strict=True)
        )
        return np.array([*linear, *_smooth(self.space, a, b)])

    def with_seen(self, plans: Features, own: Vector, is_current: Mask) -> Matrix:
        alike = is_current[:, None] == self._is_current
        terms = self.between(plans, own, self._seen, self._own) * (0.8 + 0.2 * alike)
        return np.concatenate([terms, [1.0 * alike]])

    def among_seen(self) -> Matrix:
        return self.with_seen(self._seen, self._own, self._is_current)

    def variances(self, plans: Features, own: Vector) -> Matrix:
        linear = [(each**2).sum(axis=1) for each in self._columns(plans, own)]
        first = Features(*(each[:1] for each in vars(plans).values()))
        smooth = len(list(_smooth(self.space, first, first)))
        return np.vstack([*linear, np.ones((smooth + 1, len(own)))])


class Surrogate:
    """Of one value. Its terms' variances are the likeliest ones, given a weak prior."""

    def __init__(self, terms: Matrix, values: Vector, is_current: Mask) -> None:
        groups = [group for group in (is_current, ~is_current) if group.any()]
        centred = values - np.select(groups, [np.median(values[group]) for group in groups])
        spread = 1.4826 * np.median(np.abs(centred)) or np.abs(centred).max()
        centred = np.maximum(centred, -_LOWEST * spread)
        self.middle, self.scale = float(np.median(values[groups[0]])), float(centred.std())
        targets = centred / (self.scale or 1.0)
        covariances = np.concatenate([terms, [np.eye(len(values))]])
        usual = np.log([*[_TERM] * len(terms), _NOISE])

        def surprise(logs: Vector) -> tuple[float, Vector]:
            factor = self._factored(covariances, logs)
            weights, inverse = (
                linalg.cho_solve(factor, each) for each in (targets, np.eye(len(values)))
            )
            slopes = np.exp(logs) * np.tensordot(
                covariances, inverse - np.outer(weights, weights), 2
            )
            doubt = (logs - usual) / _DOUBT
            found = targets @ weights + 2 * np.log(np.diag(factor[0])).sum() + doubt @ doubt
            return float(found / 2), slopes / 2 + doubt / _DOUBT

        bounds = [(each - 7, each + 5) for each in usual]
        logs = optimize.minimize(
            surprise, usual, jac=True, bounds=bounds, options={"maxiter": 25}
        ).x
        self.weights, self._factor = np.exp(logs[:-1]), self._factored(covariances, logs)
        self._solved = linalg.cho_solve(self._factor, targets)

    @staticmethod
    def _factored(covariances: Matrix, logs: Vector) -> tuple[Matrix, bool]:
        return linalg.cho_factor(np.tensordot(np.exp(logs), covariances, 1), lower=True)

    def predict(self, with_seen: Matrix, variances: Matrix) -> tuple[Vector, Vector, Matrix]:
        """Means, variances in units of the scale's square, and what the data explain of them."""
        cross = np.tensordot(self.weights, with_seen, 1)
        explained = linalg.solve_triangular(self._factor[0], cross.T, lower=True)
        left = np.maximum(self.weights @ variances - (explained**2).sum(axis=0), 1e-12)
        return self.middle + self.scale * cross @ self._solved, left, explained

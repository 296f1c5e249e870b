"""The plans to simulate next: the most promising that small changes of the best ones reach."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Mask, Matrix, Vector
from hpcopt.optimize.plan_space import PlanSpace
from hpcopt.optimize.planning.surrogate import Features, Surrogate, Terms
from hpcopt.optimize.planning.worth import Worth, drilling_cost

# Candidates are bred for so many generations, of so many each, from so many parents.
_GENERATIONS, _BROOD, _PARENTS = 5, 120, 6
# A round's plans are chosen with so many deviations of hope added to their means, in turn.
_HOPES = (0.3, 1.0, 2.0, 1.0)
_MOST_REMEMBERED = 200
# Each plan that is known already makes the next one stray further. The first generation ends once
# so many in a row are, and a later one much sooner.
_MISSES_AT_FIRST, _MISSES_LATER = 60, 8


@dataclass(frozen=True)
class Seen:
    """Simulated plans, a row for each."""

    plans: Matrix
    values: Vector  # of the objective; NaN where the simulation failed
    slack: Vector  # to the tightest limit
    worths: Matrix  # each planned well's own part of the objective
    is_current: Mask  # it had the controls that new plans will have

    def scores(self, price: float) -> Vector:
        """With a `price` on breaking a limit by all of its scale, as a share of the objective."""
        found = self.values - self.penalty(price) * np.maximum(-self.slack, 0.0)
        return np.where(np.isnan(found), -np.inf, found)

    def penalty(self, price: float) -> float:
        return price * float(np.nanmax(np.abs(self.values))) or 1.0

    def best(self, price: float, count: int) -> "Seen":
        order = np.lexsort((-self.scores(price), ~self.is_current))[:count]
        return Seen(*(each[order] for each in vars(self).values()))


def _bred(
    space: PlanSpace,
    parents: Sequence[Vector],
    known: set[bytes],
    count: int,
    random: np.random.Generator,
    most_misses: int,
) -> Matrix:
    """New plans, most of them one change from a parent. They are added to those `known`."""
    found, misses = list[Vector](), 0
    while len(found) < count and misses < most_misses:
        plan = parents[int(random.integers(len(parents)) * random.random())]
        for _ in range(random.geometric(0.6) + misses // 4):
            plan = new if space.allows(new := space.changed(plan, random)) else plan
        misses = misses + 1 if plan.tobytes() in known else 0
        if not misses:
            known.add(plan.tobytes())
            found.append(plan)
    return np.reshape(found, (-1, len(space.start)))


class _Outlook:
    """What the simulations so far lead one to expect of other plans."""

    def __init__(
        self, space: PlanSpace, seen: Seen, objective: int, price: float, typical: Matrix
    ) -> None:
        self.space, self.objective, self.penalty = space, objective, seen.penalty(price)
        features, usual = Features.of(space, seen.plans), Features.of(space, typical)
        self.worth = Worth(space, features, np.nan_to_num(seen.worths))
        self.terms = Terms(
            space, features, self.worth.of(features), seen.is_current, usual, self.worth.of(usual)
        )
        gross = seen.values + drilling_cost(space, features, objective)
        among = self.terms.among_seen()
        self.value = Surrogate(among, np.nan_to_num(gross, nan=np.nanmin(gross)), seen.is_current)
        # With nothing to compare yet, any plan may be as good as the costs that it saves.
        self.value.scale = self.value.scale or self.penalty
        slack = np.clip(np.nan_to_num(seen.slack, nan=-1.0), -1.0, 1.0)
        self.slack = Surrogate(among, slack, seen.is_current) if (slack < 0).any() else None

    def of(self, plans: Matrix) -> tuple[Vector, Vector, Matrix]:
        """Each one's likely score, and as `Surrogate.predict` gives them."""
        features = Features.of(self.space, plans)
        own = self.worth.of(features)
        terms = (
            self.terms.with_seen(features, own, np.ones(len(plans), dtype=bool)),
            self.terms.variances(features, own),
        )
        mean, variance, explained = self.value.predict(*terms)
        mean = mean - drilling_cost(self.space, features, self.objective)
        if self.slack is not None:
            slack, doubt, _ = self.slack.predict(*terms)
            mean -= self.penalty * np.maximum(-slack - 0.3 * self.slack.scale * np.sqrt(doubt), 0.0)
        return mean, variance, explained

    def hope(self, mean: Vector, variance: Vector, deviations: float) -> Vector:
        return np.asarray(mean + deviations * self.value.scale * np.sqrt(np.maximum(variance, 0.0)))

    def chosen(self, plans: Matrix, count: int, turn: int) -> Matrix:
        """One after another, each as if those before it had given what is expected of them."""
        mean, variance, explained = self.of(plans)
        features, places = Features.of(self.space, plans), list[int]()
        own = self.worth.of(features)
        prior = self.value.weights[-1] + np.tensordot(
            self.value.weights[:-1], self.terms.between(features, own, features, own), 1
        )
        covariance = prior - explained.T @ explained
        for place in range(min(count, len(plans))):
            hopes = self.hope(mean, variance, _HOPES[(turn + place) % len(_HOPES)])
            hopes[places] = -np.inf
            places.append(best := int(hopes.argmax()))
            shared = covariance[best] / np.sqrt(max(covariance[best, best], 0.0) + 1e-6)
            covariance, variance = covariance - np.outer(shared, shared), variance - shared**2
        return plans[places]


def next_plans(
    space: PlanSpace,
    seen: Seen,
    tried: Matrix,
    objective: int,
    price: float,
    count: int,
    random: np.random.Generator,
) -> Matrix:
    """Up to `count` that have not been `tried`: fewer only if no more can be found."""
    known, seen = {plan.tobytes() for plan in tried}, seen.best(price, _MOST_REMEMBERED)
    pool = _bred(
        space, list(seen.plans[:_PARENTS]), known, max(_BROOD, 2 * count), random, _MISSES_AT_FIRST
    )
    if len(pool) <= count:
        return pool
    outlook = _Outlook(space, seen, objective, price, np.vstack([seen.plans, pool]))
    hopes = outlook.hope(*outlook.of(pool)[:2], 1.0)
    for _ in range(_GENERATIONS - 1 if len(pool) >= _BROOD else 0):
        parents = list(pool[np.argsort(-hopes, kind="stable")[:_PARENTS]])
        if len(brood := _bred(space, parents, known, _BROOD, random, _MISSES_LATER)):
            pool = np.vstack([pool, brood])
            hopes = np.append(hopes, outlook.hope(*outlook.of(brood)[:2], 1.0))
    mean = outlook.of(pool)[0]
    likely = np.union1d(
        *(np.argsort(-each, kind="stable")[: _BROOD + count] for each in (hopes, mean))
    )
    return outlook.chosen(pool[likely], count, len(tried))

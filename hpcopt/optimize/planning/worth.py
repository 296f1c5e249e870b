"""What the wells' own rates say that a plan is worth, before one well takes from another."""

import numpy as np
from scipy.spatial.distance import cdist

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.plan_space import PlanSpace
from hpcopt.optimize.planning.surrogate import Features

# A well tells of places this near, as a share of the region, and its role's mean weighs so much.
_REACH, _PRIOR = 0.12, 0.2
# A well that was open for less than this share of the time tells little.
_LEAST_EXPOSURE = 0.05


def exposure(space: PlanSpace, plans: Features) -> Matrix:
    """The share of the discounted time for which each well is open."""
    rate, horizon = space.wells.discount + 1e-9, space.rigs.horizon
    share = np.expm1(rate * (horizon - np.minimum(plans.opens, horizon))) / np.expm1(
        min(rate * horizon, 500)
    )
    return np.asarray(np.clip(share, 0.0, 1.0) * plans.drilled)


def drilling_cost(space: PlanSpace, plans: Features, objective: int) -> Vector:
    return (np.exp(-space.wells.discount * plans.opens) * plans.drilled) @ space.wells.costs[
        objective
    ]


class Worth:
    """`worths` is (plans, wells): each well's own part of the objective, in the plans `seen`."""

    def __init__(self, space: PlanSpace, seen: Features, worths: Matrix) -> None:
        self.space, self.seen, open_for = space, seen, exposure(space, seen)
        self._tells = open_for > _LEAST_EXPOSURE
        self._rates = np.where(self._tells, worths / np.maximum(open_for, _LEAST_EXPOSURE), 0.0)

    def of(self, plans: Features) -> Vector:
        wells, rates = self.space.wells, np.zeros(plans.drilled.shape)
        for well, (role, placing) in enumerate(zip(wells.role, wells.placing, strict=True)):
            alike = wells.role == role
            usual = self._rates[:, alike].sum() / max(self._tells[:, alike].sum(), 1)
            total, weight = _PRIOR * usual, _PRIOR
            if placing < 0:
                total, weight = (
                    total + self._rates[:, well].sum(),
                    weight + self._tells[:, well].sum(),
                )
            for other in np.flatnonzero(alike & (wells.placing >= 0)) if placing >= 0 else ():
                apart = cdist(plans.heads[:, placing], self.seen.heads[:, wells.placing[other]])
                near = np.exp(-0.5 * (apart / _REACH) ** 2) * self._tells[:, other]
                if plans is self.seen:  # or else its own wells would add up to its value
                    np.fill_diagonal(near, 0.0)
                total, weight = total + near @ self._rates[:, other], weight + near.sum(axis=1)
            rates[:, well] = total / weight
        return np.asarray((exposure(self.space, plans) * rates).sum(axis=1))

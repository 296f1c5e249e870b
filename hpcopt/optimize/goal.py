"""One stage's nonlinear program (Nguyen et al. 2023, Eqs. 8 and 12), read off the simulations."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize import ensemble
from hpcopt.optimize.ensemble import Members
from hpcopt.optimize.problem import History, Point, Problem, arrived_well
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.wells import Observed, are_reported

# Of a constraint that must hold in a share of the realizations, the QP sees this many.
_WATCHED = 3
# The weight of earlier objectives where two points tie on the stage's own.
_TIE_BREAK = 1e-7
# The weight of all violations beside the worst. A limit that no schedule can meet is often the
# worst at many points, and must not excuse breaking the rest.
_OTHER_VIOLATIONS = 1e-3
# The share of its objective that is held against a point with controls far out of reach.
_OVERREACH = 1e-3


@dataclass(frozen=True)
class Site:
    """Controls that were simulated, as simulation numbers by realization; -1 where there is none.

    Where a realization failed, `judged` carries over its simulation from the point that this one
    is compared with, so that leaving it out cannot pass for progress.
    """

    own: Indices
    judged: Indices
    # For each realization that is carried over, `own` of the site where it was simulated.
    lenders: list[Indices] = field(default_factory=list)

    @property
    def carried(self) -> Indices:
        return np.flatnonzero(self.own != self.judged)

    def against(self, other: "Site") -> "Site":
        judged = np.where(self.own >= 0, self.own, other.judged)
        lenders = dict(zip(other.carried, other.lenders, strict=True))
        carried = np.flatnonzero(self.own != judged)
        return Site(self.own, judged, [lenders.get(each, other.own) for each in carried])


@dataclass(frozen=True)
class Values:
    """A site's objectives, and its constraints with the floors on earlier objectives last."""

    objectives: Vector
    constraints: Vector

    @property
    def shortfall(self) -> Vector:
        return np.maximum(-self.constraints, 0.0)

    @property
    def violation(self) -> float:
        return float(self.shortfall.max(initial=0.0))


@dataclass(frozen=True)
class Functions:
    """What a QP needs the gradients of: every objective, then rows for the constraints."""

    outputs: sparse.csr_array  # (rows, m) each as a sum of outputs
    weights: Matrix  # (rows, realizations)
    values: Vector  # of the constraints' rows
    constraint: Indices  # which constraint each of those stands for; the first are 0, 1, 2, ...


@dataclass(frozen=True)
class Goal:
    """Maximize one objective within the constraints and the floors on earlier objectives."""

    problem: Problem
    settings: OptimizerSettings
    history: History
    objective: int
    floors: Vector  # (k,) -inf where there is none
    scales: Vector  # (k,) each objective's size
    margins: Vector  # (p,) by how much each constraint is tightened

    @property
    def realizations(self) -> int:
        return len(self.problem.ensemble.weights)

    @property
    def exact(self) -> "Goal":
        """With the constraints as the study states them."""
        return replace(self, margins=np.zeros(len(self.margins)))

    @property
    def floored(self) -> Indices:
        return np.flatnonzero(np.isfinite(self.floors))

    def site(self, simulations: Indices) -> Site | None:
        """The site of one simulation for each realization, unless too few of them finished."""
        finished = arrived_well(self.history.outputs[simulations])
        if not enough(self.problem, finished):
            return None
        own = np.where(finished, simulations, -1)
        return Site(own, own)

    def controls(self, site: Site) -> Vector:
        return self.history.controls[site.own.max()]

    def _simulated(self, simulations: Indices) -> Members:
        outputs = np.where(simulations[:, None] >= 0, self.history.outputs[simulations], np.nan)
        return Members.of(self.problem, outputs)

    def _members(self, site: Site) -> Members:
        """A realization that is carried over follows the others' change, but gains no objective."""
        members = self._simulated(site.judged)
        for carried, lender in zip(site.carried, site.lenders, strict=True):
            then, common = self._simulated(lender), (lender >= 0) & (site.own >= 0)
            if common.any():
                gain = (members.objectives - then.objectives)[common].mean(axis=0)
                change = (members.constraints - then.constraints)[common].mean(axis=0)
                members.objectives[carried] += np.minimum(gain, 0.0)
                members.constraints[carried] += change
        return members

    def values(self, site: Site, beside: Site | None = None) -> Values:
        """The values at a site; with `beside`, on the realizations that both have."""
        members = self._members(site)
        if beside is not None:
            members = members.only(beside.judged >= 0)
        objectives = members.objective_values(self.problem)
        constraints = members.constraint_values(self.problem)
        if site.lenders:
            simulated = members.only(site.own >= 0).constraint_values(self.problem)
            constraints = np.fmin(constraints, simulated)
        above = (objectives - self.floors)[self.floored] / self.scales[self.floored]
        return Values(objectives, np.concatenate([constraints - self.margins, above]))

    def feasible(self, values: Values) -> bool:
        return values.violation <= self.settings.constraint_tolerance

    def blend(self, earlier: float) -> Vector:
        """Weights on the objectives: 1 on the stage's own, and a relative share on earlier ones."""
        weights = np.where(np.isfinite(self.floors), earlier, 0.0)
        weights *= self.scales[self.objective] / self.scales
        weights[self.objective] = 1.0
        return weights

    def overreach(self, site: Site, values: Values) -> float:
        """What is held against a point whose controls ask for more than its wells did.

        It is just enough for a point that does the same, and says so, to be preferred.
        """
        wells, simulations = self.problem.wells, site.own[site.own >= 0]
        if (
            self.settings.method != "causal"
            or not are_reported(wells, self.history, simulations).all()
        ):
            return 0.0
        assert wells is not None
        seen = Observed.of(wells, self.history, simulations)
        share = seen.overreach(is_start=simulations.max() < self.realizations)
        return _OVERREACH * share * abs(float(values.objectives[self.objective]))

    def _rank(self, site: Site, beside: Site | None = None) -> tuple[bool, float, float]:
        values = self.values(site, beside)
        is_answer = not self.margins.any() or self.feasible(self.exact.values(site, beside))
        broken = values.shortfall[values.shortfall > self.settings.constraint_tolerance]
        excess = float(broken.max(initial=0.0) + _OTHER_VIOLATIONS * broken.sum())
        worth = float(self.blend(_TIE_BREAK) @ values.objectives)
        return is_answer, -excess, worth - self.overreach(site, values)

    def better(self, best: Site, candidate: Site) -> Site:
        """The better of two: the feasible one with the higher objective, or the less infeasible.

        Under margins, a point that keeps the study's own limits beats any that does not.
        """
        candidate = candidate.against(best)
        return candidate if self._rank(candidate, best) > self._rank(best) else best

    def point(self, site: Site) -> Point:
        values = self.exact.values(site)
        return Point(site.own, values.objectives, values.violation, self.feasible(values))

    def functions(self, site: Site) -> Functions:
        """The objectives and constraints near a site, as weighted sums of outputs."""
        problem, count = self.problem, len(self.problem.objectives)
        members = self._members(site)
        weights, tails, limits = (
            members.weights(problem),
            members.tails(problem),
            members.constraints - self.margins,
        )
        priced = sparse.csr_array(problem.objectives)
        floors = sparse.csr_array(
            problem.objectives[self.floored] / self.scales[self.floored, None]
        )
        values = [self.values(site).constraints]
        index = [np.arange(len(values[0]))]
        mixes = [
            np.vstack([tails, np.tile(weights, (len(problem.offsets), 1)), tails[self.floored]])
        ]
        share = ensemble.shares(problem)
        counted = np.flatnonzero(~np.isnan(share))
        single = np.eye(len(weights)) if len(counted) else np.empty((0, len(weights)))
        for back in range(_WATCHED):
            chosen = ensemble.deciding(limits[:, counted], weights, share[counted], back)
            if back == 0:
                mixes[0][count + counted] = single[chosen]
                continue
            rows, chosen = counted[chosen >= 0], chosen[chosen >= 0]
            index.append(rows)
            values.append(limits[chosen, rows])
            mixes.append(single[chosen])
        constraint = np.concatenate(index)
        sums = sparse.vstack([problem.constraints, floors], format="csr")[constraint]
        outputs = sparse.vstack([priced, sums], format="csr")
        return Functions(outputs, np.vstack(mixes), np.concatenate(values), constraint)

    def pairing(self, site: Site) -> Vector:
        """How often to perturb each realization: by its part in the objective and in the mean."""
        members = self._simulated(site.own)
        return (members.weights(self.problem) + members.tails(self.problem)[self.objective]) / 2


def enough(problem: Problem, finished: Mask) -> bool:
    """Whether a point counts, given the realizations that finished there."""
    wanted = problem.ensemble
    return bool(finished.sum() >= wanted.min_success and wanted.weights[finished].sum() > 0)

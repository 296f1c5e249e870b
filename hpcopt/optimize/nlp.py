"""One stage's nonlinear program (Nguyen et al. 2023, Eqs. 8 and 12), read off the simulations."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize import ensemble
from hpcopt.optimize.ensemble import Members
from hpcopt.optimize.problem import History, PointResult, Problem
from hpcopt.optimize.settings import OptimizerSettings

# Of a constraint that must hold in a share of the realizations, the QP sees this many.
_WATCHED = 3
# The weight of earlier objectives where two points tie on the stage's own.
_TIE_BREAK = 1e-7
# The weight of all violations beside the worst. A limit that no schedule can meet is often the
# worst at many points, and must not excuse breaking the rest.
_OTHER_VIOLATIONS = 1e-3
# Margins are estimates, so a point may miss them by this much and still be worth a check.
_MARGIN_TOLERANCE = 0.004
# In a row of a point's simulations: one that was never asked for, and one that is known to be lost.
UNASKED, FAILED = -1, -2


@dataclass(frozen=True)
class EvaluatedPoint:
    """Controls that were simulated, as simulation numbers by realization; -1 where there is none.

    Where a realization failed, `imputed` takes its simulation from the point that this one
    is compared with, so that leaving it out cannot pass for progress.
    """

    simulated: Indices = field(metadata={"stored": "own"})
    imputed: Indices = field(metadata={"stored": "judged"})
    # For each realization that is imputed, `simulated` of the point where it was simulated.
    imputed_from: list[Indices] = field(default_factory=list, metadata={"stored": "lenders"})

    @property
    def missing(self) -> Indices:
        return np.flatnonzero(self.simulated != self.imputed)

    @property
    def row(self) -> Indices:
        """As a row of `Stage.points`."""
        return np.where(self.simulated >= 0, self.simulated, FAILED)

    def is_same(self, other: "EvaluatedPoint") -> bool:
        """Whether they share a simulation, as a point and its part in a sample do."""
        return bool(((self.simulated == other.simulated) & (self.simulated >= 0)).any())

    def impute_from(self, other: "EvaluatedPoint") -> "EvaluatedPoint":
        judged = np.where(self.simulated >= 0, self.simulated, other.imputed)
        imputed_from = dict(zip(other.missing, other.imputed_from, strict=True))
        missing = np.flatnonzero(self.simulated != judged)
        return EvaluatedPoint(
            self.simulated, judged, [imputed_from.get(each, other.simulated) for each in missing]
        )


@dataclass(frozen=True)
class Sample:
    """A few realizations that stand for all, and what all add to their values at one point."""

    weights: Vector  # (realizations,) zero for those that are left out
    objectives: Vector
    constraints: Vector


@dataclass(frozen=True)
class Values:
    """A point's objectives, and its constraints with the floors on earlier objectives last."""

    objectives: Vector
    constraints: Vector

    @property
    def violations(self) -> Vector:
        return np.maximum(-self.constraints, 0.0)

    @property
    def violation(self) -> float:
        return float(self.violations.max(initial=0.0))


@dataclass(frozen=True)
class Functions:
    """What a QP needs the gradients of: every objective, then rows for the constraints."""

    outputs: sparse.csr_array  # (rows, m) each as a sum of outputs
    weights: Matrix  # (rows, realizations)
    values: Vector  # of the constraints' rows
    constraint: Indices  # which constraint each of those stands for; the first are 0, 1, 2, ...


# The share of its objective that a method holds against a point when points are ranked.
Handicap = Callable[["StageProblem", EvaluatedPoint], float]


@dataclass(frozen=True)
class StageProblem:
    """Maximize one objective within the constraints and the floors on earlier objectives."""

    stated: Problem
    settings: OptimizerSettings
    history: History
    objective: int
    floors: Vector  # (k,) -inf where there is none
    scales: Vector  # (k,) each objective's size
    margins: Vector  # (p,) by how much each constraint is tightened
    handicap: Handicap
    sample: Sample | None = None

    @cached_property
    def problem(self) -> Problem:
        """As the stage sees it: on its sample, if it has one."""
        stated, sample = self.stated, self.sample
        if sample is None:
            return stated
        share = stated.ensemble.min_success / len(sample.weights)
        least = max(int(share * np.count_nonzero(sample.weights)), 1)
        few = replace(stated.ensemble, weights=sample.weights, min_success=least)
        return replace(stated, ensemble=few, offsets=stated.offsets + sample.constraints)

    @property
    def realizations(self) -> int:
        return len(self.stated.ensemble.weights)

    @cached_property
    def members(self) -> Indices:
        """The realizations in which a trial is simulated."""
        if self.sample is None:
            return np.arange(self.realizations)
        return np.flatnonzero(self.sample.weights)

    @cached_property
    def exact(self) -> "StageProblem":
        """With the constraints as the study states them."""
        return replace(self, margins=np.zeros(len(self.margins)))

    @cached_property
    def whole(self) -> "StageProblem":
        """On all the realizations."""
        return replace(self, sample=None)

    @cached_property
    def steering(self) -> "StageProblem":
        """With the limits that the simulator keeps put on averages, which show the room left."""
        if (averaged := self.stated.averaged) is None:
            return self
        return replace(self, stated=replace(self.stated, constraints=averaged))

    @property
    def floored(self) -> Indices:
        return np.flatnonzero(np.isfinite(self.floors))

    def point_at(self, simulations: Indices) -> EvaluatedPoint | None:
        """The point of one simulation for each realization, unless too few of them finished."""
        finished = self.history.finished(simulations)
        if self.sample is not None:
            finished &= self.sample.weights > 0
        if not has_min_realizations(self.problem, finished):
            return None
        numbers = np.where(finished, simulations, -1)
        return EvaluatedPoint(numbers, numbers)

    def controls(self, point: EvaluatedPoint) -> Vector:
        return self.history.controls[point.simulated.max()]

    def simulated(self, simulations: Indices) -> Members:
        outputs = np.where(simulations[:, None] >= 0, self.history.outputs[simulations], np.nan)
        return Members.of(self.problem, outputs)

    def _members(self, point: EvaluatedPoint) -> Members:
        """A realization that is imputed follows the others' change, but gains no objective."""
        members = self.simulated(point.imputed)
        for missing, source in zip(point.missing, point.imputed_from, strict=True):
            then, common = self.simulated(source), (source >= 0) & (point.simulated >= 0)
            if common.any():
                gain = (members.objectives - then.objectives)[common].mean(axis=0)
                change = (members.constraints - then.constraints)[common].mean(axis=0)
                members.objectives[missing] += np.minimum(gain, 0.0)
                members.constraints[missing] += change
        return members

    def values(self, point: EvaluatedPoint, beside: EvaluatedPoint | None = None) -> Values:
        """The values at a point; with `beside`, on the realizations that both have."""
        members = self._members(point)
        if beside is not None:
            members = members.only(beside.imputed >= 0)
        objectives = members.objective_values(self.problem)
        if self.sample is not None:
            objectives = objectives + self.sample.objectives
        constraints = members.constraint_values(self.problem)
        if point.imputed_from:
            simulated = members.only(point.simulated >= 0).constraint_values(self.problem)
            constraints = np.fmin(constraints, simulated)
        above = (objectives - self.floors)[self.floored] / self.scales[self.floored]
        return Values(objectives, np.concatenate([constraints - self.margins, above]))

    def feasible(self, values: Values) -> bool:
        return values.violation <= self.settings.constraint_tolerance

    def objective_weights(self, earlier: float) -> Vector:
        """Weights on the objectives: 1 on the stage's own, and a relative share on earlier ones."""
        weights = np.where(np.isfinite(self.floors), earlier, 0.0)
        weights *= self.scales[self.objective] / self.scales
        weights[self.objective] = 1.0
        return weights

    def could_hold(self, point: EvaluatedPoint) -> bool:
        """Whether a point is feasible, and near enough to its margins to be worth a check."""
        return self.rank(point)[:2] == (True, 0.0)

    def rank(
        self, point: EvaluatedPoint, beside: EvaluatedPoint | None = None
    ) -> tuple[bool, float, float]:
        """Higher is better: first within the limits, then within the margins, then by worth."""
        values = self.values(point, beside)
        tolerance, is_answer = self.settings.constraint_tolerance, True
        if self.margins.any():
            is_answer = self.feasible(self.exact.values(point, beside))
            tolerance = max(tolerance, _MARGIN_TOLERANCE * is_answer)
        broken = values.violations[values.violations > tolerance]
        excess = float(broken.max(initial=0.0) + _OTHER_VIOLATIONS * broken.sum())
        worth = float(self.objective_weights(_TIE_BREAK) @ values.objectives)
        size = abs(float(values.objectives[self.objective]))
        return is_answer, -excess, worth - self.handicap(self, point) * size

    def better(self, best: EvaluatedPoint, candidate: EvaluatedPoint) -> EvaluatedPoint:
        """The better of two: the feasible one with the higher objective, or the less infeasible.

        Under margins, a point that keeps the study's own limits beats any that does not.
        """
        candidate = candidate.impute_from(best)
        return candidate if self.rank(candidate, best) > self.rank(best) else best

    def result(self, point: EvaluatedPoint) -> PointResult:
        values = self.exact.values(point)
        return PointResult(
            point.simulated, values.objectives, values.violation, self.feasible(values)
        )

    def functions(self, point: EvaluatedPoint) -> Functions:
        """The objectives and constraints near a point, as weighted sums of outputs."""
        problem, count = self.problem, len(self.problem.objectives)
        members = self._members(point)
        weights, tails, limits = (
            members.weights(problem),
            members.tails(problem),
            members.constraints - self.margins,
        )
        priced = sparse.csr_array(problem.objectives)
        floors = sparse.csr_array(
            problem.objectives[self.floored] / self.scales[self.floored, None]
        )
        values = [self.values(point).constraints]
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
        if (chain := self.chain_rule(point)) is not None:
            outputs = sparse.csr_array(outputs @ chain)
        return Functions(outputs, np.vstack(mixes), np.concatenate(values), constraint)

    def chain_rule(self, point: EvaluatedPoint) -> sparse.csr_array | None:
        """What turns weights on all the outputs into weights on those that are learnt.

        It is the mean over the realizations. None if no output is derived.
        """
        if (derived := self.problem.derived) is None:
            return None
        weights = self.simulated(point.simulated).weights(self.problem)
        slopes = (
            weight * derived.slopes(self.history.outputs[number])
            for weight, number in zip(weights, point.simulated, strict=True)
            if weight > 0
        )
        return sparse.csr_array(sum(slopes))

    def pairing(self, point: EvaluatedPoint) -> Vector:
        """How often to perturb each realization: by its part in the objective and in the mean."""
        members = self.simulated(point.simulated)
        return (members.weights(self.problem) + members.tails(self.problem)[self.objective]) / 2


def has_min_realizations(problem: Problem, finished: Mask) -> bool:
    """Whether a point counts, given the realizations that finished there."""
    wanted = problem.ensemble
    return bool(finished.sum() >= wanted.min_success and wanted.weights[finished].sum() > 0)

"""What the optimizer is given and what it gives back, as arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from scipy.sparse import csr_array

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize.plan_space import PlanSpace


@dataclass(frozen=True)
class LinearLimits:
    """low <= matrix @ x <= high, known exactly. Either side may be infinite."""

    matrix: csr_array
    low: Vector
    high: Vector


@dataclass(frozen=True)
class Ensemble:
    """How the realizations' values become one.

    An objective is the weighted mean of the worst `tail` of the ensemble: 1 is the mean, and less
    is CVaR. Constraint i must hold on the mean where `share[i]` is NaN, else in that weighted share
    of the realizations. A point counts only if `min_success` realizations were simulated there.
    """

    weights: Vector = field(default_factory=lambda: np.ones(1))
    tail: float = 1.0
    share: Vector | None = None
    min_success: int = 1


@dataclass(frozen=True)
class Wells:
    """The controlled wells, for simulators that report each one's rates.

    A simulation's `streams` are (wells + 1, phases + 2, steps): each phase's surface rate, the
    bottom-hole pressure, and the peak of the controlled rate; the last two are NaN where unknown.
    The last well is the rest of the field's production. A well that changes its role, its injected
    fluid or the pressure that it is on counts as one well for each, with a rate of zero meanwhile.
    """

    group: Indices  # (wells,) 0 for producers, and a higher number for each injected fluid
    control: Indices  # (wells, steps) the place in x, or -1 where the control is fixed
    low: Matrix  # (wells, steps) the control at x = 0, in the streams' units
    span: Matrix  # (wells, steps) what x = 1 adds to that
    phases: Matrix  # (wells, steps, phases) those that a rate control counts; none for a pressure
    pressure_limit: Matrix  # (wells, steps) of a well on a rate, or NaN
    volumes: Vector  # (phases,) roughly the room that a unit of each takes in the reservoir
    outputs: csr_array  # each output's part that is a sum of streams, the peaks left out
    fluid: Indices  # (wells,) the phase that an injector injects
    # (wells,) injectors on a pressure. That is turned round within its bounds, in the control and
    # in the streams, so that for every well a higher pressure means less flow.
    mirrored: Mask

    @property
    def on_rate(self) -> Mask:
        return np.asarray(self.phases.any(axis=2))

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of a simulation's streams."""
        return len(self.group) + 1, len(self.volumes) + 2, self.low.shape[1]


@dataclass(frozen=True)
class Derived:
    """Outputs that are known functions of the others, and so need not be learnt."""

    rows: Mask  # (m,)
    # At one simulation's outputs: d(every output)/d(those that are not derived), (m, m).
    slopes: Callable[[Vector], csr_array]


@dataclass(frozen=True)
class Problem:
    """Maximize objectives over x in the unit box (Eq. 9), where a simulation maps x to outputs y.

    Objectives are `objectives @ y`; constraints are `constraints @ y + offsets >= 0`, already
    divided by their scales (Eq. 7). An output depends on no control of a later step than its own.
    """

    start: Vector  # (n,)
    control_series: Indices  # (n,) controls of one series (a well) are correlated in time
    control_step: Indices  # (n,)
    control_group: Indices  # (n,) controls of one group are of one type, such as pressures
    step_lengths: Vector  # (steps,)
    output_series: Indices  # (m,) outputs of one series are one quantity through time
    output_step: Indices  # (m,)
    objectives: Matrix  # (k, m), all that are reported
    order: tuple[int, ...]  # the rows of `objectives` to optimize, most important first
    constraints: csr_array  # (p, m)
    offsets: Vector  # (p,)
    linear: LinearLimits | None = None
    expected: csr_array | None = None  # (m, n) dy/dx if every well achieves its target
    ensemble: Ensemble = field(default_factory=Ensemble)
    wells: Wells | None = None
    derived: Derived | None = None
    # (n,) the first control that each must equal, if any are held. `linear` has those rows too.
    blocks: Indices | None = None
    points: int | None = None  # of the front between the two objectives, in place of gammas
    # The constraints with those that the simulator keeps by itself put on their steps' averages,
    # which unlike a peak at its cap still tell how much room is left. None if it keeps none.
    averaged: csr_array | None = None
    capped: Mask | None = None  # (p,) those that it keeps
    plans: PlanSpace | None = None  # what is decided beside the controls

    @property
    def first_plan(self) -> Vector:
        """A row of a batch is the controls, and then a plan."""
        return np.empty(0) if self.plans is None else self.plans.start

    @property
    def is_capped(self) -> Mask:
        return np.zeros(len(self.offsets), dtype=bool) if self.capped is None else self.capped

    @property
    def learnt(self) -> Mask:
        """The outputs whose sensitivities only simulations can tell."""
        return np.ones(len(self.output_step), bool) if self.derived is None else ~self.derived.rows


def is_inner(point: int | None, points: int | None) -> bool:
    """Whether a stage's place on a front of so many `points` lies between the two ends."""
    return point not in (None, 1, points)


class Role(IntEnum):
    """Why a simulation was asked for. The values are stored."""

    START = 0
    PERTURBATION = 1
    TRIAL = 2
    VERIFICATION = 3  # an earlier point again, in finer time steps
    IMPORTED = 4  # simulated by another run, on the same model
    # The optimizer never sees these, whose numbers are negative.
    COMPARISON = 5  # of the study with the untouched deck, or of a restart with the unbroken deck
    HISTORY = 6  # no whole simulation


@dataclass(frozen=True)
class Batch:
    """One round of simulations, most urgent first. Row i is simulation number `first + i`."""

    first: int
    controls: Matrix  # (b, n), and then the plans
    realization: Indices  # (b,) positions in `Ensemble.weights`
    stage: Indices
    iteration: Indices
    role: Indices
    # (b,) in how many rounds each row is due, if not at once. Negative once it has been told.
    lags: Indices | None = None

    def __len__(self) -> int:
        return len(self.controls)

    @property
    def due_in(self) -> Indices:
        return np.zeros(len(self), dtype=np.int64) if self.lags is None else self.lags

    @property
    def rows(self) -> slice:
        """Its place in the History."""
        return slice(self.first, self.first + len(self))


@dataclass(frozen=True)
class History:
    """Every simulation asked for so far, by number, the current batch included.

    Outputs are NaN for one that failed, was cancelled or has not arrived. Whether a simulation that
    was no longer needed has outputs is a matter of timing, so the optimizer must never read them.
    """

    controls: Matrix  # (count, n)
    outputs: Matrix  # (count, m)
    realization: Indices
    streams: Matrix | None = None  # (count, *Wells.shape), NaN where wells' rates are not reported
    # Those that count as failed for now, whatever their outputs: they are not due yet, or are wild.
    hidden: Indices = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    plans: Matrix = field(default_factory=lambda: np.empty((0, 0)))  # (count, size of a plan)

    def asked(self, simulations: Indices | int) -> Matrix:
        """As rows of a batch."""
        if not self.plans.size:
            return self.controls[simulations]
        return np.concatenate([self.controls[simulations], self.plans[simulations]], axis=-1)

    def finished(self, simulations: Indices) -> Mask:
        known = (simulations >= 0) & ~np.isin(simulations, self.hidden)
        return np.asarray(known & succeeded(self.outputs[np.maximum(simulations, 0)]))


@dataclass(frozen=True)
class PointResult:
    """Controls, judged over the ensemble."""

    simulations: Indices  # (realizations,) each one's simulation number, or -1 where it is missing
    objectives: Vector  # (k,)
    violation: float  # the worst, relative to its scale; floors on earlier objectives count too
    feasible: bool


@dataclass(frozen=True)
class Trace:
    """A stage's progress: a row for its start, and one for each round."""

    iteration: Indices
    simulations: Indices
    objectives: Matrix  # (rows, k) at the iterate
    violation: Vector
    best: Vector  # the stage's objective at its best feasible point so far, or NaN


@dataclass(frozen=True)
class Verdict:
    """What a stage's answer gave in finer time steps."""

    point: PointResult | None  # None if the simulation failed
    limits_hold: bool
    objective_holds: bool


@dataclass(frozen=True)
class Obstacle:
    """Constraints that the bounds keep from being met, near the iterate."""

    constraints: Indices
    values: Vector  # of those constraints
    sides: Vector  # (n,) 1 or -1 for each control whose upper or lower bound is in the way


@dataclass(frozen=True)
class StageResult:
    """Where one stage of the lexicographic method stands."""

    objective: int  # a row of `Problem.objectives`
    gamma: float | None
    floors: Vector  # (k,) Eq. 12b's lower bounds on earlier objectives, -inf for the others
    started: bool
    finished: bool
    converged: bool  # it ended by itself, not on a budget
    reason: str  # why it ended, in words; empty until then
    iterations: int
    rounds: int
    simulations: int  # charged: all that it asked for
    best: PointResult | None  # the best feasible point, else the least infeasible
    dominated: bool
    trace: Trace
    verdict: Verdict | None = None  # None if `best` was not verified
    obstacle: Obstacle | None = None
    point: int | None = None  # its place on a front of so many `points`, from 1
    # A row for each of its last linear models: the constraints' multipliers, and what the objective
    # gains for a unit of each control once the constraints are paid for.
    multipliers: Matrix | None = None
    gains: Matrix | None = None
    fell_back: bool = False  # its best points did not hold in finer time steps


def succeeded(outputs: Matrix) -> Mask:
    """Which rows hold a finished simulation."""
    return np.asarray(np.isfinite(outputs).all(axis=1))

"""The optimizer's state: plain data that refers to simulations by number.

It is a stored format: see `serialize` before you add or rename a field.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.nlp import EvaluatedPoint, Sample
from hpcopt.optimize.problem import Batch, Obstacle

_PRICES_KEPT = 6


class StopReason(IntEnum):
    """Why a stage ended. The values are stored."""

    NOT_YET = 0
    BUDGET = 1
    ITERATIONS = 2
    CONVERGED = 3
    NO_DESCENT = 4
    NO_GAIN = 5
    SKIPPED = 6


class Phase(IntEnum):
    """Where a stage stands. `closing.advance` moves it on, and the values are stored."""

    START = 0
    SEARCH = 1
    CLOSE = 2  # its answer is being made to hold
    DONE = 3


class Purpose(IntEnum):
    """What a round is for. The values are stored."""

    START = 0  # a schedule to begin from
    STEP = 1
    CORRECT = 2  # steps that only restore the limits
    COMPLETE = 3  # a point of the sample, in the other realizations
    CORNERS = 4  # these two are of `causal.out_of_reach`
    EDGES = 5
    PLAN = 6


@dataclass
class Round:
    """What a stage wants simulated together: trials, each in every realization, then perturbations.

    The perturbations are around the first trial, or around the iterate if there is none. Rows that
    the budget does not cover wait in `unsent`, so that a larger budget takes up the same path.
    """

    trials: int
    realization: Indices  # of every row
    unsent: Matrix
    sent: Indices = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    purpose: int = Purpose.STEP.value
    lag: int = 0  # its perturbations are due so many rounds later


@dataclass
class Check:
    """A point that is simulated again in finer time steps."""

    point: EvaluatedPoint
    sent: Indices  # in each realization, or -1
    iteration: int
    closing: bool = False  # it was made for an answer under the present budget
    finished: bool = False
    crashed: bool = False  # too many of its simulations failed


@dataclass
class Planning:
    """Whose turn it is, in a stage that decides a plan too."""

    on_plans: bool = True
    first: int = 0  # a simulation of the iterate as the turn began
    until: int = 0  # the stage's simulations at which it is over
    # The best plan's, after each plan of this turn.
    scores: Vector = field(default_factory=lambda: np.empty(0))
    # Each search has ended by itself, and the other has changed nothing since.
    plans_done: bool = False
    controls_done: bool = False


@dataclass
class Stage:
    """One subproblem of the lexicographic method."""

    objective: int
    gamma: float | None
    parent: int | None  # the stage whose answer this one starts from
    floors: Vector
    scales: Vector
    origin: EvaluatedPoint | None = None
    iterate: EvaluatedPoint | None = None
    best: EvaluatedPoint | None = None
    phase: int = Phase.START.value
    # Why its search ended.
    stop_reason: int = field(default=StopReason.NOT_YET.value, metadata={"stored": "ending"})
    iterations: int = 0
    rounds: int = 0
    # It numbers the random streams.
    completed_rounds: int = field(default=0, metadata={"stored": "draws"})
    simulations: int = 0
    round: Round | None = None
    # A row for each round: iteration, simulations, violation, best, then the objectives.
    trace: Matrix | None = None
    method_state: Any = None  # of the type that the method names
    obstacle: Obstacle | None = None
    checks: list[Check] = field(default_factory=list)
    margins: Vector | None = None  # by how much the checks have tightened each constraint
    # Its points that could be an answer: a row of simulations for each, -1 where none was asked.
    points: Indices | None = None
    sample: Sample | None = None  # the realizations that it searches on, if not all
    corrections: int = 0  # rounds of those two purposes, under the present budget
    completions: int = 0
    forgone: float = 0.0  # the share of the best objective found that its answer lacks
    point: int | None = None  # its place on a front, from 1
    multipliers: Matrix | None = None  # as in `StageResult`
    gains: Matrix | None = None
    # Simulations of another run: all of them, and those that make a point, a row for each.
    inherited: Indices | None = None
    inherited_points: Indices | None = None
    planning: Planning | None = None

    @property
    def done(self) -> bool:
        return self.phase == Phase.DONE

    def remember(self, points: Indices) -> None:
        self.points = points if self.points is None else np.vstack([self.points, points])

    def note_prices(self, multipliers: Vector, gains: Vector) -> None:
        """Keep what a linear model says that the constraints and the bounds cost."""
        self.multipliers, self.gains = (
            new[None] if old is None else np.vstack([old, new])[-_PRICES_KEPT:]
            for old, new in ((self.multipliers, multipliers), (self.gains, gains))
        )


@dataclass
class State:
    stages: list[Stage]
    batch: Batch | None = None
    asked: int = 0  # simulations so far, the batch included
    # Earlier batches that have rows which are not yet told.
    late: list[Batch] = field(default_factory=list)
    # Simulations with wild results, and the largest sizes of all the others, as in `outliers`.
    set_aside: Indices = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    sizes: Vector | None = None

    @property
    def batches(self) -> list[Batch]:
        return [] if self.batch is None else [*self.late, self.batch]

"""The optimizer's state: plain data that refers to simulations by number.

It is a stored format: see `serialize` before you add or rename a field.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.nlp import EvaluatedPoint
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


@dataclass
class Check:
    """A point that is simulated again in finer time steps."""

    point: EvaluatedPoint
    sent: Indices  # in each realization
    iteration: int
    stop_reason: int  # why the stage ends if the point holds
    budget: int  # the stage's, if it was closing; else 0
    finished: bool = False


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
    verified: bool = False  # it has ended, and its answer has been chosen by its checks
    fell_back: bool = False  # and that is a far poorer point than its best
    point: int | None = None  # its place on a front, from 1
    starting: bool = False  # its round is a schedule to start from, and none of its method's
    multipliers: Matrix | None = None  # as in `StageResult`
    gains: Matrix | None = None
    # Simulations of another run: all of them, and those that make a point, a row for each.
    inherited: Indices | None = None
    inherited_points: Indices | None = None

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

"""The optimizer's state: plain data that refers to simulations by number.

The names of these fields are a stored format. Add fields with defaults; never rename one.
"""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.goal import Site
from hpcopt.optimize.hessian import Hessian
from hpcopt.optimize.problem import Batch


class Ending(IntEnum):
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
class Line:
    """A line search under way."""

    direction: Vector
    multipliers: Vector
    slope: float  # of the merit function along the direction
    cuts: int = 0  # trials rejected so far


@dataclass
class Secant:
    """What the next BFGS update needs from the last iterate."""

    step: Vector
    multipliers: Vector
    gradient: Vector  # of the Lagrangian


@dataclass
class StosagState:
    size: float  # of the perturbations
    shrink: float = 1.0  # lowers the ratio of that size to the last step's
    reach: float = 1.0  # the most that a step may change a control
    gradients: int = 0  # computed at this iterate since the Hessian was last set
    was_reset: bool = False
    hessian: Hessian | None = None
    weights: Vector | None = None  # of the constraints in the merit function
    line: Line | None = None
    secant: Secant | None = None


@dataclass
class Stage:
    """One subproblem of the lexicographic method."""

    objective: int
    gamma: float | None
    parent: int | None  # the stage whose answer this one starts from
    floors: Vector
    scales: Vector
    origin: Site | None = None
    iterate: Site | None = None
    best: Site | None = None
    ending: int = Ending.NOT_YET.value
    iterations: int = 0
    rounds: int = 0
    draws: int = 0  # rounds completed, which numbers the random streams
    simulations: int = 0
    round: Round | None = None
    # A row for each round: iteration, simulations, violation, best, then the objectives.
    trace: Matrix | None = None
    stosag: StosagState | None = None


@dataclass
class State:
    stages: list[Stage]
    batch: Batch | None = None
    asked: int = 0  # simulations so far, the batch included

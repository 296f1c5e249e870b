"""The optimizer's state: plain data that refers to simulations by number.

The names of these fields are a stored format. Add fields with defaults; never rename one.
"""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize.goal import Site
from hpcopt.optimize.hessian import Hessian
from hpcopt.optimize.problem import Batch, Obstacle
from hpcopt.optimize.regression import Prior
from hpcopt.optimize.well_prior import WellPrior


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
class Recall:
    """A black box's gradients, kept to take further steps before new ones are paid for."""

    slopes: Matrix  # the objective's, then the constraints'
    hessian: Hessian
    uses: int = 0
    gain: float = 0.0  # in merit, since they were new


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
    recall: Recall | None = None


@dataclass
class Forecast:
    """What the linear model expects of the trials under way."""

    kinds: Indices  # usual, safe or bold
    objective: Vector  # (trials,) the change in the objective to minimize
    constraints: Matrix  # (trials, constraints) the change in each
    steps: Matrix | None = None  # (trials, n) in the variables of the step's space
    # (2, trials and perturbations, m) the change in the outputs, by the well and field models.
    outputs: Matrix | None = None


@dataclass
class EdgeSearch:
    """A search under way for controls that are out of reach."""

    phase: int
    groups: Mask  # (groups, n) the controls that are lowered together
    without_effect: Vector  # the lowest controls known to do what the iterate's do
    with_effect: Vector
    ending: int  # why the stage ends if nothing is found


@dataclass
class CausalState:
    agility: Vector  # a factor on the radius for each control
    multipliers: Vector
    weights: Vector  # of the constraints in the merit function
    errors: Vector  # of each constraint's forecast, for a step of unit length
    radius: float = 0.3  # how far a control of typical gradient moves in a step
    caution: float = 1.5  # the safe trial keeps so many errors clear of each constraint
    repairs: int = 0  # in an ensemble, the safe trials still allowed before the next usual one
    idle: int = 0  # iterations in a row whose steps were too short to matter
    # The memory: rows of (simulation, the simulation that it is differenced against).
    pairs: Indices = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    priors: list[Prior] = field(default_factory=list)
    probing: bool = False  # nothing is known near the iterate, so the next round stays there
    retreated: bool = False  # a stage tries that once
    step: Vector | None = None  # the last one taken
    forecast: Forecast | None = None
    feasible: bool = False  # whether `scores` are of feasible points, or are violations, negated
    scores: Vector = field(default_factory=lambda: np.empty(0))  # the best point's, by iteration
    gains: Vector = field(default_factory=lambda: np.empty(0))  # in merit, by iteration
    well_prior: WellPrior | None = None
    # For the Lagrangian and for the constraints, the terms of the weight on the field's regression.
    record: Matrix = field(default_factory=lambda: np.zeros((2, 2)))
    doubt: float = 0.0  # the further perturbations that failed forecasts have called for
    suspects: Mask | None = None  # controls that seem to be out of reach
    search: EdgeSearch | None = None
    searches: int = 0  # for edges, so far; the most if one found nothing
    ranges: Vector | None = None  # the share of each control's range that is within reach


@dataclass
class Check:
    """A point that is simulated again in finer time steps."""

    site: Site
    sent: Indices  # in each realization
    iteration: int
    ending: int  # why the stage ends if the point holds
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
    causal: CausalState | None = None
    obstacle: Obstacle | None = None
    checks: list[Check] = field(default_factory=list)
    margins: Vector | None = None  # by how much the checks have tightened each constraint
    verified: bool = False  # it has ended, and its answer has been chosen by its checks


@dataclass
class State:
    stages: list[Stage]
    batch: Batch | None = None
    asked: int = 0  # simulations so far, the batch included

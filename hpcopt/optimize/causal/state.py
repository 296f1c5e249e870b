"""What `causal` keeps between rounds."""

from dataclasses import dataclass, field

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.field_model.regression import Prior
from hpcopt.optimize.causal.well_model.prior import WellPrior


def _empty() -> Vector:
    return np.empty(0)


@dataclass
class Opinions:
    """What the well model and the totals' own expect of the trials."""

    rows: Indices  # of the outputs
    worth: Vector  # of a unit of each
    changes: Matrix  # (trials, 2, rows)


@dataclass
class Prediction:
    """What the local model expects of the trials under way, with a row for each."""

    factors: Vector  # on the radius
    is_clear: Mask  # it keeps a clearance from the limits, and so gives up some gain
    steps: Matrix
    objectives: Matrix  # the change in each
    constraints: Matrix
    opinions: Opinions | None = None


@dataclass
class Failure:
    """A step that lost merit."""

    step: Vector
    loss: float  # against its promise, and fading


@dataclass
class EdgeSearch:
    """A search under way for controls that are out of reach."""

    phase: int
    groups: Mask  # (groups, n) the controls that are lowered together
    without_effect: Vector  # the lowest controls known to do what the iterate's do
    with_effect: Vector
    stop_reason: int  # why the stage ends if nothing is found


@dataclass
class CausalState:
    # The RMS of the usual step, and the inverse of the price on length that gives about that.
    radius: float = constants.FIRST_RADIUS
    softness: float = 1.0
    failures: list[Failure] = field(default_factory=list)
    prediction: Prediction | None = None
    # Of each constraint: the merit's two terms, and what a step of unit RMS misses it by.
    multipliers: Vector = field(default_factory=_empty)
    penalties: Vector = field(default_factory=_empty)
    errors: Vector = field(default_factory=_empty)

    # The memory: rows of (simulation, the simulation that it is differenced against).
    pairs: Indices = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    field_priors: list[Prior] = field(default_factory=list, metadata={"stored": "priors"})
    well_prior: WellPrior | None = None
    # The numerator and the denominator of the totals' share in the model.
    mixing: Vector = field(default_factory=lambda: np.zeros(2))
    probing: bool = False  # nothing is known near the iterate, so the next round stays there

    # By iteration: the best point's objective, or its violation negated while none is `feasible`.
    best_values: Vector = field(default_factory=_empty, metadata={"stored": "scores"})
    feasible: bool = False
    # Iterations in a row whose steps were too short to matter.
    short_steps: int = field(default=0, metadata={"stored": "idle"})

    tried_corners: bool = field(default=False, metadata={"stored": "retreated"})
    suspects: Mask | None = None  # controls that seem to be out of reach
    edge_search: EdgeSearch | None = None
    edge_searches: int = 0  # so far; the most allowed if one found nothing
    ranges: Vector | None = None  # the share of each control's range that is within reach

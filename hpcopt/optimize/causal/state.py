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
class Prediction:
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
    stop_reason: int  # why the stage ends if nothing is found


@dataclass
class CausalState:
    # A factor on the radius for each variable (Eq. 19).
    step_scale: Vector = field(metadata={"stored": "agility"})
    multipliers: Vector
    # The constraints' weights in the l1 merit function.
    penalties: Vector = field(metadata={"stored": "weights"})
    # The error of each constraint's prediction, for a step of unit length (Eq. 15).
    prediction_rms: Vector = field(metadata={"stored": "errors"})
    # How far a variable of typical gradient moves in a step.
    radius: float = constants.FIRST_RADIUS[False]
    # The safe trial keeps so many of those errors clear of each constraint.
    backoff: float = field(default=constants.FIRST_BACKOFF, metadata={"stored": "caution"})
    # In an ensemble, the safe trials still allowed before the next usual one.
    safe_trials_left: int = field(default=0, metadata={"stored": "repairs"})
    # Iterations in a row whose steps were too short to matter.
    short_steps: int = field(default=0, metadata={"stored": "idle"})
    last_step: Vector | None = field(default=None, metadata={"stored": "step"})
    prediction: Prediction | None = field(default=None, metadata={"stored": "forecast"})

    # The memory: rows of (simulation, the simulation that it is differenced against).
    pairs: Indices = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    field_priors: list[Prior] = field(default_factory=list, metadata={"stored": "priors"})
    well_prior: WellPrior | None = None
    # The two sums of Eq. 12, for the Lagrangian and for the constraints.
    mixing_sums: Matrix = field(default_factory=lambda: np.zeros((2, 2)))
    extra_perturbations: float = 0.0  # that poor predictions have called for
    probing: bool = False  # nothing is known near the iterate, so the next round stays there

    # By iteration: the best point's objective, or its violation negated while none is `feasible`.
    best_values: Vector = field(default_factory=_empty, metadata={"stored": "scores"})
    feasible: bool = False
    merit_decreases: Vector = field(default_factory=_empty, metadata={"stored": "gains"})

    tried_restoration: bool = field(default=False, metadata={"stored": "retreated"})
    suspects: Mask | None = None  # controls that seem to be out of reach
    edge_search: EdgeSearch | None = None
    edge_searches: int = 0  # so far; the most allowed if one found nothing
    ranges: Vector | None = None  # the share of each control's range that is within reach

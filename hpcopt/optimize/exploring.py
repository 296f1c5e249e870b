"""The perturbations of `causal`: how many, how large, and of which controls."""

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize import perturbations
from hpcopt.optimize.goal import Goal
from hpcopt.optimize.linearization import Linearization
from hpcopt.optimize.rounds import Peers
from hpcopt.optimize.settings import PAPER_PERTURBATIONS, causal_trials
from hpcopt.optimize.state import CausalState, Ending
from hpcopt.optimize.step_space import RateSpace
from hpcopt.optimize.trials import focus
from hpcopt.optimize.wells import Observed, are_reported

PERTURBATION_SIZE = 0.06
CORRELATION_LENGTH = 2.0
# In rates: the size for one realization and for an ensemble, and the steps of correlation.
_RATE_SIZES = (0.06, 0.2)
_RATE_CORRELATIONS = (3.0, 8.0)
# A control with a narrow range is perturbed by up to so many times more of it.
_MOST_BOOST = 4.0


def count(goal: Goal, own: CausalState, peers: Peers, in_rates: bool) -> int:
    """Stages that run side by side learn from each other, so they divide the perturbations."""
    usual = goal.settings.perturbation_count(goal.realizations)
    running = sum(peer.ending == Ending.NOT_YET for peer in peers.stages)
    trials = causal_trials(goal.realizations) * goal.realizations
    least = max(-(-max(PAPER_PERTURBATIONS, goal.realizations) // running), 3)
    share = min(usual, max((usual + trials) // running - trials, least))
    if not in_rates or goal.settings.perturbations is not None:
        return share
    first = 2 if goal.realizations == 1 and not len(own.pairs) else 1
    return min(share, max(int(own.doubt) + first, goal.realizations))


def in_controls(
    goal: Goal,
    own: CausalState,
    local: Linearization | None,
    centre: Vector,
    count: int,
    random: np.random.Generator,
) -> Matrix:
    """Perturbations shrink as the steps do, but stay well above the size lost in the noise."""
    settings, spread, noise = goal.settings, np.ones(len(centre)), 0.0
    if local is not None and local.clarity is not None:
        spread = focus(centre, local.model.reduced(own.multipliers))
        noise = float(local.clarity @ spread**2) ** -0.5
    usual = min(settings.perturbation_size or PERTURBATION_SIZE, own.radius)
    size = max(usual, 4 * noise, settings.min_perturbation_size)
    size = min(size, settings.perturbation_size or 3 * PERTURBATION_SIZE)
    if own.ranges is not None:
        spread = spread * own.ranges
    offsets = size * spread * _directions(goal, count, CORRELATION_LENGTH, random)
    return perturbations.into_box(centre, offsets)


def in_rates(
    goal: Goal,
    own: CausalState,
    local: Linearization,
    steps: Matrix,
    centre: Vector,
    seen: Indices,
    count: int,
    random: np.random.Generator,
) -> Matrix:
    """Perturbations of the rates around the first trial's step, whose controls are `centre`.

    Notes what each regression expects of the round. `seen` are the remembered simulations.
    """
    step = steps[0] if len(steps) else np.zeros(len(centre))
    space, settings, ensemble = local.space, goal.settings, goal.realizations > 2
    assert isinstance(space, RateSpace)
    usual = settings.perturbation_size or _RATE_SIZES[ensemble]
    sizes = focus(centre, local.model.reduced(own.multipliers) * space.sign)
    sizes *= max(min(usual, max(own.radius, usual / 3)), settings.min_perturbation_size)
    if settings.perturbation_size is None:
        group = goal.problem.control_group
        widest = max(np.median(space.scale[group == each]) for each in np.unique(group))
        sizes *= np.minimum(widest / space.scale, _MOST_BOOST)
    offsets = sizes * _directions(goal, count, _RATE_CORRELATIONS[ensemble], random)
    # An offset that would make a rate negative is turned round, but a stopped well may stay so.
    below, stopped = step + offsets < space.low, space.stops(step)
    offsets = np.where(below, -offsets * ~stopped, offsets)
    # A control's change has no effect beyond where its well stops: that part is `extra`.
    offsets = np.maximum(step + offsets, space.low) - step
    extra = np.array([space.controls(step + each) for each in offsets]) - space.controls(step)
    extra -= (changes := offsets @ space.slopes.T)
    level = np.clip(centre - space.stopping * stopped, 0.0, 1.0)
    changes = perturbations.into_box(level, changes) - level
    controls = np.clip(centre + changes + extra, 0.0, 1.0)
    if ((opened := _open_wells(goal, seen, controls[0])) != controls[0]).any():
        controls[0], changes[0] = opened, np.nan
    if local.rivals is not None and own.forecast is not None:
        changes = np.vstack([steps @ space.slopes.T, changes])
        own.forecast.outputs = np.array([changes @ each.T for each in local.rivals])
    return controls


def _open_wells(goal: Goal, known: Indices, controls: Vector) -> Vector:
    """The controls, with half the pressure range taken off wells and steps that have never flowed.

    Nothing else would show how far below its control the reservoir's pressure lies there.
    """
    wells = goal.problem.wells
    assert wells is not None
    known = known[are_reported(wells, goal.history, known)]
    stopped = Observed.of(wells, goal.history, known).stopped.all(axis=0)
    on_pressure = ~wells.on_rate
    unseen = stopped | ~on_pressure
    unseen = (unseen.all(axis=1, keepdims=True) | unseen.all(axis=0)) & on_pressure
    places = wells.control[unseen & (wells.control >= 0)]
    opened, lowest = controls.copy(), goal.history.controls[known].min(axis=0)[places]
    opened[places] = np.where(
        lowest > 0.05, lowest / 2, np.where(lowest > 0, 0.0, controls[places])
    )
    return opened


def _directions(goal: Goal, count: int, length: float, random: np.random.Generator) -> Matrix:
    chosen = goal.settings.correlation_length
    return perturbations.directions(
        goal.problem, count, length if chosen is None else chosen, random
    )

"""The perturbations of `causal`: how many, how large, and of which controls (Eq. 20)."""

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize import perturbations
from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.local_model import LocalModel
from hpcopt.optimize.causal.state import CausalState
from hpcopt.optimize.causal.step_space import RateSpace
from hpcopt.optimize.causal.trial_steps import held_at_bound, trials_per_round
from hpcopt.optimize.causal.well_model.observations import Observed, are_reported
from hpcopt.optimize.nlp import StageProblem
from hpcopt.optimize.rounds import Peers
from hpcopt.optimize.settings import PAPER_PERTURBATIONS
from hpcopt.optimize.state import StopReason


def count(nlp: StageProblem, state: CausalState, peers: Peers, in_rates: bool) -> int:
    """Stages that run side by side learn from each other, so they divide the perturbations."""
    usual = nlp.settings.perturbation_count(nlp.realizations)
    running = sum(peer.stop_reason == StopReason.NOT_YET for peer in peers.stages)
    trials = trials_per_round(nlp.realizations) * nlp.realizations
    least = max(-(-max(PAPER_PERTURBATIONS, nlp.realizations) // running), constants.LEAST_SHARE)
    share = min(usual, max((usual + trials) // running - trials, least))
    if not in_rates or nlp.settings.perturbations is not None:
        return share
    first = constants.FIRST_PERTURBATIONS if nlp.realizations == 1 and not len(state.pairs) else 1
    return min(share, max(int(state.extra_perturbations) + first, nlp.realizations))


def in_controls(
    nlp: StageProblem,
    state: CausalState,
    local: LocalModel | None,
    centre: Vector,
    count: int,
    random: np.random.Generator,
) -> Matrix:
    """Perturbations shrink as the steps do, but stay well above the size lost in the noise."""
    settings, spread, noise = nlp.settings, np.ones(len(centre)), 0.0
    if local is not None and local.signal_to_noise is not None:
        spread = _perturbation_scale(centre, local.model.lagrangian_gradient(state.multipliers))
        noise = float(local.signal_to_noise @ spread**2) ** -0.5
    usual = min(settings.perturbation_size or constants.PERTURBATION_SIZE, state.radius)
    size = max(usual, constants.ABOVE_NOISE * noise, settings.min_perturbation_size)
    size = min(size, settings.perturbation_size or constants.MOST_PERTURBATION_SIZE)
    if state.ranges is not None:
        spread = spread * state.ranges
    offsets = size * spread * _directions(nlp, count, constants.CORRELATION_LENGTH, random)
    return perturbations.into_box(centre, offsets)


def in_rates(
    nlp: StageProblem,
    state: CausalState,
    local: LocalModel,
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
    space = local.space
    settings = nlp.settings
    ensemble = nlp.realizations >= constants.ENSEMBLE_FROM
    assert isinstance(space, RateSpace)
    usual = settings.perturbation_size or constants.RATE_PERTURBATION_SIZES[ensemble]
    sizes = _perturbation_scale(
        centre, local.model.lagrangian_gradient(state.multipliers) * space.sign
    )
    sizes *= max(
        min(usual, max(state.radius, usual / constants.MOST_SHRINKING)),
        settings.min_perturbation_size,
    )
    if settings.perturbation_size is None:
        group = nlp.problem.control_group
        widest = max(np.median(space.scale[group == each]) for each in np.unique(group))
        sizes *= np.minimum(widest / space.scale, constants.MOST_BOOST)
    offsets = sizes * _directions(nlp, count, constants.RATE_CORRELATION_LENGTHS[ensemble], random)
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
    if nlp.problem.blocks is not None:
        controls = perturbations.held(nlp.problem, controls)
        changes = controls - centre
    if ((opened := _open_wells(nlp, seen, controls[0])) != controls[0]).any():
        controls[0], changes[0] = opened, np.nan
    if local.jacobians is not None and state.prediction is not None:
        changes = np.vstack([steps @ space.slopes.T, changes])
        state.prediction.outputs = np.array([changes @ each.T for each in local.jacobians])
    return controls


def _open_wells(nlp: StageProblem, known: Indices, controls: Vector) -> Vector:
    """The controls, with half the pressure range taken off wells and steps that have never flowed.

    Nothing else would show how far below its control the reservoir's pressure lies there.
    """
    wells = nlp.problem.wells
    assert wells is not None
    known = known[are_reported(wells, nlp.history, known)]
    stopped = Observed.of(wells, nlp.history, known).stopped.all(axis=0)
    on_pressure = ~wells.on_rate
    unseen = stopped | ~on_pressure
    unseen = (unseen.all(axis=1, keepdims=True) | unseen.all(axis=0)) & on_pressure
    places = wells.control[unseen & (wells.control >= 0)]
    opened, lowest = controls.copy(), nlp.history.controls[known].min(axis=0)[places]
    opened[places] = np.where(
        lowest > constants.NEARLY_OPEN, lowest / 2, np.where(lowest > 0, 0.0, controls[places])
    )
    return opened


def _directions(
    nlp: StageProblem, count: int, length: float, random: np.random.Generator
) -> Matrix:
    chosen = nlp.settings.correlation_length
    return perturbations.directions(
        nlp.problem, count, length if chosen is None else chosen, random
    )


def _perturbation_scale(centre: Vector, lagrangian_gradient: Vector) -> Vector:
    """A factor on each control's perturbation: small where its gradient holds it at a bound.

    That spends the simulations on the controls whose place is still in doubt.
    """
    typical = np.median(np.abs(lagrangian_gradient)) or np.abs(lagrangian_gradient).max() or 1.0
    return np.maximum(
        1 / (1 + constants.HELD_DAMPING * held_at_bound(centre, lagrangian_gradient) / typical),
        constants.MOST_DAMPING,
    )

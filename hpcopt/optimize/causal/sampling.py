"""The perturbations of `causal`: how many, how large, and of which variables."""

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize import perturbations
from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.control_model import ControlModel
from hpcopt.optimize.causal.state import CausalState
from hpcopt.optimize.causal.subproblem import Step, Subproblem
from hpcopt.optimize.causal.well_model.observations import Observed, are_reported
from hpcopt.optimize.nlp import StageProblem
from hpcopt.optimize.rounds import Peers
from hpcopt.optimize.settings import PAPER_PERTURBATIONS
from hpcopt.optimize.sqp.linear_constraints import project_step
from hpcopt.optimize.state import Stage


def count(nlp: StageProblem, stage: Stage, peers: Peers, in_rates: bool) -> int:
    """Stages that run side by side learn from each other, so they divide the perturbations."""
    members = len(nlp.members)
    usual, running = nlp.settings.perturbation_count(members), sum(not s.done for s in peers.stages)
    least = max(-(-max(PAPER_PERTURBATIONS, members) // running), constants.LEAST_SHARE)
    share = min(usual, max(usual // running, least))
    if not in_rates or nlp.settings.perturbations is not None:
        return share
    wanted = 1 + stage.iterations // constants.MORE_EVERY
    if stage.parent is None and not stage.iterations:
        wanted = constants.FIRST_PERTURBATIONS
    return min(share, max(wanted, members))


def late(nlp: StageProblem, stage: Stage, peers: Peers) -> int:
    """The perturbations that a round does not wait for, in place of its usual ones.

    The first rounds need theirs at once. Later the iterate moves little, and they keep their worth.
    """
    if stage.iterations < constants.PROMPT_ROUNDS:
        return 0
    return nlp.settings.late_perturbations // sum(not each.done for each in peers.stages)


def within(nlp: StageProblem, count: int, trials: int, lag: int, room: float) -> int:
    """So many of `count` as the budget allows. They are of use only if a trial can still follow."""
    members = len(nlp.members)
    left = room - trials * members * (1 + lag)
    if left >= members and not nlp.settings.is_wide(members):
        left -= members
    return int(np.clip(left, not trials, count))


def _offsets(
    nlp: StageProblem,
    state: CausalState,
    count: int,
    random: np.random.Generator,
    least: float = 0.0,
) -> Matrix:
    """For each control. They shrink as the steps do."""
    settings, of_ensemble = nlp.settings, len(nlp.members) > 2
    usual = settings.perturbation_size or constants.PERTURBATION_SIZES[of_ensemble]
    size = max(min(usual, constants.PER_RADIUS * state.radius), usual / constants.MOST_SHRINKING)
    size = max(
        size, settings.min_perturbation_size, min(least, settings.perturbation_size or 3 * usual)
    )
    length = settings.correlation_length
    length = constants.CORRELATION_LENGTHS[of_ensemble] if length is None else length
    return size * perturbations.directions(nlp.problem, count, length, random)


def blind(
    nlp: StageProblem, state: CausalState, x: Vector, count: int, random: np.random.Generator
) -> Matrix:
    """Around x, when there is no model yet."""
    ranges = 1.0 if state.ranges is None else state.ranges
    return perturbations.into_box(x, ranges * _offsets(nlp, state, count, random))


def around(
    problem: Subproblem, state: CausalState, step: Step, count: int, random: np.random.Generator
) -> Matrix:
    """Around a step, and less where the gradient holds a variable at a bound.

    That spends the simulations on the variables whose place is still in doubt.
    """
    model, variables = problem.model, problem.model.variables
    own, centre = variables.of_control, model.at(step.direction).x
    gradient = problem.lagrangian_gradient(step) / problem.stiffness
    up = np.sign(variables.slope)
    at_end = up * np.where(centre > 1 - 1e-3, 1.0, -1.0 * (centre < 1e-3))
    at_end = np.where((step.direction - variables.low)[own] < 1e-3, -1.0, at_end)
    typical = np.median(np.abs(gradient)) or np.abs(gradient).max() or 1.0
    spread = 1 / (1 + constants.HELD_DAMPING * np.maximum(at_end * gradient[own], 0.0) / typical)
    least = 0.0
    if isinstance(model, ControlModel):
        least = constants.ABOVE_NOISE * float(model.signal @ spread**2) ** -0.5
    offsets = spread * _offsets(problem.nlp, state, count, random, least)
    # One that would leave the bounds or make a rate negative is turned round.
    outside = np.abs(centre + offsets * variables.slope - 0.5) > 0.5
    outside |= step.direction[own] + offsets < variables.low[own]
    moved = np.tile(step.direction, (count, 1))
    moved[:, own] += np.where(outside, -offsets, offsets)
    found = [model.controls(each) for each in np.maximum(moved, variables.low)]
    return np.clip(np.reshape(found, offsets.shape), 0.0, 1.0)


def wide_open(nlp: StageProblem, x: Vector) -> Matrix:
    """Group control: the producers wide open under the caps, at three levels of injection."""
    wells = nlp.problem.wells
    assert wells is not None
    free, found = wells.control >= 0, np.tile(x, (3, 1))
    for point, share in zip(found, (0.0, 0.5, 1.0), strict=True):
        opening = np.where(wells.group == 0, 1.0, share)[:, None]
        rises = wells.on_rate | wells.mirrored[:, None]
        point[wells.control[free]] = np.where(rises, opening, 1 - opening)[free]
    return np.unique([project_step(nlp.problem.linear, x, point) for point in found], axis=0)


def is_wide_open(nlp: StageProblem, x: Vector) -> bool:
    return bool((np.abs(wide_open(nlp, x) - x).max(axis=1) < 1e-9).any())


def open_wells(nlp: StageProblem, known: Indices, controls: Vector) -> Vector:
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
        lowest > 0.05, lowest / 2, np.where(lowest > 0, 0.0, controls[places])
    )
    return opened

"""Line-search SQP on StoSAG gradients (Nguyen et al. 2023, Algorithm 3).

Rounds of perturbations, which give a direction, alternate with rounds of trials along it.
"""

import numpy as np

from hpcopt.arrays import Mask, Matrix, Vector
from hpcopt.optimize import linear, perturbations, rounds
from hpcopt.optimize.backtracking import acceptable, step_size
from hpcopt.optimize.goal import Functions, Goal, Site
from hpcopt.optimize.gradients import Differences, simplex_gradients
from hpcopt.optimize.hessian import Hessian, damped_bfgs
from hpcopt.optimize.qp import Subproblem, solve_step
from hpcopt.optimize.state import Ending, Line, Round, Secant, Stage, StosagState

PERTURBATION_SIZE = 0.01
CORRELATION_LENGTH = 5.0
# The root mean square of the first step, which sets the objective's scale.
_FIRST_STEP = 0.05
# Perturbations are at most this share of the last step.
_SIZE_PER_STEP = 0.3
# The merit function prices a violation at this multiple of its multiplier.
_SAFETY = 1.5
# Gradients from too few perturbations differ mostly by chance, so what BFGS makes of them is held
# within these multiples of the Hessian's diagonal.
_CURVATURES = (0.7, 2.0)


def _spans(goal: Goal) -> bool:
    """Whether there are perturbations enough to give whole gradients, not just projections."""
    return goal.settings.perturbation_count(goal.realizations) >= len(goal.problem.start)


def _largest_size(goal: Goal) -> float:
    return goal.settings.perturbation_size or PERTURBATION_SIZE


def _own(goal: Goal, stage: Stage) -> tuple[StosagState, Site]:
    if stage.stosag is None:
        stage.stosag = StosagState(_largest_size(goal))
    assert stage.iterate is not None
    return stage.stosag, stage.iterate


def propose(goal: Goal, stage: Stage, peers: list[Stage], random: np.random.Generator) -> Round:
    """The next trials of the line search if one is under way, else perturbations."""
    (own, here), settings = _own(goal, stage), goal.settings
    x = goal.controls(here)
    if own.line is not None:
        cuts = range(own.line.cuts, settings.max_cuts + 1)[: settings.concurrent_trials]
        steps = [step_size(settings, cut) * own.line.direction for cut in cuts]
        trials = [linear.advance(goal.problem.linear, x, step) for step in steps]
        return rounds.of_trials(goal, np.array(trials))
    count = settings.perturbation_count(goal.realizations)
    length = settings.correlation_length
    length = CORRELATION_LENGTH if length is None else length
    offsets = own.size * perturbations.directions(goal.problem, count, length, random)
    realization = perturbations.pair(goal.pairing(here), count, random)
    return rounds.with_perturbations(None, perturbations.into_box(x, offsets), realization)


def winner(goal: Goal, stage: Stage, arrived: Mask) -> int | None:
    """The first acceptable trial of those that have arrived. No later one can matter."""
    own, here = stage.stosag, stage.iterate
    if own is None or own.line is None:
        return None
    assert stage.round is not None and here is not None and own.weights is not None
    for place, simulations in enumerate(rounds.trial_simulations(goal, stage.round)):
        trial = goal.site(simulations) if arrived[place] else None
        if trial and acceptable(goal, here, trial, own.line, own.weights, own.line.cuts + place):
            return place
    return None


def update(goal: Goal, stage: Stage) -> Ending:
    """Take in a finished round."""
    own, _ = _own(goal, stage)
    assert stage.round is not None
    if own.line is None:
        own.line = _find_direction(goal, stage)
        return Ending.NOT_YET if own.line else _try_again(goal, own)
    place = winner(goal, stage, np.ones(stage.round.trials, dtype=bool))
    if place is not None:
        trial = goal.site(rounds.trial_simulations(goal, stage.round)[place])
        assert trial is not None
        return _accept(goal, stage, trial, own.line.cuts + place)
    own.line.cuts += stage.round.trials
    if own.line.cuts <= goal.settings.max_cuts:
        return Ending.NOT_YET
    shortest = step_size(goal.settings, goal.settings.max_cuts) * np.abs(own.line.direction).max()
    own.reach = max(4 * float(shortest), 10 * goal.settings.min_perturbation_size)
    return _try_again(goal, own)


def _find_direction(goal: Goal, stage: Stage) -> Line | None:
    """Steps 4 to 6: gradients, the Hessian's update, the QP and its multipliers."""
    own, here = _own(goal, stage)
    assert stage.round is not None
    pairs = rounds.paired(goal, rounds.finished_perturbations(goal, stage.round), here)
    if not len(pairs):
        return None
    functions = goal.functions(here)
    slopes = simplex_gradients(Differences.between(goal.history, pairs), functions)
    gradient, jacobian = -slopes[goal.objective], slopes[len(goal.floors) :]
    x = goal.controls(here)
    hessian, values, spanned = _hessian(own, x, gradient, jacobian), functions.values, _spans(goal)
    if not spanned:
        hessian = hessian.clipped(*_CURVATURES)
        values = values - _margins(values, jacobian, own.size * np.sqrt(len(x)))
    own.hessian = hessian
    step = solve_step(
        Subproblem(
            x,
            gradient,
            hessian,
            jacobian,
            values,
            goal.problem.linear,
            own.reach,
            penalty=1e3 if spanned else 3.0,
            accuracy=1e-7 if spanned else 1e-3,
        )
    )
    multipliers = np.bincount(functions.constraint, step.multipliers).astype(float)
    weights = _SAFETY * multipliers
    if own.weights is not None:
        weights = np.maximum(weights, (weights + own.weights) / 2)
    own.weights = weights
    own.secant = Secant(np.zeros(len(x)), multipliers, _lagrangian(gradient, jacobian, multipliers))
    slope = gradient @ step.direction + weights @ _relief(functions, jacobian @ step.direction)
    return Line(step.direction, multipliers, float(slope)) if slope < 0 else None


def _margins(values: Vector, jacobian: Matrix, most: float) -> Vector:
    """Aim as far inside each constraint as the iterate is outside any, up to a distance `most`."""
    norms = np.linalg.norm(jacobian, axis=1)
    outside = (-values / np.where(norms > 0, norms, np.inf)).max(initial=0.0)
    return norms * min(outside, most)


def _relief(functions: Functions, change: Vector) -> Vector:
    """How a step changes each constraint's violation, to first order (in place of Eq. 27)."""
    count = functions.constraint.max(initial=-1) + 1
    after = np.zeros(count)
    np.maximum.at(after, functions.constraint, -functions.values - change)
    return after - np.maximum(-functions.values[:count], 0.0)


def _lagrangian(gradient: Vector, jacobian: Matrix, multipliers: Vector) -> Vector:
    active = np.flatnonzero(multipliers)
    return gradient - multipliers[active] @ jacobian[active]


def _hessian(own: StosagState, x: Vector, gradient: Vector, jacobian: Matrix) -> Hessian:
    """The damped BFGS update, or a multiple of the identity that gives a sensible first step."""
    if own.hessian is None:
        blocked = ((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0))
        steepness = np.linalg.norm(gradient[~blocked]) or np.linalg.norm(gradient) or 1.0
        length = min(_FIRST_STEP, own.reach) * np.sqrt(len(x))
        return Hessian.diagonal(np.full(len(x), steepness / length))
    if own.secant is None or not own.secant.step.any():
        return own.hessian
    change = _lagrangian(gradient, jacobian, own.secant.multipliers) - own.secant.gradient
    return damped_bfgs(own.hessian, own.secant.step, change)


def _resize(goal: Goal, own: StosagState, size: float) -> None:
    if _spans(goal):
        own.size = min(max(size, goal.settings.min_perturbation_size), _largest_size(goal))


def _try_again(goal: Goal, own: StosagState) -> Ending:
    """Steps 7 and 8: new gradients, then a new Hessian, then the end."""
    own.line, own.gradients = None, own.gradients + 1
    own.shrink /= 4
    _resize(goal, own, min(own.size / 4, own.reach * _SIZE_PER_STEP))
    if own.gradients < goal.settings.max_gradients:
        return Ending.NOT_YET
    if own.was_reset:
        return Ending.NO_DESCENT
    own.hessian, own.weights, own.gradients, own.was_reset = None, None, 0, True
    return Ending.NOT_YET


def _accept(goal: Goal, stage: Stage, trial: Site, cuts: int) -> Ending:
    """Steps 9 and 10: move, and test for convergence."""
    (own, here), settings = _own(goal, stage), goal.settings
    assert own.secant is not None and own.hessian is not None
    stage.iterate, stage.iterations = trial.against(here), stage.iterations + 1
    step = own.secant.step = goal.controls(trial) - goal.controls(here)
    own.line, own.gradients, own.was_reset = None, 0, False
    own.reach = min(1.0, max(own.reach, 4 * float(np.abs(step).max())))
    if not _spans(goal):
        own.hessian = own.hessian.scaled(1.3**cuts if cuts else 0.8)
    elif cuts > 1:
        own.shrink /= 2
    length = float(np.linalg.norm(step))
    _resize(goal, own, _SIZE_PER_STEP * own.shrink * length / np.sqrt(len(step)))
    before, after = goal.values(here), goal.values(stage.iterate, here)
    old, new = before.objectives[goal.objective], after.objectives[goal.objective]
    settled = abs(new - old) <= settings.objective_tolerance * abs(old)
    restoring = not goal.feasible(after) and after.violation < 0.99 * before.violation
    if settled and length <= settings.control_tolerance and not restoring:
        return Ending.CONVERGED
    return Ending.NOT_YET

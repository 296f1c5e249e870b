"""Line-search SQP on StoSAG gradients (Nguyen et al. 2023, Algorithm 3).

Rounds of perturbations, which give a direction, alternate with rounds of trials along it.
"""

import numpy as np

from hpcopt.arrays import Mask, Vector
from hpcopt.optimize import linear, perturbations, rounds
from hpcopt.optimize.backtracking import acceptable, merit, step_size
from hpcopt.optimize.direction import find_line, next_hessian, spans
from hpcopt.optimize.goal import Goal, Site, Values
from hpcopt.optimize.gradients import Differences, LinearModel, carry_along, simplex_gradients
from hpcopt.optimize.hessian import damped_bfgs
from hpcopt.optimize.state import Ending, Line, Recall, Round, Secant, Stage, StosagState

PERTURBATION_SIZE = 0.01
CORRELATION_LENGTH = 5.0
# Perturbations that span the controls are at most this share of the last step.
_SIZE_PER_STEP = 0.3
# Gradients that cost so many evaluations are worth remembering, for at most so many more steps.
_DEAR, _MOST_REUSES = 6, 3


def _largest_size(goal: Goal) -> float:
    return goal.settings.perturbation_size or PERTURBATION_SIZE


def _own(goal: Goal, stage: Stage) -> tuple[StosagState, Site]:
    if stage.stosag is None:
        stage.stosag = StosagState(_largest_size(goal))
    assert stage.iterate is not None
    return stage.stosag, stage.iterate


def propose(goal: Goal, stage: Stage, peers: rounds.Peers, random: np.random.Generator) -> Round:
    """The next trials of the line search if one is under way, else perturbations."""
    (own, here), settings = _own(goal, stage), goal.settings
    x = goal.controls(here)
    if own.line is not None:
        cuts = range(own.line.cuts, settings.max_cuts + 1)[: settings.concurrent_trials]
        targets = [x + step_size(settings, cut) * own.line.direction for cut in cuts]
        trials = np.array([linear.advance(goal.problem.linear, x, each) for each in targets])
        return rounds.lay_out(goal, trials, trials[:0], np.arange(0))
    count = settings.perturbation_count(goal.realizations)
    length = settings.correlation_length
    length = CORRELATION_LENGTH if length is None else length
    offsets = own.size * perturbations.directions(goal.problem, count, length, random)
    realization = perturbations.pair(goal.pairing(here), count, random)
    return rounds.lay_out(goal, offsets[:0], perturbations.into_box(x, offsets), realization)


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
    if own.line is None:
        own.line = _new_line(goal, stage)
        ending = Ending.NOT_YET if own.line else _try_again(goal, own, Ending.NO_DESCENT)
    else:
        ending = _backtrack(goal, stage, own.line)
    if ending != Ending.NOT_YET and goal.settings.black_box:
        _prefer_the_solution(goal, stage)
    return ending


def _new_line(goal: Goal, stage: Stage) -> Line | None:
    """Steps 4 to 6: gradients, the Hessian's update, the QP and its multipliers."""
    own, here = _own(goal, stage)
    assert stage.round is not None
    pairs = rounds.paired(goal, rounds.finished_perturbations(goal, stage.round), here.own)
    if not len(pairs):
        return None
    functions = goal.functions(here)
    slopes = simplex_gradients(Differences.between(goal.history, pairs), functions)
    model = LinearModel(
        goal.controls(here), -slopes[goal.objective], slopes[len(goal.floors) :], functions
    )
    own.hessian = next_hessian(goal, own, model)
    line = find_line(goal, own, model, own.hessian)
    if line is None:
        if own.secant is not None:
            own.secant.step = np.zeros(len(model.x))
        return None
    own.secant = Secant(np.zeros(len(model.x)), line.multipliers, model.reduced(line.multipliers))
    if goal.settings.black_box and len(pairs) >= _DEAR:
        own.recall = Recall(np.vstack([model.gradient, model.jacobian]), own.hessian)
    return line


def _backtrack(goal: Goal, stage: Stage, line: Line) -> Ending:
    """Step 7, for a round of trials."""
    (own, _), settings = _own(goal, stage), goal.settings
    assert stage.round is not None
    place = winner(goal, stage, np.ones(stage.round.trials, dtype=bool))
    if place is not None:
        trial = goal.site(rounds.trial_simulations(goal, stage.round)[place])
        assert trial is not None
        line.cuts += place
        return _accept(goal, stage, trial, line)
    if own.recall is not None and own.recall.uses:
        own.line = own.recall = None
        return Ending.NOT_YET
    line.cuts += stage.round.trials
    if line.cuts <= settings.max_cuts:
        return Ending.NOT_YET
    shortest = step_size(settings, settings.max_cuts) * np.abs(line.direction).max()
    own.reach = max(4 * float(shortest), 10 * settings.min_perturbation_size)
    return _try_again(goal, own, Ending.NO_DESCENT)


def _resize(goal: Goal, own: StosagState, size: float) -> None:
    if spans(goal):
        own.size = min(max(size, goal.settings.min_perturbation_size), _largest_size(goal))


def _try_again(goal: Goal, own: StosagState, ending: Ending) -> Ending:
    """Step 8: new gradients, then a new Hessian, then the end."""
    own.line, own.recall, own.gradients = None, None, own.gradients + 1
    own.shrink /= 4
    _resize(goal, own, min(own.size / 4, own.reach * _SIZE_PER_STEP))
    if own.gradients < goal.settings.max_gradients:
        return Ending.NOT_YET
    if own.was_reset:
        return ending
    own.hessian, own.weights, own.gradients, own.was_reset = None, None, 0, True
    return Ending.NOT_YET


def _accept(goal: Goal, stage: Stage, trial: Site, line: Line) -> Ending:
    """Steps 9 and 10: move, and test for convergence."""
    own, here = _own(goal, stage)
    assert own.secant is not None and own.hessian is not None
    stage.iterate, stage.iterations = trial.against(here), stage.iterations + 1
    step = goal.controls(trial) - goal.controls(here)
    own.secant.step = own.secant.step + step
    own.reach = min(1.0, max(own.reach, 4 * float(np.abs(step).max())))
    before, after = goal.values(here), goal.values(stage.iterate, here)
    reused = own.recall is not None and own.recall.uses > 0
    if not reused and _has_settled(goal, stage, before, after, step):
        # A Hessian that has grown too stiff gives short steps too, so a black box makes sure.
        return (
            _try_again(goal, own, Ending.CONVERGED) if goal.settings.black_box else Ending.CONVERGED
        )
    own.gradients, own.was_reset = 0, False
    if not spans(goal):
        own.hessian = own.hessian.scaled(1.3**line.cuts if line.cuts else 0.8)
    elif line.cuts > 1:
        own.shrink /= 2
    _resize(goal, own, _SIZE_PER_STEP * own.shrink * float(np.sqrt(np.mean(own.secant.step**2))))
    own.line = _line_from_memory(goal, stage, line, step, before, after)
    if own.line is None:
        own.recall = None
    return Ending.NOT_YET


def _has_settled(goal: Goal, stage: Stage, before: Values, after: Values, step: Vector) -> bool:
    assert stage.origin is not None
    settings = goal.settings
    old, new = before.objectives[goal.objective], after.objectives[goal.objective]
    # An objective that tends to zero never settles relative to itself.
    least = 1e-4 * min(abs(goal.values(stage.origin).objectives[goal.objective]), 1.0)
    restoring = not goal.feasible(after) and after.violation < 0.99 * before.violation
    return (
        abs(new - old) <= settings.objective_tolerance * max(abs(old), least)
        and bool(np.linalg.norm(step) <= settings.control_tolerance)
        and not restoring
    )


def _line_from_memory(
    goal: Goal, stage: Stage, line: Line, step: Vector, before: Values, after: Values
) -> Line | None:
    """Another step on the same gradients, corrected by the last, if it beats new ones."""
    own, here = _own(goal, stage)
    recall, weights, blend = own.recall, own.weights, goal.blend(0.0)
    if recall is None or weights is None or recall.uses >= _MOST_REUSES:
        return None
    change = np.append(
        blend @ (before.objectives - after.objectives), after.constraints - before.constraints
    )
    slopes = carry_along(recall.slopes, step, change, recall.hessian.times(step))
    turn = slopes - recall.slopes
    recall.hessian = damped_bfgs(recall.hessian, step, turn[0] - line.multipliers @ turn[1:])
    recall.slopes, recall.uses = slopes, recall.uses + 1
    recall.gain += merit(before, blend, weights) - merit(after, blend, weights)
    model = LinearModel(goal.controls(here), slopes[0], slopes[1:], goal.functions(here))
    again = find_line(goal, own, model, recall.hessian)
    return again if again and -again.slope * len(step) > 4 * recall.gain else None


def _prefer_the_solution(goal: Goal, stage: Stage) -> None:
    """Answer with the converged iterate if the best point's lead comes from the tolerance alone.

    Where constraints are small in scale, points within the tolerance lie well past the optimum.
    """
    assert stage.best is not None and stage.iterate is not None
    best, last = goal.values(stage.best), goal.values(stage.iterate)
    lead = best.objectives[goal.objective] - last.objectives[goal.objective]
    own, blend = stage.stosag, goal.blend(0.0)
    prices = None if own is None or own.secant is None else 2 * own.secant.multipliers
    if prices is None or not goal.feasible(last) or lead <= 5e-4 * abs(blend @ last.objectives):
        return
    if merit(last, blend, prices) < merit(best, blend, prices):
        stage.best = stage.iterate

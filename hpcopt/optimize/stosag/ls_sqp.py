"""Line-search SQP on StoSAG gradients (Nguyen et al. 2023, Algorithm 3).

Rounds of perturbations, which give a direction, alternate with rounds of trials along it.
"""

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.optimize import perturbations, rounds
from hpcopt.optimize.method import Method
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem, Values
from hpcopt.optimize.settings import MOST_PERTURBATIONS
from hpcopt.optimize.sqp import linear_constraints
from hpcopt.optimize.sqp.linearization import Differences, LinearModel
from hpcopt.optimize.state import Round, Stage, StopReason
from hpcopt.optimize.stosag.black_box import REUSE_FROM, line_from_cache, prefer_the_solution
from hpcopt.optimize.stosag.direction import find_line, next_hessian, spans
from hpcopt.optimize.stosag.gradient import simplex_gradients
from hpcopt.optimize.stosag.line_search import step_size, winner
from hpcopt.optimize.stosag.state import GradientCache, LineSearch, Secant, StosagState

PERTURBATION_SIZE = 0.01
CORRELATION_LENGTH = 5.0
# Perturbations that span the controls are at most this share of the last step.
_SIZE_PER_STEP = 0.3


def _largest_size(nlp: StageProblem) -> float:
    return nlp.settings.perturbation_size or PERTURBATION_SIZE


def _state_of(nlp: StageProblem, stage: Stage) -> tuple[StosagState, EvaluatedPoint]:
    if stage.method_state is None:
        stage.method_state = StosagState(_largest_size(nlp))
    assert stage.iterate is not None
    return stage.method_state, stage.iterate


def propose(
    nlp: StageProblem, stage: Stage, peers: rounds.Peers, random: np.random.Generator
) -> Round:
    """The next trials of the line search if one is under way, else perturbations."""
    (state, iterate), settings = _state_of(nlp, stage), nlp.settings
    x = nlp.controls(iterate)
    if state.line is not None:
        cuts = range(state.line.cuts, settings.max_cuts + 1)[: settings.concurrent_trials]
        targets = [x + step_size(settings, cut) * state.line.direction for cut in cuts]
        trials = np.array(
            [linear_constraints.project_step(nlp.problem.linear, x, each) for each in targets]
        )
        return rounds.of_trials(nlp, trials)
    count = settings.perturbation_count(nlp.realizations)
    length = settings.correlation_length
    length = CORRELATION_LENGTH if length is None else length
    offsets = state.perturbation_size * perturbations.directions(nlp.problem, count, length, random)
    realization = perturbations.pair(nlp.pairing(iterate), count, random)
    return rounds.lay_out(nlp, offsets[:0], perturbations.into_box(x, offsets), realization)


def update(nlp: StageProblem, stage: Stage) -> StopReason:
    """Take in a finished round."""
    state, _ = _state_of(nlp, stage)
    if state.line is None:
        state.line = _new_line(nlp, stage)
        stop_reason = (
            StopReason.NOT_YET if state.line else _try_again(nlp, state, StopReason.NO_DESCENT)
        )
    else:
        stop_reason = _backtrack(nlp, stage, state.line)
    if stop_reason != StopReason.NOT_YET and nlp.settings.black_box:
        prefer_the_solution(nlp, stage)
    return stop_reason


def _new_line(nlp: StageProblem, stage: Stage) -> LineSearch | None:
    """Steps 4 to 6: gradients, the Hessian's update, the QP and its multipliers."""
    state, iterate = _state_of(nlp, stage)
    assert stage.round is not None
    pairs = rounds.paired(nlp, rounds.finished_perturbations(nlp, stage.round), iterate.simulated)
    if not len(pairs):
        return None
    functions = nlp.functions(iterate)
    slopes = simplex_gradients(Differences.between(nlp.history, pairs), functions)
    model = LinearModel(
        nlp.controls(iterate), -slopes[nlp.objective], slopes[len(nlp.floors) :], functions
    )
    state.hessian = next_hessian(nlp, state, model)
    line = find_line(nlp, state, model, state.hessian)
    if line is None:
        if state.secant is not None:
            state.secant.step = np.zeros(len(model.x))
        return None
    state.secant = Secant(
        np.zeros(len(model.x)), line.multipliers, model.lagrangian_gradient(line.multipliers)
    )
    stage.note_prices(line.multipliers, -state.secant.gradient)
    if nlp.settings.black_box and len(pairs) >= REUSE_FROM:
        state.cache = GradientCache(np.vstack([model.gradient, model.jacobian]), state.hessian)
    return line


def _backtrack(nlp: StageProblem, stage: Stage, line: LineSearch) -> StopReason:
    """Step 7, for a round of trials."""
    (state, _), settings = _state_of(nlp, stage), nlp.settings
    assert stage.round is not None
    place = winner(nlp, stage, np.ones(stage.round.trials, dtype=bool))
    if place is not None:
        trial = nlp.point_at(rounds.trial_simulations(nlp, stage.round)[place])
        assert trial is not None
        line.cuts += place
        return _accept(nlp, stage, trial, line)
    if state.cache is not None and state.cache.uses:
        state.line = state.cache = None
        return StopReason.NOT_YET
    line.cuts += stage.round.trials
    if line.cuts <= settings.max_cuts:
        return StopReason.NOT_YET
    shortest = step_size(settings, settings.max_cuts) * np.abs(line.direction).max()
    state.max_step_norm = max(4 * float(shortest), 10 * settings.min_perturbation_size)
    return _try_again(nlp, state, StopReason.NO_DESCENT)


def _resize(nlp: StageProblem, state: StosagState, size: float) -> None:
    if spans(nlp):
        state.perturbation_size = min(
            max(size, nlp.settings.min_perturbation_size), _largest_size(nlp)
        )


def _try_again(nlp: StageProblem, state: StosagState, stop_reason: StopReason) -> StopReason:
    """Step 8: new gradients, then a new Hessian, then the end."""
    state.line, state.cache, state.gradients = None, None, state.gradients + 1
    state.shrink /= 4
    _resize(nlp, state, min(state.perturbation_size / 4, state.max_step_norm * _SIZE_PER_STEP))
    if state.gradients < nlp.settings.max_gradients:
        return StopReason.NOT_YET
    if state.was_reset:
        return stop_reason
    state.hessian, state.penalties, state.gradients, state.was_reset = None, None, 0, True
    return StopReason.NOT_YET


def _accept(nlp: StageProblem, stage: Stage, trial: EvaluatedPoint, line: LineSearch) -> StopReason:
    """Steps 9 and 10: move, and test for convergence."""
    state, iterate = _state_of(nlp, stage)
    assert state.secant is not None and state.hessian is not None
    stage.iterate, stage.iterations = trial.impute_from(iterate), stage.iterations + 1
    step = nlp.controls(trial) - nlp.controls(iterate)
    state.secant.step = state.secant.step + step
    state.max_step_norm = min(1.0, max(state.max_step_norm, 4 * float(np.abs(step).max())))
    before, after = nlp.values(iterate), nlp.values(stage.iterate, iterate)
    reused = state.cache is not None and state.cache.uses > 0
    if not reused and _has_settled(nlp, stage, before, after, step):
        # A Hessian that has grown too stiff gives short steps too, so a black box makes sure.
        return (
            _try_again(nlp, state, StopReason.CONVERGED)
            if nlp.settings.black_box
            else StopReason.CONVERGED
        )
    state.gradients, state.was_reset = 0, False
    if not spans(nlp):
        state.hessian = state.hessian.scaled(1.3**line.cuts if line.cuts else 0.8)
    elif line.cuts > 1:
        state.shrink /= 2
    _resize(
        nlp, state, _SIZE_PER_STEP * state.shrink * float(np.sqrt(np.mean(state.secant.step**2)))
    )
    state.line = line_from_cache(nlp, stage, line, step, before, after)
    if state.line is None:
        state.cache = None
    return StopReason.NOT_YET


def _has_settled(
    nlp: StageProblem, stage: Stage, before: Values, after: Values, step: Vector
) -> bool:
    assert stage.origin is not None
    settings = nlp.settings
    old, new = before.objectives[nlp.objective], after.objectives[nlp.objective]
    # An objective that tends to zero never settles relative to itself.
    least = 1e-4 * min(abs(nlp.values(stage.origin).objectives[nlp.objective]), 1.0)
    restoring = not nlp.feasible(after) and after.violation < 0.99 * before.violation
    return (
        abs(new - old) <= settings.objective_tolerance * max(abs(old), least)
        and bool(np.linalg.norm(step) <= settings.control_tolerance)
        and not restoring
    )


def reopen(nlp: StageProblem, stage: Stage) -> None:
    """Under new constraints the search starts afresh, unless a round of it is under way."""
    if stage.round is None:
        stage.method_state = None


METHOD = Method(StosagState, propose, update, reopen, MOST_PERTURBATIONS, winner=winner)

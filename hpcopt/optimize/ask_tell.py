"""Ask and tell: the stages of the lexicographic method, advanced together a round at a time."""

import itertools
from collections.abc import Sequence
from copy import deepcopy

import numpy as np

from hpcopt.arrays import Mask
from hpcopt.optimize import rounds, verification
from hpcopt.optimize.batches import ask, join, send
from hpcopt.optimize.lexicographic import consider, nlp_of, plan, record, share_points
from hpcopt.optimize.methods import METHODS
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem, has_min_realizations
from hpcopt.optimize.problem import History, Problem, Role
from hpcopt.optimize.settings import OptimizerSettings, check_budget
from hpcopt.optimize.sqp import linear_constraints
from hpcopt.optimize.state import Round, Stage, State, StopReason

_BREAKDOWN_SCORE = 8


def start(problem: Problem, settings: OptimizerSettings, gammas: Sequence[float]) -> State:
    """The state whose batch is the start point, in each realization."""
    count = len(problem.ensemble.weights)
    check_budget(settings.max_simulations, count)
    x = linear_constraints.admissible_start(problem.linear, problem.start)
    state = State(plan(problem, gammas))
    state.stages[0].round = Round(1, np.arange(count), np.tile(x, (count, 1)))
    state.batch = join(state.asked, [send(settings, state, 0, count)])
    state.stages[0].rounds = 1
    return state


def needed(
    problem: Problem, settings: OptimizerSettings, state: State, history: History, arrived: Mask
) -> Mask:
    """Which rows of the batch can still matter, given those that have finished or failed."""
    assert state.batch is not None
    first = state.batch.first
    wanted = np.ones(len(state.batch), dtype=bool)
    for stage in _in_batch(state):
        assert stage.round is not None
        nlp = nlp_of(problem, settings, history, stage)
        trials = rounds.trial_simulations(nlp, stage.round)
        known = np.all((trials < first) | arrived[np.maximum(trials - first, 0)], axis=1)
        place = _winner(nlp, stage, known)
        if place is not None:
            beaten = trials[place + 1 :].ravel()
            wanted[beaten[beaten >= first] - first] = False
    return wanted


def fatal_failure(
    problem: Problem,
    settings: OptimizerSettings,
    state: State,
    failed: Mask,
    finished: Mask,
    earlier: Mask | None = None,
) -> str | None:
    """Why the run must stop, if the failures among the batch's rows mean that it must.

    Perturbations around a trial count only once that trial is among the `finished`: if it failed
    too, the step may just have been too long, and the next round finds out. `earlier` says
    whether each simulation before the batch failed; without it, the batch is judged alone.
    """
    assert state.batch is not None
    if state.stages[0].iterate is None:
        if has_min_realizations(problem, ~failed):
            return None
        if len(failed) == 1:
            return "the first simulation failed"
        return (
            f"{failed.sum()} of {len(failed)} realizations failed at the initial controls, "
            f"and {problem.ensemble.min_success} must succeed"
        )
    for stage in _in_batch(state):
        assert stage.round is not None
        count = len(problem.ensemble.weights)
        rows, skipped = stage.round.sent - state.batch.first, stage.round.trials * count
        if skipped and (rows[0] < 0 or not finished[rows[:count]].all()):
            continue
        rows, planned = rows[skipped:], stage.round.realization[skipped:]
        lost = state.batch.realization[rows[rows >= 0]][failed[rows[rows >= 0]]]
        # A few bad realizations may have most of the perturbations, and are no breakdown.
        if len(lost) > max(len(planned) / 2, 1) and 2 * len(set(lost)) > len(set(planned)):
            untried = state.batch.first == count
            if earlier is None or _is_breakdown(len(lost), len(planned), earlier, untried):
                return f"most of a batch failed: {len(lost)} of {len(planned)} perturbations"
    return None


def _is_breakdown(lost: int, planned: int, earlier: Mask, untried: bool) -> bool:
    """Whether a round's failures go on from the round before, and are more than bad luck gives.

    This is a cumulative-sum test, in which a failure scores 1 and a success -2. A simulator that
    fails one time in four reaches a score of 8 about once in 40,000 simulations. An `untried` one
    has run nothing but the initial controls, so one round can be enough.
    """
    before = np.cumsum(np.where(earlier[::-1], 1, -2)).max(initial=0)
    score = before + lost - 2 * (planned - lost)
    return bool((untried or before >= lost / 2) and score >= _BREAKDOWN_SCORE)


def tell(problem: Problem, settings: OptimizerSettings, state: State, history: History) -> State:
    """The state after the batch, once every row of it that is needed has arrived."""
    state = State(deepcopy(state.stages), state.batch, state.asked)
    batch, method = state.batch, METHODS[settings.method]
    assert batch is not None
    active = [(stage, nlp_of(problem, settings, history, stage)) for stage in _in_batch(state)]
    found = [_candidates(nlp, stage) for stage, nlp in active]
    for (stage, nlp), candidates in zip(active, found, strict=True):
        assert stage.round is not None
        consider(nlp, stage, candidates)
        if stage.iterate is None:
            stage.origin = stage.iterate = stage.best
            stage.round = None
        elif stage.starting:
            stage.iterate = next(iter(candidates), stage.iterate).impute_from(stage.iterate)
            stage.round, stage.starting = None, False
        elif not len(stage.round.unsent):
            stage.stop_reason = method.update(nlp, stage).value
            stage.round, stage.completed_rounds = None, stage.completed_rounds + 1
    if method.shares_points:
        share_points(problem, settings, state, history, [*itertools.chain(*found)])
    for index in np.unique(batch.stage):
        stage = state.stages[index]
        nlp = nlp_of(problem, settings, history, stage)
        checked = bool(stage.checks) and not stage.checks[-1].finished
        if checked and verification.take_in(nlp, stage):
            # Its constraints have changed, so it has not converged, whatever it had found.
            stage.stop_reason = StopReason.NOT_YET.value
            method.reopen(nlp_of(problem, settings, history, stage), stage)
        record(nlp, stage)
    ask(problem, settings, state, history)
    return state


def extend(problem: Problem, settings: OptimizerSettings, state: State, history: History) -> State:
    """The state under a new `max_simulations`. A batch that is pending stays as it is."""
    state = State(deepcopy(state.stages), state.batch, state.asked)
    for stage in state.stages:
        if stage.stop_reason == StopReason.BUDGET:
            stage.stop_reason, stage.verified = StopReason.NOT_YET.value, False
    if state.batch is None:
        ask(problem, settings, state, history)
    return state


def _in_batch(state: State) -> list[Stage]:
    """The stages that have rows of a round in the batch."""
    assert state.batch is not None
    stages = state.batch.stage[state.batch.role != Role.VERIFICATION]
    return [state.stages[index] for index in np.unique(stages)]


def _winner(nlp: StageProblem, stage: Stage, known: Mask) -> int | None:
    return None if stage.starting else METHODS[nlp.settings.method].winner(nlp, stage, known)


def _candidates(nlp: StageProblem, stage: Stage) -> list[EvaluatedPoint]:
    """The points of the stage's round that could be an answer."""
    assert stage.round is not None
    trials = rounds.trial_simulations(nlp, stage.round)
    place = _winner(nlp, stage, np.ones(len(trials), dtype=bool))
    groups = list(trials if place is None else trials[: place + 1])
    if nlp.realizations == 1:
        groups += list(rounds.finished_perturbations(nlp, stage.round)[:, None])
    return rounds.candidates(nlp, groups)

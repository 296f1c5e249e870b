"""Ask and tell: the stages of the lexicographic method, advanced together a round at a time."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from hpcopt.arrays import Indices, Mask
from hpcopt.optimize import closing, outliers, rounds
from hpcopt.optimize.batches import ask, join, send
from hpcopt.optimize.lexicographic import begin, consider, nlp_of, plan, record, share_points
from hpcopt.optimize.methods import method_of
from hpcopt.optimize.nlp import StageProblem, has_min_realizations
from hpcopt.optimize.problem import Batch, History, Problem, Role
from hpcopt.optimize.settings import OptimizerSettings, check_budget
from hpcopt.optimize.sqp import linear_constraints
from hpcopt.optimize.state import Phase, Purpose, Round, Stage, State

_BREAKDOWN_SCORE = 8


def start(problem: Problem, settings: OptimizerSettings, gammas: Sequence[float]) -> State:
    """The state whose batch is the start point, in each realization."""
    count = len(problem.ensemble.weights)
    check_budget(settings.max_simulations, count)
    x = linear_constraints.admissible_start(problem.linear, problem.start)
    x = np.append(x, problem.first_plan)
    state = State(plan(problem, gammas))
    state.stages[0].round = Round(
        1, np.arange(count), np.tile(x, (count, 1)), purpose=Purpose.START.value
    )
    state.batch = join(state.asked, send(state, 0, count, count))
    state.stages[0].rounds = 1
    return state


def needed(
    problem: Problem, settings: OptimizerSettings, state: State, history: History, arrived: Mask
) -> Mask:
    """Which rows of the batch can still matter, given those that have finished or failed."""
    assert state.batch is not None
    first = state.batch.first
    wanted = (state.batch.role != Role.VERIFICATION) | bool(settings.verify_step_days)
    numbers = first + np.flatnonzero(arrived & (state.batch.role == Role.TRIAL))
    wild = outliers.are_wild(outliers.sizes(problem, history, numbers), state.sizes)
    history = replace(history, hidden=np.append(state.set_aside, numbers[wild]))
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
        if stage.round.purpose == Purpose.COMPLETE or stage.round.lag:
            continue
        count = (
            int(np.count_nonzero(stage.sample.weights))
            if stage.sample
            else len(problem.ensemble.weights)
        )
        rows, skipped = stage.round.sent - state.batch.first, stage.round.trials * count
        if skipped and (rows[0] < 0 or not finished[rows[:count]].all()):
            continue
        rows, planned = rows[skipped:], stage.round.realization[skipped:]
        lost = state.batch.realization[rows[rows >= 0]][failed[rows[rows >= 0]]]
        # A few bad realizations may have most of the perturbations, and are no breakdown.
        if len(lost) > max(len(planned) / 2, 1) and 2 * len(set(lost)) > len(set(planned)):
            untried = state.batch.first == len(problem.ensemble.weights)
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
    state = replace(state, stages=deepcopy(state.stages))
    batch, method = state.batch, method_of(problem, settings)
    assert batch is not None
    _set_aside(problem, settings, state, history)
    history = visible(state, history)
    for earlier in state.late:
        for index in np.unique(earlier.stage[earlier.due_in == 0]):
            own = earlier.first + np.flatnonzero((earlier.due_in == 0) & (earlier.stage == index))
            stage = state.stages[index]
            _take_late(nlp_of(problem, settings, history, stage), stage, own[history.finished(own)])
    state.late = [replace(b, lags=b.due_in - 1) for b in state.batches if (b.due_in > 0).any()]
    found: list[Indices] = []
    for stage in _in_batch(state):
        found += _take_in(nlp_of(problem, settings, history, stage), stage)
    if method.shares_points:
        share_points(problem, settings, state, history, found)
    for index in np.unique(batch.stage):
        stage = state.stages[index]
        if closing.take_in_checks(nlp_of(problem, settings, history, stage), stage):
            method.reopen(nlp_of(problem, settings, history, stage), stage)
        record(nlp_of(problem, settings, history, stage), stage)
    ask(problem, settings, state, history)
    if state.batch is None and state.late:  # an empty batch waits for them
        state.batch = Batch(state.asked, batch.controls[:0], *[np.arange(0)] * 4)
    searching = np.array([stage.phase == Phase.SEARCH for stage in state.stages])
    state.late = [
        replace(b, lags=np.where(searching[b.stage], b.due_in, np.minimum(b.due_in, 0)))
        for b in state.late
    ]
    return state


def visible(state: State, history: History) -> History:
    """Without what is wild, or is not due by the end of the state's batch."""
    waiting = [batch.first + np.flatnonzero(batch.due_in > 0) for batch in state.batches]
    return replace(history, hidden=np.concatenate([state.set_aside, *waiting]))


def _set_aside(
    problem: Problem, settings: OptimizerSettings, state: State, history: History
) -> None:
    """Judge the rows that are due.

    The start was merely small if most of the round's perturbations are large, or most of the run.
    """
    if settings.black_box:
        return
    due = [(b.first + np.flatnonzero(b.due_in == 0), b.role[b.due_in == 0]) for b in state.batches]
    numbers, roles = map(np.concatenate, zip(*due, strict=True))
    assert state.batch is not None
    wanted = needed(problem, settings, state, history, np.ones(len(state.batch), dtype=bool))
    kept = history.finished(numbers) & ~np.isin(
        numbers, state.batch.first + np.flatnonzero(~wanted)
    )
    numbers, perturbed = numbers[kept], roles[kept] == Role.PERTURBATION
    found = outliers.sizes(problem, history, numbers)
    wild = outliers.are_wild(found, state.sizes)
    is_usual = len(state.set_aside) + wild.sum() > state.asked / 2
    if is_usual or wild[perturbed].sum() > max(perturbed.sum() / 2, 1):
        wild[:] = False
    state.set_aside = np.append(state.set_aside, numbers[wild])
    earlier = [] if state.sizes is None else [state.sizes]
    state.sizes = np.vstack([*earlier, found[~wild]]).max(axis=0, initial=0.0)


def _take_late(nlp: StageProblem, stage: Stage, simulations: Indices) -> None:
    if stage.done:
        return
    method_of(nlp.problem, nlp.settings).take_late(nlp, stage, simulations)
    if nlp.realizations == 1:
        stage.remember(simulations[:, None])
        consider(nlp, stage, rounds.candidates(nlp, simulations[:, None]))


def _take_in(nlp: StageProblem, stage: Stage) -> list[Indices]:
    """Tell a stage its round, and return the points of it that could be an answer."""
    round_, method = stage.round, method_of(nlp.problem, nlp.settings)
    assert round_ is not None
    if round_.purpose == Purpose.COMPLETE:
        closing.take_in_completion(nlp, stage)
        stage.round = None
        return []
    rows = _points(nlp, stage)
    candidates = rounds.candidates(nlp, rows)
    consider(nlp, stage, candidates)
    stage.remember(rows)
    if stage.iterate is None:
        stage.origin = stage.iterate = stage.best
        begin(nlp, stage)
    elif round_.purpose == Purpose.START:
        stage.iterate = next(iter(candidates), stage.iterate).impute_from(stage.iterate)
    elif len(round_.unsent):
        return list(rows)
    else:
        reason = method.update(nlp, stage)
        stage.stop_reason = stage.stop_reason or reason.value
        stage.completed_rounds += 1
    stage.round = None
    return list(rows)


def extend(problem: Problem, settings: OptimizerSettings, state: State, history: History) -> State:
    """The state under new settings for its budget or its checks. A pending batch stays as it is."""
    state = replace(state, stages=deepcopy(state.stages))
    history = visible(state, history)
    for stage in state.stages:
        closing.reopen(
            nlp_of(problem, settings, history, stage), method_of(problem, settings), stage
        )
    if state.batch is None:
        ask(problem, settings, state, history)
    return state


def _in_batch(state: State) -> list[Stage]:
    """The stages that have rows of a round in the batch."""
    assert state.batch is not None
    stages = state.batch.stage[state.batch.role != Role.VERIFICATION]
    return [state.stages[index] for index in np.unique(stages)]


def _winner(nlp: StageProblem, stage: Stage, known: Mask) -> int | None:
    assert stage.round is not None
    if stage.round.purpose != Purpose.STEP:
        return None
    return method_of(nlp.problem, nlp.settings).winner(nlp, stage, known)


def _points(nlp: StageProblem, stage: Stage) -> Indices:
    """The simulations of each point of the stage's round."""
    assert stage.round is not None
    trials = rounds.trial_simulations(nlp, stage.round)
    place = _winner(nlp, stage, np.ones(len(trials), dtype=bool))
    trials = trials if place is None else trials[: place + 1]
    if nlp.realizations > 1:
        return trials
    return np.vstack([trials, rounds.finished_perturbations(nlp, stage.round)[:, None]])

"""The next batch: a round from every stage that can run, as far as its budget covers."""

from dataclasses import replace

import numpy as np

from hpcopt.arrays import Indices, Matrix
from hpcopt.optimize import closing, front, rounds, verification
from hpcopt.optimize.closing import Action
from hpcopt.optimize.lexicographic import (
    consider,
    follow,
    is_current,
    is_released,
    is_stale,
    nlp_of,
    record,
    waits_for_another,
)
from hpcopt.optimize.methods import method_of
from hpcopt.optimize.nlp import UNASKED, EvaluatedPoint, StageProblem
from hpcopt.optimize.problem import Batch, History, Problem, Role
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.state import Check, Phase, Purpose, Round, Stage, State

_Rows = tuple[Matrix, Indices, Indices, Indices, Indices, Indices]  # the columns of a `Batch`


def ask(problem: Problem, settings: OptimizerSettings, state: State, history: History) -> None:
    """Set the next batch: start the stages that can start, and take a round from each that runs."""
    stages, first = state.stages, state.asked
    parts: list[_Rows] = []
    ended = sum(stage.done for stage in stages)
    for index, stage in enumerate(stages):
        if not is_released(stages, stage):
            continue
        if stage.parent is not None and is_stale(stage, stages[stage.parent]):
            of_parent = nlp_of(problem, settings, history, stages[stage.parent])
            stage = stages[index] = follow(of_parent, stages, stage)
            record(nlp_of(problem, settings, history, stage), stage)
        if stage.done:
            continue
        if stage.phase != Phase.CLOSE and stage.round is None:
            _prepare(nlp_of(problem, settings, history, stage), stages, stage)
            if waits_for_another(nlp_of(problem, settings, history, stage), stages, stage):
                continue
        # The first stage stands alone, so that no later one can change its path.
        usable = stages[:1] if index == 0 else [s for s in stages if is_current(stages, s)]
        peers = rounds.Peers(usable, [part[0] for part in parts])
        own = _take_turn(nlp_of(problem, settings, history, stage), state, index, peers)
        parts += own
        stage.rounds += bool(own)
        if stage.done:
            assert stage.trace is not None
            stage.trace = stage.trace[:-1]
            record(nlp_of(problem, settings, history, stage), stage)
    state.batch = join(first, parts)
    if not parts and ended != sum(stage.done for stage in stages):  # one may have waited for it
        ask(problem, settings, state, history)


def _prepare(nlp: StageProblem, stages: list[Stage], stage: Stage) -> None:
    """Before a stage plans a round: offer it what the run inherited, or move its point's floor."""
    if not stage.completed_rounds and (groups := stages[0].inherited_points) is not None:
        stage.remember(groups)
        consider(nlp, stage, rounds.candidates(nlp, groups))
    if front.respace(nlp, stages, stage):
        assert stage.origin is not None
        moved = replace(nlp, floors=stage.floors)
        if nlp.sample is None:
            consider(moved, stage, [each.best for each in stages if each.best and each.origin])
        method_of(nlp.problem, nlp.settings).reopen(moved, stage)


def _take_turn(nlp: StageProblem, state: State, index: int, peers: rounds.Peers) -> list[_Rows]:
    """The rows of what the stage does next. There are none once it has ended."""
    stage, method = state.stages[index], method_of(nlp.problem, nlp.settings)
    turn = closing.advance(nlp, method, stage, peers.stages)
    parts, room = [], turn.room
    if turn.action == Action.VERIFY:
        points = rounds.candidates(nlp.whole, turn.points)
        assert stage.best is not None
        points = [each if nlp.sample else each.impute_from(stage.best) for each in points]
        return [_check(nlp.whole, state, index, point) for point in points]
    if turn.action == Action.COMPLETE:
        (row,), stage.completions = turn.points, stage.completions + 1
        others = np.flatnonzero(row == UNASKED)
        controls = np.tile(nlp.history.asked(row.max()), (len(others), 1))
        stage.round = Round(0, others, controls, purpose=Purpose.COMPLETE.value)
    elif turn.action == Action.CORRECT:
        assert method.correct is not None
        stage.corrections += 1
        stage.round = method.correct(nlp, stage, replace(peers, room=room))
    elif turn.action == Action.SEARCH:
        if point := verification.due_on_the_way(nlp, stage, peers.stages, bool(method.correct)):
            parts.append(_check(nlp, state, index, point))
            room -= len(nlp.members)
        if stage.round is None:
            random = np.random.default_rng([nlp.settings.seed, index, stage.completed_rounds])
            # Without checks, a round is planned whole, so that a larger budget takes it up.
            planned = room if nlp.settings.verify_step_days or nlp.sample else np.inf
            asked = peers.asked + [part[0] for part in parts]
            stage.round = method.propose(
                nlp, stage, rounds.Peers(peers.stages, asked, planned), random
            )
    else:
        return []
    parts += send(state, index, len(nlp.members), room)
    return parts or _take_turn(nlp, state, index, peers)


def _check(nlp: StageProblem, state: State, index: int, point: EvaluatedPoint) -> _Rows:
    """A point in finer time steps."""
    stage, count = state.stages[index], len(nlp.members)
    sent = np.full(nlp.realizations, -1)
    sent[nlp.members] = state.asked + np.arange(count)
    stage.checks.append(Check(point, sent, stage.iterations, stage.phase == Phase.CLOSE))
    controls = np.tile(nlp.history.asked(point.simulated.max()), (count, 1))
    return _charge(state, index, controls, nlp.members, np.full(count, Role.VERIFICATION.value))


def _charge(
    state: State, index: int, controls: Matrix, realization: Indices, role: Indices, lag: int = 0
) -> _Rows:
    stage, count = state.stages[index], len(controls)
    state.asked += count
    stage.simulations += count
    labels = np.full(count, index), np.full(count, stage.iterations)
    return controls, realization, *labels, role, np.where(role == Role.PERTURBATION, lag, 0)


def send(state: State, index: int, members: int, room: int) -> list[_Rows]:
    """Number the rows of the stage's round that there is room for. A trial goes whole or waits."""
    stage = state.stages[index]
    round_ = stage.round
    assert round_ is not None
    done, trial_rows = len(round_.sent), round_.trials * members
    count = min(len(round_.unsent), room)
    if done + count < trial_rows:
        count -= count % members
    if count <= 0:
        stage.round = round_ if len(round_.unsent) else None
        return []
    rows = np.arange(done, done + count)
    is_trial = (rows < trial_rows) | (round_.purpose == Purpose.COMPLETE)
    role = np.where(is_trial, Role.TRIAL.value, Role.PERTURBATION.value)
    if stage.iterate is None:
        role[:] = Role.START
    controls, round_.unsent = round_.unsent[:count], round_.unsent[count:]
    round_.sent = np.concatenate([round_.sent, state.asked + np.arange(count)])
    return [_charge(state, index, controls, round_.realization[rows], role, round_.lag)]


def join(first: int, parts: list[_Rows]) -> Batch | None:
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    return Batch(first, *columns) if columns else None

"""The next batch: a round from every stage that can run, as far as its budget covers."""

from dataclasses import replace

import numpy as np

from hpcopt.arrays import Indices, Matrix
from hpcopt.optimize import front, rounds, verification
from hpcopt.optimize.lexicographic import (
    budget_left,
    consider,
    follow,
    is_current,
    is_released,
    is_stale,
    nlp_of,
    record,
    waits_for_another,
)
from hpcopt.optimize.methods import METHODS
from hpcopt.optimize.nlp import StageProblem
from hpcopt.optimize.problem import Batch, History, Problem, Role
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.state import Stage, State, StopReason

_Rows = tuple[Matrix, Indices, Indices, Indices, Indices]


def ask(problem: Problem, settings: OptimizerSettings, state: State, history: History) -> None:
    """Set the next batch: start the stages that can start, and take a round from each that runs."""
    stages, first = state.stages, state.asked
    parts: list[_Rows | None] = []
    for index, stage in enumerate(stages):
        if not is_released(stages, stage):
            continue
        if stage.parent is not None and is_stale(stage, stages[stage.parent]):
            of_parent = nlp_of(problem, settings, history, stages[stage.parent])
            stage = stages[index] = follow(of_parent, stages, stage)
            record(nlp_of(problem, settings, history, stage), stage)
        if stage.stop_reason == StopReason.NOT_YET and stage.round is None:
            _prepare(nlp_of(problem, settings, history, stage), stages, stage)
        nlp, spent = nlp_of(problem, settings, history, stage), stage.simulations
        # The first stage stands alone, so that no later one can change its path.
        usable = stages[:1] if index == 0 else [s for s in stages if is_current(stages, s)]
        if stage.stop_reason == StopReason.NOT_YET and stage.iterations >= settings.max_iterations:
            stage.stop_reason = StopReason.ITERATIONS.value
        if stage.stop_reason == StopReason.NOT_YET:
            if stage.round is None and waits_for_another(nlp, stages, stage):
                if stage.stop_reason == StopReason.NOT_YET:
                    continue
            else:
                parts.append(check := _check(nlp, state, index, usable))
                # What a closing check shows decides the next trials.
                if check is None or not stage.checks[-1].budget:
                    if stage.round is None:
                        random = np.random.default_rng(
                            [settings.seed, index, stage.completed_rounds]
                        )
                        peers = rounds.Peers(usable, [part[0] for part in parts if part])
                        stage.round = METHODS[settings.method].propose(nlp, stage, peers, random)
                    parts.append(send(nlp.settings, state, index, nlp.realizations))
        if settings.verify_step_days and not stage.verified:
            parts.append(_close(nlp, state, index, usable))
        stage.rounds += stage.simulations > spent
    state.batch = join(first, parts)


def _prepare(nlp: StageProblem, stages: list[Stage], stage: Stage) -> None:
    """Before a stage plans a round: offer it what the run inherited, or move its point's floor."""
    if not stage.completed_rounds and (groups := stages[0].inherited_points) is not None:
        consider(nlp, stage, rounds.candidates(nlp, groups))
    if front.respace(nlp, stages, stage):
        assert stage.origin is not None
        moved = replace(nlp, floors=stage.floors)
        consider(moved, stage, [each.best for each in stages if each.best and each.origin])
        METHODS[nlp.settings.method].reopen(moved, stage)


def _check(nlp: StageProblem, state: State, index: int, peers: list[Stage]) -> _Rows | None:
    """The stage's best point in finer time steps, if that is due."""
    stage, count = state.stages[index], nlp.realizations
    check = verification.due(nlp, stage, peers) if nlp.settings.verify_step_days else None
    if check is None:
        return None
    check.sent = state.asked + np.arange(count)
    stage.checks.append(check)
    controls = np.tile(nlp.controls(check.point), (count, 1))
    return _charge(
        state, index, controls, np.arange(count), np.full(count, Role.VERIFICATION.value)
    )


def _close(nlp: StageProblem, state: State, index: int, peers: list[Stage]) -> _Rows | None:
    """A stage that would end waits for its best point's check, and then chooses its answer."""
    stage = state.stages[index]
    if stage.stop_reason in (StopReason.NOT_YET, StopReason.SKIPPED):
        return None
    assert stage.best is not None
    waiting = bool(stage.checks) and not stage.checks[-1].finished
    rows = None if waiting else _check(nlp, state, index, peers)
    check = verification.check_of(peers, stage.best)
    if waiting or (check and not check.finished):
        stage.stop_reason = StopReason.NOT_YET.value
    else:
        answer = verification.answer(nlp, stage, peers)
        stage.fell_back = verification.is_far_poorer(nlp, answer, stage.best)
        stage.best, stage.verified = answer, True
        assert stage.trace is not None
        stage.trace = stage.trace[:-1]
        record(nlp, stage)
    return rows


def _charge(
    state: State, index: int, controls: Matrix, realization: Indices, role: Indices
) -> _Rows:
    stage, count = state.stages[index], len(controls)
    state.asked += count
    stage.simulations += count
    return controls, realization, np.full(count, index), np.full(count, stage.iterations), role


def send(settings: OptimizerSettings, state: State, index: int, realizations: int) -> _Rows | None:
    """Number the rows of the stage's round that its budget covers; end the stage if none."""
    stage = state.stages[index]
    round_ = stage.round
    assert round_ is not None
    done, trial_rows = len(round_.sent), round_.trials * realizations
    count = min(len(round_.unsent), budget_left(settings, stage, realizations))
    if done + count < trial_rows:
        count -= count % realizations
    if count <= 0:
        stage.stop_reason = StopReason.BUDGET.value
        return None
    rows = np.arange(done, done + count)
    role = np.where(rows < trial_rows, Role.TRIAL.value, Role.PERTURBATION.value)
    if stage.iterate is None:
        role[:] = Role.START
    controls, round_.unsent = round_.unsent[:count], round_.unsent[count:]
    round_.sent = np.concatenate([round_.sent, state.asked + np.arange(count)])
    return _charge(state, index, controls, round_.realization[rows], role)


def join(first: int, parts: list[_Rows | None]) -> Batch | None:
    columns = [np.concatenate(column) for column in zip(*filter(None, parts), strict=True)]
    return Batch(first, *columns) if columns else None

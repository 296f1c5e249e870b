"""The next batch: a round from every stage that can run, as far as its budget covers."""

import numpy as np

from hpcopt.arrays import Indices, Matrix
from hpcopt.optimize import causal, rounds, stosag, verification
from hpcopt.optimize.goal import Goal
from hpcopt.optimize.problem import Batch, History, Problem, Role
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.stages import follow, goal_of, is_current, is_released, is_stale, record
from hpcopt.optimize.state import Ending, Stage, State

METHODS = {"causal": causal, "stosag": stosag}


def ask(problem: Problem, settings: OptimizerSettings, state: State, history: History) -> None:
    """Set the next batch: start the stages that can start, and take a round from each that runs."""
    stages, first = state.stages, state.asked
    parts: list[_Rows | None] = []
    for index, stage in enumerate(stages):
        if not is_released(stages, stage):
            continue
        if stage.parent is not None and is_stale(stage, stages[stage.parent]):
            parent = stages[stage.parent]
            stage = stages[index] = follow(
                goal_of(problem, settings, history, parent), parent, stage
            )
            record(goal_of(problem, settings, history, stage), stage)
        goal, spent = goal_of(problem, settings, history, stage), stage.simulations
        # The first stage stands alone, so that no later one can change its path.
        usable = stages[:1] if index == 0 else [s for s in stages if is_current(stages, s)]
        if stage.ending == Ending.NOT_YET and stage.iterations >= settings.max_iterations:
            stage.ending = Ending.ITERATIONS.value
        if stage.ending == Ending.NOT_YET:
            if stage.round is None and _leaves_it_to_another(goal, stages, stage):
                if stage.ending == Ending.NOT_YET:
                    continue
            else:
                parts.append(check := _check(goal, state, index, usable))
                # What a closing check shows decides the next trials.
                if check is None or not stage.checks[-1].budget:
                    if stage.round is None:
                        random = np.random.default_rng([settings.seed, index, stage.draws])
                        peers = rounds.Peers(usable, [part[0] for part in parts if part])
                        stage.round = METHODS[settings.method].propose(goal, stage, peers, random)
                    parts.append(send(settings, state, index, goal.realizations))
        if settings.verify_step_days and not stage.verified:
            parts.append(_close(goal, state, index, usable))
        stage.rounds += stage.simulations > spent
    state.batch = join(first, parts)


def _check(goal: Goal, state: State, index: int, peers: list[Stage]) -> "_Rows | None":
    """The stage's best point in finer time steps, if that is due."""
    stage, count = state.stages[index], goal.realizations
    check = verification.due(goal, stage, peers) if goal.settings.verify_step_days else None
    if check is None:
        return None
    check.sent = state.asked + np.arange(count)
    stage.checks.append(check)
    controls = np.tile(goal.controls(check.site), (count, 1))
    return _charge(
        state, index, controls, np.arange(count), np.full(count, Role.VERIFICATION.value)
    )


def _close(goal: Goal, state: State, index: int, peers: list[Stage]) -> "_Rows | None":
    """A stage that would end waits for its best point's check, and then chooses its answer."""
    stage = state.stages[index]
    if stage.ending in (Ending.NOT_YET, Ending.SKIPPED):
        return None
    assert stage.best is not None
    waiting = bool(stage.checks) and not stage.checks[-1].finished
    rows = None if waiting else _check(goal, state, index, peers)
    check = verification.check_of(peers, stage.best)
    if waiting or (check and not check.finished):
        stage.ending = Ending.NOT_YET.value
    else:
        stage.best, stage.verified = verification.answer(goal, stage, peers), True
        assert stage.trace is not None
        stage.trace = stage.trace[:-1]
        record(goal, stage)
    return rows


def _leaves_it_to_another(goal: Goal, stages: list[Stage], stage: Stage) -> bool:
    """Whether a stage with a higher floor, which does not bind, is solving the same problem.

    This stage then waits and shares that one's points; if that one has converged, it ends too.
    """
    if not causal.is_clear_of_floors(stage):
        return False
    leaders = [
        other
        for other in filter(causal.is_clear_of_floors, stages)
        if other.parent == stage.parent and (other.floors > stage.floors).any()
    ]
    for other in leaders:
        stage.margins = other.margins
        if other.ending in (Ending.CONVERGED, Ending.NO_GAIN):
            stage.ending = other.ending
            return True
    return any(
        other.ending == Ending.NOT_YET
        and _left(goal.settings, other, goal.realizations) >= goal.realizations
        and other.iterations < goal.settings.max_iterations
        for other in leaders
    )


_Rows = tuple[Matrix, Indices, Indices, Indices, Indices]


def _left(settings: OptimizerSettings, stage: Stage, realizations: int) -> int:
    """The stage's budget, less what it has spent and what its last check will take."""
    kept = realizations if settings.verify_step_days and stage.iterate is not None else 0
    return settings.max_simulations - stage.simulations - kept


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
    count = min(len(round_.unsent), _left(settings, stage, realizations))
    if done + count < trial_rows:
        count -= count % realizations
    if count <= 0:
        stage.ending = Ending.BUDGET.value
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

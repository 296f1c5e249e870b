"""The next batch: a round from every stage that can run, as far as its budget covers."""

import numpy as np

from hpcopt.arrays import Indices, Matrix
from hpcopt.optimize import causal, rounds, stosag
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
        if stage.ending != Ending.NOT_YET:
            continue
        if stage.iterations >= settings.max_iterations:
            stage.ending = Ending.ITERATIONS.value
            continue
        goal = goal_of(problem, settings, history, stage)
        if stage.round is None and _leaves_it_to_another(goal, stages, stage):
            continue
        if stage.round is None:
            random = np.random.default_rng([settings.seed, index, stage.draws])
            # The first stage stands alone, so that no later one can change its path.
            usable = stages[:1] if index == 0 else [s for s in stages if is_current(stages, s)]
            peers = rounds.Peers(usable, [part[0] for part in parts if part])
            stage.round = METHODS[settings.method].propose(goal, stage, peers, random)
        parts.append(send(settings, state, index, goal.realizations))
    state.batch = join(first, parts)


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
        if other.ending in (Ending.CONVERGED, Ending.NO_GAIN):
            stage.ending = other.ending
            return True
    return any(
        other.ending == Ending.NOT_YET
        and other.simulations + goal.realizations <= goal.settings.max_simulations
        and other.iterations < goal.settings.max_iterations
        for other in leaders
    )


_Rows = tuple[Matrix, Indices, Indices, Indices, Indices]


def send(settings: OptimizerSettings, state: State, index: int, realizations: int) -> _Rows | None:
    """Number the rows of the stage's round that its budget covers; end the stage if none."""
    stage = state.stages[index]
    round_ = stage.round
    assert round_ is not None
    done, trial_rows = len(round_.sent), round_.trials * realizations
    count = min(len(round_.unsent), settings.max_simulations - stage.simulations)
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
    state.asked += count
    stage.simulations += count
    stage.rounds += 1
    each = np.ones(count, dtype=np.int64)
    return controls, round_.realization[rows], each * index, each * stage.iterations, role


def join(first: int, parts: list[_Rows | None]) -> Batch | None:
    columns = [np.concatenate(column) for column in zip(*filter(None, parts), strict=True)]
    return Batch(first, *columns) if columns else None

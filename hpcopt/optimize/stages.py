"""The stages of the lexicographic method (Nguyen et al. 2023, Eqs. 11 and 12)."""

from collections.abc import Sequence

import numpy as np

from hpcopt.optimize.goal import Goal
from hpcopt.optimize.problem import History, Problem
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.state import Ending, Stage


def blank(problem: Problem, objective: int, gamma: float | None, parent: int | None) -> Stage:
    count = len(problem.objectives)
    return Stage(objective, gamma, parent, np.full(count, -np.inf), np.ones(count))


def plan(problem: Problem, gammas: Sequence[float]) -> list[Stage]:
    """The first objective; then for each gamma the later ones, each following the one before."""
    stages = [blank(problem, problem.order[0], None, None)]
    for gamma in gammas:
        parent = 0
        for objective in problem.order[1:]:
            stages.append(blank(problem, objective, float(gamma), parent))
            parent = len(stages) - 1
    return stages


def goal_of(problem: Problem, settings: OptimizerSettings, history: History, stage: Stage) -> Goal:
    margins = np.zeros(len(problem.offsets)) if stage.margins is None else stage.margins
    return Goal(problem, settings, history, stage.objective, stage.floors, stage.scales, margins)


def follow(goal: Goal, parent: Stage, stage: Stage) -> Stage:
    """A stage afresh, from its parent's answer and with a floor under it (Eq. 12b).

    `goal` is the parent's. If that stage could not meet the constraints, this one is not run.
    """
    stage = blank(goal.problem, stage.objective, stage.gamma, stage.parent)
    assert parent.best is not None and stage.gamma is not None
    reached, stage.margins = goal.exact.values(parent.best), parent.margins
    top = reached.objectives[parent.objective]
    stage.floors = parent.floors.copy()
    stage.floors[parent.objective] = top - (1 - stage.gamma) * abs(top)
    sizes = np.abs(reached.objectives)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    stage.scales = np.where(np.isfinite(parent.floors), parent.scales, sizes)
    if top > 0:
        stage.scales[parent.objective] = stage.floors[parent.objective] or top
    stage.origin = stage.iterate = stage.best = parent.best
    if not goal.feasible(reached) and parent.ending not in (Ending.BUDGET, Ending.ITERATIONS):
        stage.ending = Ending.SKIPPED.value
    return stage


def is_released(stages: list[Stage], stage: Stage) -> bool:
    """Whether every stage that this one depends on has ended."""
    if stage.parent is None:
        return True
    parent = stages[stage.parent]
    return parent.ending != Ending.NOT_YET and is_released(stages, parent)


def is_stale(stage: Stage, parent: Stage) -> bool:
    """Whether the stage has yet to start from its parent's present answer."""
    assert parent.best is not None
    kept = np.isfinite(parent.floors)
    return (
        stage.origin is None
        or not np.array_equal(stage.origin.own, parent.best.own)
        or not np.array_equal(stage.floors[kept], parent.floors[kept])
    )


def is_current(stages: list[Stage], stage: Stage) -> bool:
    """Whether the stage has started, and from answers that still stand."""
    if stage.parent is None:
        return True
    parent = stages[stage.parent]
    return is_released(stages, stage) and is_current(stages, parent) and not is_stale(stage, parent)


def record(goal: Goal, stage: Stage) -> None:
    """Add a row to the stage's trace."""
    assert stage.iterate is not None and stage.best is not None
    now, best = goal.exact.values(stage.iterate), goal.exact.values(stage.best)
    top = best.objectives[stage.objective] if goal.feasible(best) else np.nan
    row = np.array([[stage.iterations, stage.simulations, now.violation, top, *now.objectives]])
    stage.trace = row if stage.trace is None else np.vstack([stage.trace, row])

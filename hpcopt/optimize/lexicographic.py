"""The stages of the lexicographic method (Nguyen et al. 2023, Eqs. 11 and 12)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcopt.arrays import Indices
from hpcopt.optimize import front, rounds, sample
from hpcopt.optimize.methods import method_of
from hpcopt.optimize.nlp import UNASKED, EvaluatedPoint, StageProblem
from hpcopt.optimize.problem import History, Problem, is_inner
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.state import Phase, Stage, State, StopReason


def blank(problem: Problem, objective: int, gamma: float | None, parent: int | None) -> Stage:
    count = len(problem.objectives)
    return Stage(objective, gamma, parent, np.full(count, -np.inf), np.ones(count))


def plan(problem: Problem, gammas: Sequence[float]) -> list[Stage]:
    """The first objective; then for each gamma the later ones, each following the one before."""
    stages = [blank(problem, problem.order[0], None, None)]
    if count := problem.points:
        stages.append(blank(problem, problem.order[1], None, 0))
        stages += [blank(problem, problem.order[0], None, 1) for _ in range(count - 2)]
        for stage, point in zip(stages, (1, count, *range(2, count)), strict=True):
            stage.point = point
    for gamma in gammas:
        parent = 0
        for objective in problem.order[1:]:
            stages.append(blank(problem, objective, float(gamma), parent))
            parent = len(stages) - 1
    return stages


def nlp_of(
    problem: Problem, settings: OptimizerSettings, history: History, stage: Stage
) -> StageProblem:
    margins = np.zeros(len(problem.offsets)) if stage.margins is None else stage.margins
    if (budget := front.budget(problem, settings, stage.point)) != settings.max_simulations:
        settings = settings.model_copy(update={"max_simulations": budget})
    return StageProblem(
        problem,
        settings,
        history,
        stage.objective,
        stage.floors,
        stage.scales,
        margins,
        method_of(problem, settings).handicap,
        stage.sample,
    )


def follow(nlp: StageProblem, stages: list[Stage], stage: Stage) -> Stage:
    """A stage afresh, from its parent's answer and with a floor under it (Eq. 12b).

    `nlp` is the parent's. If that stage could not meet the constraints, this one is not run.
    """
    parent, point = stages[stage.parent or 0], stage.point
    stage = blank(nlp.problem, stage.objective, stage.gamma, stage.parent)
    assert parent.best is not None
    reached, stage.margins = nlp.exact.values(parent.best), parent.margins
    top = reached.objectives[parent.objective]
    stage.floors, stage.point = parent.floors.copy(), point
    sizes = np.abs(reached.objectives)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    stage.scales = np.where(np.isfinite(parent.floors), parent.scales, sizes)
    if stage.gamma is None:
        front.set_floor(nlp, stages, stage)
    else:
        stage.floors[parent.objective] = top - (1 - stage.gamma) * abs(top)
        if top > 0:
            stage.scales[parent.objective] = stage.floors[parent.objective] or top
    stage.origin = stage.iterate = stage.best = parent.best
    if not nlp.feasible(reached) and parent.stop_reason not in (
        StopReason.BUDGET,
        StopReason.ITERATIONS,
    ):
        stage.stop_reason, stage.phase = StopReason.SKIPPED.value, Phase.DONE.value
        return stage
    own = nlp_of(nlp.problem, nlp.settings, nlp.history, stage)
    stage.remember(parent.best.row[None])
    begin(own, stage)
    if is_inner(point, nlp.problem.points) and nlp.problem.plans is None:
        stage.round = front.first_round(replace(own, sample=stage.sample), stages, stage)
    return stage


def begin(nlp: StageProblem, stage: Stage) -> None:
    """Let a stage search from its origin."""
    assert stage.origin is not None
    if method_of(nlp.problem, nlp.settings).samples:
        sample.anchor(nlp, stage, stage.origin)


def is_released(stages: list[Stage], stage: Stage) -> bool:
    """Whether every stage that this one depends on has ended."""
    if stage.parent is None:
        return True
    parent = stages[stage.parent]
    return parent.done and is_released(stages, parent)


def is_stale(stage: Stage, parent: Stage) -> bool:
    """Whether the stage has yet to start from its parent's present answer."""
    assert parent.best is not None
    kept = np.isfinite(parent.floors) & (np.arange(len(parent.floors)) != stage.objective)
    return (
        stage.origin is None
        or not np.array_equal(stage.origin.simulated, parent.best.simulated)
        or not np.array_equal(stage.floors[kept], parent.floors[kept])
    )


def is_current(stages: list[Stage], stage: Stage) -> bool:
    """Whether the stage has started, and from answers that still stand."""
    if stage.parent is None:
        return True
    parent = stages[stage.parent]
    return is_released(stages, stage) and is_current(stages, parent) and not is_stale(stage, parent)


def record(nlp: StageProblem, stage: Stage) -> None:
    """Add a row to the stage's trace."""
    assert stage.iterate is not None and stage.best is not None
    now, best = nlp.exact.values(stage.iterate), nlp.exact.values(stage.best)
    top = best.objectives[stage.objective] if nlp.feasible(best) else np.nan
    row = np.array([[stage.iterations, stage.simulations, now.violation, top, *now.objectives]])
    stage.trace = row if stage.trace is None else np.vstack([stage.trace, row])


def consider(nlp: StageProblem, stage: Stage, candidates: list[EvaluatedPoint]) -> None:
    for point in candidates:
        stage.best = point if stage.best is None else nlp.better(stage.best, point)


def share_points(
    problem: Problem,
    settings: OptimizerSettings,
    state: State,
    history: History,
    points: list[Indices],
) -> None:
    """Offer a round's points to every later stage whose answer no other stage has built on."""
    for stage in state.stages[1:]:
        # An answer that has been checked, or that another stage has built on, stays.
        settled = stage.done and (
            bool(settings.verify_step_days)
            or any(
                other.parent is not None and state.stages[other.parent] is stage
                for other in state.stages
            )
        )
        if stage.origin and is_released(state.stages, stage) and not (settled or stage.sample):
            nlp = nlp_of(problem, settings, history, stage)
            consider(
                nlp, stage, rounds.candidates(nlp, (row for row in points if UNASKED not in row))
            )


def waits_for_another(nlp: StageProblem, stages: list[Stage], stage: Stage) -> bool:
    """Whether a stage with a higher floor, which does not bind, is solving the same problem.

    This stage then waits and shares that one's points; if that one has converged, it ends too.
    """
    floors_are_slack = method_of(nlp.problem, nlp.settings).floors_are_slack
    if stage.stop_reason != StopReason.NOT_YET or stage.sample or not floors_are_slack(stage):
        return False
    leaders = [
        other
        for other in filter(floors_are_slack, stages)
        if other.parent == stage.parent and (other.floors > stage.floors).any()
    ]
    for other in leaders:
        stage.margins = other.margins
        if other.done and other.stop_reason in (StopReason.CONVERGED, StopReason.NO_GAIN):
            stage.stop_reason = other.stop_reason
            return False
    return any(not other.done for other in leaders)

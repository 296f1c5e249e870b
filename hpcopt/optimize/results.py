"""Where each stage stands, in figures and in words."""

import numpy as np

from hpcopt.optimize import verification
from hpcopt.optimize.goal import Goal, Site
from hpcopt.optimize.problem import History, Point, Problem, StageResult, Trace, Verdict
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.stages import goal_of, is_released
from hpcopt.optimize.state import Ending, Stage, State

_REASONS = {
    Ending.BUDGET: "reached the limit on simulations; a larger limit takes it further",
    Ending.ITERATIONS: "reached the limit on iterations (max_iterations)",
    Ending.CONVERGED: "converged: the objective and the controls stopped changing",
    Ending.NO_DESCENT: "converged: no better point was found, even with new gradients",
    Ending.NO_GAIN: "converged: more simulations no longer pay",
    Ending.SKIPPED: "not run, because the stage before it found no feasible point",
}
_BY_ITSELF = (Ending.CONVERGED, Ending.NO_DESCENT, Ending.NO_GAIN)


def results(
    problem: Problem, settings: OptimizerSettings, state: State, history: History
) -> list[StageResult]:
    """Every planned stage, started or not."""
    goals = [goal_of(problem, settings, history, stage) for stage in state.stages]
    sites = [stage.best for stage in state.stages]
    points = [goal.point(site) if site else None for goal, site in zip(goals, sites, strict=True)]
    feasible = [point for point in points if point and point.feasible]
    found = []
    for stage, goal, site, best in zip(state.stages, goals, sites, points, strict=True):
        finished = stage.ending != Ending.NOT_YET and is_released(state.stages, stage)
        found.append(
            StageResult(
                objective=stage.objective,
                gamma=stage.gamma,
                floors=stage.floors,
                started=stage.parent is None or stage.origin is not None,
                finished=finished,
                converged=finished and stage.ending in _BY_ITSELF,
                reason=_reason(stage, best, feasible) if finished else "",
                iterations=stage.iterations,
                rounds=stage.rounds,
                simulations=stage.simulations,
                best=best,
                dominated=best is not None and _dominated(problem, best, feasible),
                trace=_trace(stage),
                verdict=_verdict(goal, state, site) if site else None,
                obstacle=None if best is None or best.feasible else stage.obstacle,
            )
        )
    return found


def _verdict(goal: Goal, state: State, site: Site) -> Verdict | None:
    check = verification.check_of(state.stages, site)
    return verification.verdict(goal, check) if check and check.finished else None


def _reason(stage: Stage, best: Point | None, feasible: list[Point]) -> str:
    reason = _REASONS[Ending(stage.ending)]
    if best is None or stage.ending == Ending.SKIPPED:
        return reason
    if not best.feasible:
        cause = "the violation stopped falling" if stage.ending in _BY_ITSELF else reason
        return f"found no feasible point, and gives the least infeasible one: {cause}"
    own = best.objectives[stage.objective]
    top = max(point.objectives[stage.objective] for point in feasible)
    if stage.parent is None and top > own:
        lead = f"{100 * (top - own) / abs(own):.2g}%" if own else f"{top:.3g}"
        return f"{reason}. A later stage found a higher value, by {lead}"
    return reason


def _dominated(problem: Problem, point: Point, others: list[Point]) -> bool:
    leads = [(other.objectives - point.objectives)[list(problem.order)] for other in others]
    return any((lead >= 0).all() and (lead > 0).any() for lead in leads)


def _trace(stage: Stage) -> Trace:
    rows = np.empty((0, 4 + len(stage.floors))) if stage.trace is None else stage.trace
    counts = rows[:, :2].astype(np.int64)
    return Trace(counts[:, 0], counts[:, 1], rows[:, 4:], rows[:, 2], rows[:, 3])

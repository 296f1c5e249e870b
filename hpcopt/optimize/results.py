"""Where each stage stands, in figures and in words."""

from dataclasses import replace

import numpy as np

from hpcopt.optimize import closing, front, verification
from hpcopt.optimize.ask_tell import visible
from hpcopt.optimize.lexicographic import is_released, nlp_of
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.problem import History, PointResult, Problem, StageResult, Trace, Verdict
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.state import Stage, State, StopReason

_REASONS = {
    StopReason.BUDGET: "reached the limit on simulations; a larger limit takes it further",
    StopReason.ITERATIONS: "reached the limit on iterations (max_iterations)",
    StopReason.CONVERGED: "converged: the objective and the controls stopped changing",
    StopReason.NO_DESCENT: "converged: no better point was found, even with new gradients",
    StopReason.NO_GAIN: "converged: more simulations no longer pay",
    StopReason.SKIPPED: "not run, because the stage before it found no feasible point",
}
FLAT = (
    "stopped where it began: no perturbation changed the objective or a constraint, so this may be"
    " a plateau and no optimum. Start elsewhere"
)
_BY_ITSELF = (StopReason.CONVERGED, StopReason.NO_DESCENT, StopReason.NO_GAIN)


def stage_results(
    problem: Problem, settings: OptimizerSettings, state: State, history: History
) -> list[StageResult]:
    """Every planned stage, started or not."""
    history = visible(state, history)
    nlps = [nlp_of(problem, settings, history, stage) for stage in state.stages]
    answers = [closing.best_whole(*each) for each in zip(nlps, state.stages, strict=True)]
    nlps = [nlp.whole for nlp in nlps]
    if problem.points:  # its floors are a means, and no part of what the study asks
        nlps = [replace(nlp, floors=np.full(len(nlp.floors), -np.inf)) for nlp in nlps]
        answers = answers if state.batch else front.answers(nlps[0].exact, state.stages)
    bests = [nlp.result(point) if point else None for nlp, point in zip(nlps, answers, strict=True)]
    feasible = [best for best in bests if best and best.feasible]
    found = []
    for stage, nlp, point, best in zip(state.stages, nlps, answers, bests, strict=True):
        finished = stage.done and is_released(state.stages, stage)
        flat = finished and stage.stop_reason in _BY_ITSELF and _is_flat(nlp, stage)
        found.append(
            StageResult(
                objective=stage.objective,
                gamma=stage.gamma,
                floors=stage.floors,
                started=stage.parent is None or stage.origin is not None,
                finished=finished,
                converged=finished and stage.stop_reason in _BY_ITSELF and not flat,
                reason=_reason(stage, best, feasible, flat) if finished else "",
                iterations=stage.iterations,
                rounds=stage.rounds,
                simulations=stage.simulations,
                best=best,
                dominated=best is not None and _dominated(problem, best, feasible),
                trace=_trace(stage),
                verdict=_verdict(nlp, state, point) if point else None,
                obstacle=None if best is None or best.feasible else stage.obstacle,
                point=stage.point,
                multipliers=stage.multipliers,
                gains=stage.gains,
                fell_back=stage.done and stage.forgone > verification.TOLERANCE,
            )
        )
    return found


def _is_flat(nlp: StageProblem, stage: Stage) -> bool:
    """Whether every simulation gave just what the start did."""
    if (
        stage.parent is not None
        or nlp.realizations > 1
        or stage.points is None
        or len(stage.points) < 2
    ):
        return False
    numbers = stage.points[nlp.history.finished(stage.points[:, 0]), 0]
    return not np.ptp(nlp.history.outputs[numbers], axis=0).any()


def _verdict(nlp: StageProblem, state: State, point: EvaluatedPoint) -> Verdict | None:
    check = verification.check_of(state.stages, point)
    return verification.verdict(nlp, check) if check and check.finished else None


def _reason(stage: Stage, best: PointResult | None, feasible: list[PointResult], flat: bool) -> str:
    reason = FLAT if flat else _REASONS[StopReason(stage.stop_reason)]
    if best is None or stage.stop_reason == StopReason.SKIPPED:
        return reason
    if not best.feasible:
        cause = "the violation stopped falling" if stage.stop_reason in _BY_ITSELF else reason
        return f"found no feasible point, and gives the least infeasible one: {cause}"
    if stage.forgone > verification.TOLERANCE:
        reason += (
            f". Its answer is {100 * stage.forgone:.2g}% below the best that it found, which "
            f"{_why_not(stage)}"
        )
    value = best.objectives[stage.objective]
    top = max(point.objectives[stage.objective] for point in feasible)
    if stage.parent is None and top > value:
        lead = f"{100 * (top - value) / abs(value):.2g}%" if value else f"{top:.3g}"
        return f"{reason}. A later stage found a higher value, by {lead}"
    return reason


def _why_not(stage: Stage) -> str:
    """Why a stage's best point is not its answer."""
    tests = {"in finer time steps": stage.checks, "in every realization": stage.completions}
    reasons = [words for words, made in tests.items() if made]
    if not reasons:
        return "the budget left no room to simulate in every realization"
    return f"was not shown to keep the limits {' and '.join(reasons)}"


def _dominated(problem: Problem, point: PointResult, others: list[PointResult]) -> bool:
    leads = [(other.objectives - point.objectives)[list(problem.order)] for other in others]
    return any((lead >= 0).all() and (lead > 0).any() for lead in leads)


def _trace(stage: Stage) -> Trace:
    rows = np.empty((0, 4 + len(stage.floors))) if stage.trace is None else stage.trace
    counts = rows[:, :2].astype(np.int64)
    return Trace(counts[:, 0], counts[:, 1], rows[:, 4:], rows[:, 2], rows[:, 3])

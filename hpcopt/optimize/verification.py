"""Simulating a stage's best point again in finer time steps, and correcting the stage by that.

An optimizer exploits whatever the simulator's long time steps get wrong. Where the finer steps
break a constraint by more than the simulator's own did, the stage keeps that much clear of it. Its
answer is the best point that is feasible in the study's own steps and holds in the finer ones.
"""

import functools

import numpy as np

from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem, Values
from hpcopt.optimize.problem import PointResult, Problem, Verdict
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.state import Check, Stage, StopReason

# What a limit or the objective may lose in the finer steps, and the part that is planned for.
TOLERANCE, _ALLOWANCE = 0.01, 0.003
# Until it closes, a later stage keeps this share of what its gamma lets go, up to so much of the
# earlier objective, to pay for its corrections with.
_RESERVED_SHARE, _MOST_RESERVE = 0.2, 0.002
# The first check of a stage with constraints comes after so many iterations.
_FIRST_CHECK = 5
# A stage closes when so many simulations are left, beside three for each realization.
_CLOSING = 7
# A stage that would have ended corrects its answer at most so many times.
_MOST_CORRECTIONS = 8
# After more than so many checks in closing, a stage only checks points that keep their margins.
_MOST_TRIES = 3


def _both(nlp: StageProblem, check: Check) -> tuple[Values, Values] | None:
    """The values in the study's steps and in the finer, on the realizations that both have."""
    exact, fine = nlp.exact, nlp.point_at(check.sent)
    if fine is None or not ((fine.simulated >= 0) & (check.point.imputed >= 0)).any():
        return None
    return exact.values(check.point, fine), exact.values(fine, check.point)


def verdict(nlp: StageProblem, check: Check) -> Verdict:
    if (found := _both(nlp, check)) is None:
        return Verdict(None, False, False)
    (coarse, fine), point = found, nlp.point_at(check.sent)
    assert point is not None
    violation = float(fine.violations[: len(nlp.margins)].max(initial=0.0))
    holds = violation <= max(TOLERANCE, nlp.settings.constraint_tolerance)
    judged = np.isfinite(nlp.floors) | (np.arange(len(nlp.floors)) == nlp.objective)
    kept = fine.objectives >= coarse.objectives - TOLERANCE * np.abs(coarse.objectives)
    # Where a realization failed, the others' change stands for the ensemble's.
    objectives = nlp.values(check.point).objectives + fine.objectives - coarse.objectives
    return Verdict(
        PointResult(point.simulated, objectives, violation, holds), holds, bool(kept[judged].all())
    )


def check_of(stages: list[Stage], point: EvaluatedPoint) -> Check | None:
    """Any stage's check of this point, finished or not."""
    checks = (check for stage in stages for check in stage.checks)
    return next(
        (check for check in checks if np.array_equal(check.point.simulated, point.simulated)),
        None,
    )


def _converged(stage: Stage) -> int:
    """Why the stage would have ended by itself, had its last check held."""
    stop_reason = stage.checks[-1].stop_reason if stage.checks else StopReason.NOT_YET.value
    return StopReason.NOT_YET.value if stop_reason == StopReason.BUDGET else stop_reason


def closing_checks(settings: OptimizerSettings, stage: Stage) -> int:
    """How many checks the stage has made in closing, under its present budget."""
    return sum(check.budget == settings.max_simulations for check in stage.checks)


def reserve(problem: Problem, settings: OptimizerSettings, stage: Stage) -> float:
    """How far the stage keeps above its floors."""
    corrects = settings.verify_step_days and len(problem.offsets)
    if not corrects or stage.gamma is None or closing_checks(settings, stage):
        return 0.0
    return min(_RESERVED_SHARE * (1 - stage.gamma), _MOST_RESERVE)


def before_closing(nlp: StageProblem, stage: Stage) -> float:
    """The simulations that a stage may spend before it closes."""
    budget = nlp.settings.max_simulations
    if not nlp.settings.verify_step_days or not len(nlp.margins) or stage.iterations < _FIRST_CHECK:
        return np.inf
    return budget - stage.simulations - min(_CLOSING + 3 * nlp.realizations, 0.4 * budget)


def is_closing(nlp: StageProblem, stage: Stage) -> bool:
    """Whether all that is left to do is to make an answer hold: it has converged, or time is up."""
    assert stage.best is not None
    if before_closing(nlp, stage) > nlp.realizations and _converged(stage) == StopReason.NOT_YET:
        return False
    return bool(stage.checks) or nlp.could_hold(stage.best)


def due(nlp: StageProblem, stage: Stage, peers: list[Stage]) -> Check | None:
    """The check to make now, if any, with its simulations yet to be numbered.

    A stage with constraints checks ever more rarely on its way, so that little is left to correct.
    As it begins to close it checks its iterate, and then each point that could be the answer.
    """
    budget, point = nlp.settings.max_simulations, stage.best
    left, closing = budget - stage.simulations, is_closing(nlp, stage)
    assert point is not None and stage.iterate is not None
    last = stage.checks[-1] if stage.checks else None
    if stage.stop_reason != StopReason.NOT_YET:
        wanted = left >= nlp.realizations and nlp.feasible(nlp.exact.values(point))
    elif not closing:
        wanted = len(nlp.margins) > 0 and left >= _CLOSING + 6 * nlp.realizations
        wanted &= stage.iterations >= (3 * last.iteration if last else _FIRST_CHECK)
        wanted &= nlp.could_hold(point)
    elif last is None or last.budget != budget:
        wanted = left >= 3 * nlp.realizations
        point = stage.iterate if nlp.values(stage.iterate).violation < 10 * TOLERANCE else point
    else:
        is_new = point.simulated.max() > last.sent.max() or _converged(stage) != StopReason.NOT_YET
        wanted = is_new and nlp.could_hold(point)
        if _is_worth_a_try(nlp, stage, peers, [point] * wanted):
            wanted, point = True, stage.iterate
        wanted &= left >= nlp.realizations
    if not wanted or check_of(peers, point):
        return None
    if point is stage.best and (closing or stage.stop_reason != StopReason.NOT_YET):
        held = holding(nlp, peers)
        if held and _best_of(nlp, [*held, point]).simulated is not point.simulated:
            return None
    stop_reason = stage.stop_reason or _converged(stage)
    final = closing or stop_reason != StopReason.NOT_YET
    return Check(point, np.arange(nlp.realizations), stage.iterations, stop_reason, budget * final)


def _is_worth_a_try(
    nlp: StageProblem, stage: Stage, peers: list[Stage], surer: list[EvaluatedPoint]
) -> bool:
    """Whether to check a closing stage's iterate, whatever its margins, before `surer` points.

    A margin is partly the noise of one simulation, so only a check can tell that a point fails.
    """
    point = stage.iterate
    assert point is not None
    if check_of(peers, point) or not nlp.feasible(nlp.exact.values(point)):
        return False
    if closing_checks(nlp.settings, stage) > _MOST_TRIES:
        return False
    if surer and not can_afford_failure(nlp, stage):
        return False
    return _best_of(nlp, [*holding(nlp, peers), *surer, point]).simulated is point.simulated


def can_afford_failure(nlp: StageProblem, stage: Stage) -> bool:
    """Whether the budget covers a check, a round of repairs, and another check."""
    return nlp.settings.max_simulations - stage.simulations > 3 * nlp.realizations


def _is_only_a_fallback(nlp: StageProblem, stage: Stage) -> bool:
    """Whether the point just checked holds, but the budget covers mending a better iterate."""
    check, left = stage.checks[-1], nlp.settings.max_simulations - stage.simulations
    assert stage.iterate is not None
    if closing_checks(nlp.settings, stage) < 2 or left < 2 * nlp.realizations:
        return False
    sure, hoped = (nlp.values(p).objectives[nlp.objective] for p in (check.point, stage.iterate))
    return bool(hoped > sure) and verdict(nlp, check).limits_hold


def take_in(nlp: StageProblem, stage: Stage) -> bool:
    """Learn from the stage's last check, which has just finished. True if its constraints moved."""
    check = stage.checks[-1]
    check.finished, found = True, _both(nlp, check)
    corrections = sum(each.stop_reason != StopReason.NOT_YET for each in stage.checks)
    if check.stop_reason != StopReason.NOT_YET and (
        found is None or verdict(nlp, check).limits_hold or corrections > _MOST_CORRECTIONS
    ):
        stage.stop_reason = check.stop_reason
        return False
    if found is None:
        return False
    if check.budget and not _is_only_a_fallback(nlp, stage):
        stage.iterate = check.point
    coarse, fine = (each.constraints[: len(nlp.margins)] for each in found)
    stage.margins = np.maximum(coarse - fine - _ALLOWANCE, 0.0)
    if check.budget and verdict(nlp, check).limits_hold:  # so that it stays a feasible point
        stage.margins = np.minimum(stage.margins, np.maximum(coarse, 0))
    return bool((stage.margins != nlp.margins).any())


def holding(nlp: StageProblem, peers: list[Stage]) -> list[EvaluatedPoint]:
    checks = [check for peer in peers for check in peer.checks if check.finished]
    feasible = [check for check in checks if nlp.feasible(nlp.exact.values(check.point))]
    return [check.point for check in feasible if verdict(nlp, check).limits_hold]


def _best_of(nlp: StageProblem, candidates: list[EvaluatedPoint]) -> EvaluatedPoint:
    return functools.reduce(nlp.exact.better, candidates)


def answer(nlp: StageProblem, stage: Stage, peers: list[Stage]) -> EvaluatedPoint:
    """The best point that holds, if any does."""
    assert stage.best is not None
    return _best_of(nlp, holding(nlp, peers) or [stage.best])


def is_far_poorer(nlp: StageProblem, answer: EvaluatedPoint, best: EvaluatedPoint) -> bool:
    value, top = (nlp.values(point).objectives[nlp.objective] for point in (answer, best))
    return bool(value < top - TOLERANCE * abs(top))

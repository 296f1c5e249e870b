"""Simulating a stage's best point again in finer time steps, and correcting the stage by that.

An optimizer exploits whatever the simulator's long time steps get wrong. Where the finer steps
break a constraint by more than the simulator's own did, the stage keeps that much clear of it. Its
answer is the best point that is feasible in the study's own steps and holds in the finer ones.
"""

import numpy as np

from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem, Values
from hpcopt.optimize.problem import PointResult, Verdict
from hpcopt.optimize.state import Check, Stage

# What a limit or the objective may lose in the finer steps, and the part that is planned for.
TOLERANCE, _ALLOWANCE = 0.01, 0.003
# A point whose objective is lower by this share is far from another.
_FAR = 0.03
# A stage with limits is checked on its way after so many iterations, and then after so many times
# as many, while so many simulations and so many for each realization are left.
_FIRST_CHECK, _RARER, _LEFT = 5, 3, (7, 6)


def _is_whole(check: Check) -> bool:
    return bool((check.sent >= 0).all())


def _both(nlp: StageProblem, check: Check) -> tuple[Values, Values] | None:
    """The values in the study's steps and in the finer, on the realizations that both have."""
    exact = (nlp.whole if _is_whole(check) else nlp).exact
    fine = exact.point_at(check.sent)
    if fine is None or not ((fine.simulated >= 0) & (check.point.imputed >= 0)).any():
        return None
    return exact.values(check.point, fine), exact.values(fine, check.point)


def verdict(nlp: StageProblem, check: Check) -> Verdict:
    """Of a check in every realization."""
    nlp = nlp.whole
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
    """Any stage's check of this point in every realization, finished or not.

    One that crashed is forgotten under a new budget, so that it is tried again.
    """
    checks = (c for s in stages for c in s.checks if _is_whole(c) and (c.closing or not c.crashed))
    return next((check for check in checks if check.point.is_same(point)), None)


def holding(nlp: StageProblem, stages: list[Stage]) -> list[EvaluatedPoint]:
    """The points that are feasible in the study's own steps, and hold in the finer ones."""
    exact = nlp.whole.exact
    checks = [c for stage in stages for c in stage.checks if c.finished and _is_whole(c)]
    feasible = [check for check in checks if exact.feasible(exact.values(check.point))]
    return [check.point for check in feasible if verdict(nlp, check).limits_hold]


def due_on_the_way(
    nlp: StageProblem, stage: Stage, peers: list[Stage], corrects: bool
) -> EvaluatedPoint | None:
    """The point of a search to check now, if any, so that little is left to correct at its end.

    A method that `corrects` may roam far from its best feasible point, where a check says little.
    """
    assert stage.best is not None and stage.iterate is not None
    left = nlp.settings.max_simulations - stage.simulations
    due = _RARER * stage.checks[-1].iteration if stage.checks else _FIRST_CHECK
    if not nlp.settings.verify_step_days or nlp.problem.is_capped.all():
        return None
    if stage.iterations < due or left < _LEFT[0] + _LEFT[1] * len(nlp.members):
        return None
    if corrects and is_far_poorer(nlp, stage.best, stage.iterate):
        return stage.iterate
    return stage.best if nlp.could_hold(stage.best) and not check_of(peers, stage.best) else None


def is_far_poorer(nlp: StageProblem, point: EvaluatedPoint, other: EvaluatedPoint) -> bool:
    value, top = (nlp.values(each).objectives[nlp.objective] for each in (point, other))
    return bool(value < top - _FAR * abs(top))


def take_in(nlp: StageProblem, stage: Stage, check: Check) -> None:
    """Keep clear of each limit by what a check that has just finished showed."""
    check.finished, found = True, _both(nlp, check)
    if found is None:
        check.crashed = True
        return
    coarse, fine = (each.constraints[: len(nlp.margins)] for each in found)
    stage.margins = np.maximum(coarse - fine - _ALLOWANCE, 0.0) * ~nlp.problem.is_capped
    if check.closing and verdict(nlp, check).limits_hold:  # so that it stays a feasible point
        stage.margins = np.minimum(stage.margins, np.maximum(coarse, 0))

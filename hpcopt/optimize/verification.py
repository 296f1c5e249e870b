"""Simulating a stage's best point again in finer time steps, and correcting the stage by that.

An optimizer exploits whatever the simulator's long time steps get wrong. Where the finer steps
break a constraint by more than the simulator's own did, the stage keeps that much clear of it. Its
answer is the best point that is feasible in the study's own steps and holds in the finer ones.
"""

import numpy as np

from hpcopt.optimize.goal import Goal, Site, Values
from hpcopt.optimize.problem import Point, Verdict
from hpcopt.optimize.state import Check, Ending, Stage

# What a limit or the objective may lose in the finer steps, and the part that is planned for.
TOLERANCE, _ALLOWANCE = 0.01, 0.005
# The first check of a stage with constraints comes after so many iterations.
_FIRST_CHECK = 5
_CLOSING = 9
# A stage that would have ended corrects its answer at most so many times.
_MOST_CORRECTIONS = 6


def _both(goal: Goal, check: Check) -> tuple[Values, Values] | None:
    """The values in the study's steps and in the finer, on the realizations that both have."""
    exact, fine = goal.exact, goal.site(check.sent)
    if fine is None or not ((fine.own >= 0) & (check.site.judged >= 0)).any():
        return None
    return exact.values(check.site, fine), exact.values(fine, check.site)


def verdict(goal: Goal, check: Check) -> Verdict:
    if (found := _both(goal, check)) is None:
        return Verdict(None, False, False)
    (coarse, fine), site = found, goal.site(check.sent)
    assert site is not None
    violation = float(fine.shortfall[: len(goal.margins)].max(initial=0.0))
    holds = violation <= max(TOLERANCE, goal.settings.constraint_tolerance)
    judged = np.isfinite(goal.floors) | (np.arange(len(goal.floors)) == goal.objective)
    kept = fine.objectives >= coarse.objectives - TOLERANCE * np.abs(coarse.objectives)
    # Where a realization failed, the others' change stands for the ensemble's.
    objectives = goal.values(check.site).objectives + fine.objectives - coarse.objectives
    return Verdict(Point(site.own, objectives, violation, holds), holds, bool(kept[judged].all()))


def check_of(stages: list[Stage], site: Site) -> Check | None:
    """Any stage's check of this point, finished or not."""
    checks = (check for stage in stages for check in stage.checks)
    return next((check for check in checks if np.array_equal(check.site.own, site.own)), None)


def is_closing(goal: Goal, stage: Stage) -> bool:
    """Whether the budget has room for only a few more trials before the last check.

    The steps then shorten, so that the answer stays near the point that was last checked.
    """
    left = goal.settings.max_simulations - stage.simulations
    few = left <= min(_CLOSING * min(goal.realizations, 1) + 3 * goal.realizations, stage.simulations / 2)
    return bool(goal.settings.verify_step_days) and len(goal.margins) > 0 and few


def is_due(goal: Goal, stage: Stage, peers: list[Stage]) -> bool:
    """Whether the best point is to be checked now.

    A stage with constraints checks ever more rarely on its way, and once shortly before its budget
    ends, so that the last check finds little to correct.
    """
    left = goal.settings.max_simulations - stage.simulations
    if stage.best is None or left < goal.realizations or check_of(peers, stage.best):
        return False
    if stage.ending != Ending.NOT_YET:
        return goal.feasible(goal.exact.values(stage.best))
    if not len(goal.margins) or left < 4 * goal.realizations or not stage.iterations:
        return False
    if not goal.feasible(goal.values(stage.best)):
        return False
    last = stage.checks[-1] if stage.checks else None
    since = stage.iterations - (last.iteration if last else 0)
    if last is None and since >= _FIRST_CHECK:
        return True
    closing = is_closing(goal, stage) or left <= goal.realizations + 3 * stage.simulations / max(stage.rounds, 1)
    if last is None or since < 2:
        return last is None and closing
    return since >= last.iteration or not verdict(goal, last).limits_hold or (closing and since > 2)


def take_in(goal: Goal, stage: Stage) -> bool:
    """Learn from the stage's last check, which has just finished. True if its constraints moved."""
    check = stage.checks[-1]
    check.finished, found = True, _both(goal, check)
    corrections = sum(each.ending != Ending.NOT_YET for each in stage.checks)
    if check.ending != Ending.NOT_YET and (
        found is None or verdict(goal, check).limits_hold or corrections > _MOST_CORRECTIONS
    ):
        stage.ending = check.ending
        return False
    if found is None:
        return False
    worse = (found[0].constraints - found[1].constraints)[: len(goal.margins)]
    # Corrections that do not settle stop giving back what earlier ones took.
    stage.margins = np.maximum(worse - _ALLOWANCE, goal.margins * (corrections > 1))
    return bool((stage.margins != goal.margins).any())


def answer(goal: Goal, stage: Stage, peers: list[Stage]) -> Site:
    """The best point that holds; without one, the best that is feasible in the study's steps."""
    assert stage.best is not None
    exact = goal.exact
    checks = [check for peer in peers for check in peer.checks if check.finished]
    checks = [check for check in checks if exact.feasible(exact.values(check.site))]
    holding = [check.site for check in checks if verdict(goal, check).limits_hold]
    if not holding and exact.feasible(exact.values(stage.best)):
        return stage.best
    best, *others = holding or [stage.best, *(check.site for check in checks)]
    for site in others:
        best = exact.better(best, site)
    return best

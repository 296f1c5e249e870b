"""Simulating a stage's best point again in finer time steps, and correcting the stage by that.

An optimizer exploits whatever the simulator's long time steps get wrong. Where the finer steps
break a constraint by more than the simulator's own did, the stage keeps that much clear of it. Its
answer is the best point that is feasible in the study's own steps and holds in the finer ones.
"""

import functools

import numpy as np

from hpcopt.optimize.goal import Goal, Site, Values
from hpcopt.optimize.problem import Point, Verdict
from hpcopt.optimize.state import Check, Ending, Stage

# What a limit or the objective may lose in the finer steps, and the part that is planned for.
TOLERANCE, _ALLOWANCE = 0.01, 0.005
# The first check of a stage with constraints comes after so many iterations.
_FIRST_CHECK = 5
# A stage closes when so many simulations are left, beside three for each realization.
_CLOSING = 7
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


def _converged(stage: Stage) -> int:
    """Why the stage would have ended by itself, had its last check held."""
    ending = stage.checks[-1].ending if stage.checks else Ending.NOT_YET.value
    return Ending.NOT_YET.value if ending == Ending.BUDGET else ending


def before_closing(goal: Goal, stage: Stage) -> float:
    """The simulations that a stage may spend before it closes."""
    budget = goal.settings.max_simulations
    if (
        not goal.settings.verify_step_days
        or not len(goal.margins)
        or stage.iterations < _FIRST_CHECK
    ):
        return np.inf
    return budget - stage.simulations - min(_CLOSING + 3 * goal.realizations, 0.4 * budget)


def is_closing(goal: Goal, stage: Stage) -> bool:
    """Whether all that is left to do is to make an answer hold: it has converged, or time is up."""
    assert stage.best is not None
    if before_closing(goal, stage) > goal.realizations and _converged(stage) == Ending.NOT_YET:
        return False
    return bool(stage.checks) or goal.feasible(goal.values(stage.best))


def due(goal: Goal, stage: Stage, peers: list[Stage]) -> Check | None:
    """The check to make now, if any, with its simulations yet to be numbered.

    A stage with constraints checks ever more rarely on its way, so that little is left to correct.
    As it begins to close it checks its iterate, and then each point that could be the answer.
    """
    budget, site = goal.settings.max_simulations, stage.best
    left, closing = budget - stage.simulations, is_closing(goal, stage)
    assert site is not None and stage.iterate is not None
    last = stage.checks[-1] if stage.checks else None
    if stage.ending != Ending.NOT_YET:
        wanted = left >= goal.realizations and goal.feasible(goal.exact.values(site))
    elif not closing:
        wanted = len(goal.margins) > 0 and left >= _CLOSING + 6 * goal.realizations
        wanted &= stage.iterations >= (3 * last.iteration if last else _FIRST_CHECK)
        wanted &= goal.feasible(goal.values(site))
    elif last is None or last.budget != budget:
        wanted = left >= 3 * goal.realizations
        site = stage.iterate if goal.values(stage.iterate).violation < 10 * TOLERANCE else site
    else:
        is_new = site.own.max() > last.sent.max() or _converged(stage) != Ending.NOT_YET
        wanted = is_new and left >= goal.realizations and goal.feasible(goal.values(site))
    if not wanted or check_of(peers, site):
        return None
    if site is stage.best and (closing or stage.ending != Ending.NOT_YET):
        held = _holding(goal, peers)
        if held and _best_of(goal, [*held, site]).own is not site.own:
            return None
    ending = stage.ending or _converged(stage)
    final = closing or ending != Ending.NOT_YET
    return Check(site, np.arange(goal.realizations), stage.iterations, ending, budget * final)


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
    if check.budget:
        stage.iterate = check.site
    worse = (found[0].constraints - found[1].constraints)[: len(goal.margins)]
    stage.margins = np.maximum(worse - _ALLOWANCE, 0.0)
    if verdict(goal, check).limits_hold and check.budget:  # so that it stays a feasible point
        stage.margins = np.minimum(stage.margins, np.maximum(found[0].constraints[: len(worse)], 0))
    return bool((stage.margins != goal.margins).any())


def _holding(goal: Goal, peers: list[Stage]) -> list[Site]:
    checks = [check for peer in peers for check in peer.checks if check.finished]
    feasible = [check for check in checks if goal.feasible(goal.exact.values(check.site))]
    return [check.site for check in feasible if verdict(goal, check).limits_hold]


def _best_of(goal: Goal, sites: list[Site]) -> Site:
    return functools.reduce(goal.exact.better, sites)


def answer(goal: Goal, stage: Stage, peers: list[Stage]) -> Site:
    """The best point that holds, if any does."""
    assert stage.best is not None
    return _best_of(goal, _holding(goal, peers) or [stage.best])

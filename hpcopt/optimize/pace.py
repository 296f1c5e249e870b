"""What `causal` learns from its trials: where to go, how far next time, and when to stop."""

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.optimize.backtracking import merit
from hpcopt.optimize.goal import Goal, Site
from hpcopt.optimize.settings import causal_trials
from hpcopt.optimize.state import CausalState, Ending, Forecast, Stage
from hpcopt.optimize.trials import EARLIER, SAFE

# For the usual, the safe and the bold trial: a factor on its gain when they are compared, which
# keeps the iterates near the feasible set, and one on the radius when it is taken.
_FAVOUR = np.array([1.0, 1.1, 0.9])
_GROWTH = (1.0, 0.7, 1.5)
# For the first stage and for a later one: over how many iterations progress is judged, and the
# share of `objective_tolerance` that it must reach. Every floor rests on the first, so it goes on
# longest.
_FIRST_PATIENCE, _LATER_PATIENCE = (12, 0.1), (5, 1.0)


def merit_change(goal: Goal, own: CausalState, here: Site, there: Site) -> float:
    """The change in the merit function, in which constraints without a multiplier count too."""
    weights = 1.5 * np.maximum(own.weights, 0.3 * own.weights.max(initial=0.0))
    before, after = goal.values(here), goal.values(there.against(here), here)
    blend = goal.blend(EARLIER)
    return merit(after, blend, weights) - merit(before, blend, weights)


def check_forecast(
    goal: Goal, own: CausalState, forecast: Forecast, here: Site, trials: list[Site | None]
) -> None:
    """Learn from the trials how far to keep from the constraints."""
    before, misses = goal.values(here), []
    for trial, kind, change in zip(trials, forecast.kinds, forecast.constraints, strict=True):
        if trial is None:
            continue
        after, expected = goal.values(trial.against(here), here), before.constraints + change
        length = np.linalg.norm(goal.controls(trial) - goal.controls(here))
        misses.append((after.constraints - expected) / length)
        if kind != SAFE:
            own.repairs = 3
            continue
        own.repairs = 0 if goal.feasible(after) else own.repairs - 1
        if (expected > -goal.settings.constraint_tolerance).all():
            factor = 0.85 if goal.feasible(after) else 1.3
            own.caution = float(np.clip(own.caution * factor, 1.3, 5.0))
    if misses:
        own.errors = np.sqrt((own.errors**2 + np.mean(np.square(misses), axis=0)) / 2)


def move(
    goal: Goal, own: CausalState, forecast: Forecast, here: Site, trials: list[Site | None]
) -> Site:
    """The trial of lowest merit if it beats the iterate. Adapts the lengths of the next ones."""
    changes = np.array([merit_change(goal, own, here, each) if each else 0.0 for each in trials])
    change = float(changes.min(initial=0.0))
    own.gains = np.append(own.gains, -change)
    if change == 0:
        own.radius *= 0.85 if list(forecast.kinds) == [SAFE] else 0.5
        return here
    place = int(np.argmin(changes * _FAVOUR[forecast.kinds]))
    chosen, kind = trials[place], forecast.kinds[place]
    assert chosen is not None
    if causal_trials(goal.realizations) > 1:
        own.radius *= _GROWTH[kind]
    elif kind != SAFE:
        own.radius *= 1.5 if change < 0.4 * forecast.objective[place] else 0.7
    own.radius = min(own.radius, 1.0)
    _adapt_agility(own, goal.controls(chosen) - goal.controls(here))
    return chosen.against(here)


def _adapt_agility(own: CausalState, step: Vector) -> None:
    """A control that turns back is slowed, and one that keeps its course is sped up."""
    step = np.where(np.abs(step) < 1e-3 * np.abs(step).max(), 0.0, step)
    if own.step is not None:
        factor = np.select([step * own.step < 0, step * own.step > 0], [0.6, 1.3], 1.0)
        own.agility = np.clip(own.agility * factor, 0.1, 4.0)
    own.step = step


def ending(goal: Goal, stage: Stage, own: CausalState) -> Ending:
    """End when the steps vanish, or when the last iterations have gained next to nothing.

    While the iterates still gain in merit, the best point is given three times as long to follow.
    """
    assert stage.best is not None
    best = goal.values(stage.best)
    feasible = goal.feasible(best)
    score = float(goal.blend(EARLIER) @ best.objectives) if feasible else -best.violation
    if feasible != own.feasible:
        own.feasible, own.scores = feasible, np.empty(0)
    own.scores = np.append(own.scores, score)
    if own.idle >= 3:
        return Ending.CONVERGED
    window, share = _FIRST_PATIENCE if stage.parent is None else _LATER_PATIENCE
    size = min(abs(score), 5 * (score - own.scores[0])) if feasible else 100 * abs(score)
    worthwhile = share * goal.settings.objective_tolerance * size
    if own.gains[-window:].sum() > (5 * worthwhile if feasible else 0.0):
        window *= 3
    if len(own.scores) > window and score - own.scores[-1 - window] <= worthwhile:
        return Ending.NO_GAIN
    return Ending.NOT_YET

"""What `causal` learns from its trials: where to go, how far next time, and when to stop."""

import functools

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.backtracking import merit
from hpcopt.optimize.goal import Goal, Site, Values
from hpcopt.optimize.linearization import EARLIER, has_wells
from hpcopt.optimize.settings import causal_trials
from hpcopt.optimize.state import CausalState, Ending, Forecast, Stage
from hpcopt.optimize.trials import BOLD, REPAIR, SAFE, USUAL

# For the usual, the safe and the bold trial: a factor on its gain when they are compared, which
# keeps the iterates near the feasible set, and one on the radius when it is taken.
_FAVOUR = np.array([1.0, 1.1, 0.9])
_GROWTH = (1.0, 0.7, 1.5)
# The largest radius, in the controls and in rates.
_MOST_RADIUS = (1.0, 30)
# A step that fails through a wrong gradient fails at any length, and only more simulations mend
# that. So the radius stays above the first of these, times the second for each iteration since
# the best point last gained.
_LEAST_RADIUS, _LEAST_RADIUS_DECAY = 0.1, 0.8
# For the first stage and for a later one: over how many iterations progress is judged, and the
# share of `objective_tolerance` that it must reach. Every floor rests on the first, so it goes on
# longest.
_FIRST_PATIENCE, _LATER_PATIENCE = (12, 0.1), (5, 1.0)


def merit_change(goal: Goal, own: CausalState, here: Site, there: Site) -> float:
    """The change in the merit function, in which constraints without a multiplier count too."""
    there, blend = there.against(here), goal.blend(EARLIER)
    before, after = goal.values(here), goal.values(there, here)
    if not has_wells(goal, here):
        weights = 1.5 * np.maximum(own.weights, 0.3 * own.weights.max(initial=0.0))
        return merit(after, blend, weights) - merit(before, blend, weights)
    overreach = goal.overreach(there, after) - goal.overreach(here, before)
    return _lagrangian(own, after, blend) - _lagrangian(own, before, blend) + overreach


def _lagrangian(own: CausalState, values: Values, blend: Vector) -> float:
    """An augmented Lagrangian: what the point would cost once its constraints were put right.

    A step in rates misses its constraints a little either way, which the next step mends for
    nothing. A penalty on violations alone would take those misses for a loss.
    """
    active = own.multipliers > 0
    prices = np.where(active, own.multipliers, 0.3 * own.multipliers.max(initial=0.0))
    room = np.where(active, np.minimum(values.constraints, 0.05), -0.5 * values.shortfall)
    return float(prices @ (2 * values.shortfall**2 - room) - blend @ values.objectives)


def _steps(goal: Goal, forecast: Forecast, here: Site, trials: list[Site | None]) -> Matrix:
    """The steps of the trials. A forecast that does not hold them was for steps in the controls."""
    if forecast.steps is not None:
        return forecast.steps
    return np.array([goal.controls(trial or here) for trial in trials]) - goal.controls(here)


def check_forecast(
    goal: Goal, own: CausalState, forecast: Forecast, here: Site, trials: list[Site | None]
) -> None:
    """Learn from the trials how far to keep from the constraints."""
    before, misses = goal.values(here), []
    lengths = map(np.linalg.norm, _steps(goal, forecast, here, trials) if trials else ())
    rows = zip(trials, forecast.kinds, forecast.constraints, lengths, strict=True)
    for trial, kind, change, length in rows:
        if trial is None:
            continue
        after, expected = goal.values(trial.against(here), here), before.constraints + change
        if length > 1e-6:
            misses.append((after.constraints - expected) / length)
        if kind != SAFE:
            own.repairs = 3
            continue
        own.repairs = 0 if goal.feasible(after) else own.repairs - 1
        if (expected > -goal.settings.constraint_tolerance).all():
            factor = 0.85 if goal.feasible(after) else 1.3
            own.caution = float(
                np.clip(own.caution * factor, 1.3, 3.0 if has_wells(goal, here) else 5.0)
            )
    if misses:
        own.errors = np.sqrt((own.errors**2 + np.mean(np.square(misses), axis=0)) / 2)


def move(
    goal: Goal, own: CausalState, forecast: Forecast, here: Site, trials: list[Site | None]
) -> Site:
    """The trial of lowest merit if it beats the iterate. Adapts the lengths of the next ones."""
    if REPAIR in forecast.kinds:
        return functools.reduce(goal.better, filter(None, trials), here)
    changes = np.array([merit_change(goal, own, here, each) if each else 0.0 for each in trials])
    change = float(changes.min(initial=0.0))
    own.gains = np.append(own.gains, -change)
    kinds, in_rates = list(forecast.kinds), has_wells(goal, here)
    place = int(np.argmin(changes * _FAVOUR[forecast.kinds])) if change < 0 else None
    if BOLD in kinds or not kinds or (causal_trials(goal.realizations) > 1 and not in_rates):
        own.radius *= 0.5 if place is None else _GROWTH[kinds[place]]
    elif USUAL in kinds:
        _judge_usual(own, forecast, float(changes[0]))
    own.radius = min(own.radius, _MOST_RADIUS[in_rates])
    if in_rates or causal_trials(goal.realizations) == 1:
        own.radius = max(own.radius, _LEAST_RADIUS * _LEAST_RADIUS_DECAY ** _stale(goal, own))
    if place is None:
        return here
    if kinds[place] != SAFE or not in_rates:
        _adapt_agility(own, _steps(goal, forecast, here, trials)[place])
    chosen = trials[place]
    assert chosen is not None
    return chosen.against(here)


def _judge_usual(own: CausalState, forecast: Forecast, change: float) -> None:
    """Without a bold trial, the radius follows the share of its forecast that this one gained."""
    expected = forecast.objective[0] - own.multipliers @ forecast.constraints[0]
    share = change / expected if expected < 0 else float(change < 0)
    own.radius *= 0.6 if share <= 0 else 0.8 if share < 0.2 else 1.0 if share < 0.6 else 1.7
    if share < 0.6 and len(own.gains) > 3:
        own.doubt += 0.5


def _stale(goal: Goal, own: CausalState) -> int:
    """The iterations since the best point last gained a share of the tolerance."""
    if not len(own.scores):
        return 0
    least = own.scores[-1] - 0.5 * goal.settings.objective_tolerance * abs(own.scores[-1])
    return int((own.scores >= least).sum()) - 1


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

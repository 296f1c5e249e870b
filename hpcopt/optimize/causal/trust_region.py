"""What `causal` learns from its trials: where to go, and how far next time (Eqs. 15 to 19)."""

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.causal import constants, smoothing
from hpcopt.optimize.causal.local_model import has_wells
from hpcopt.optimize.causal.state import CausalState, Prediction
from hpcopt.optimize.causal.trial_steps import BOLD, SAFE, USUAL, trials_per_round
from hpcopt.optimize.causal.well_model.observations import Observed, are_reported
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem, Values
from hpcopt.optimize.sqp.merit import merit


def merit_change(
    nlp: StageProblem,
    state: CausalState,
    iterate: EvaluatedPoint,
    trial: EvaluatedPoint,
    closing: bool = False,
) -> float:
    """The change in Eq. 16, or in rates in Eq. 17.

    Eq. 17 credits room under a limit, which a stage that is `closing` has no steps left to use.
    """
    trial = trial.impute_from(iterate)
    objective_weights = nlp.objective_weights(constants.EARLIER_OBJECTIVES)
    before, after = nlp.values(iterate), nlp.values(trial, iterate)
    was, now = (smoothing.roughness(nlp.problem, nlp.controls(each)) for each in (iterate, trial))
    rougher = smoothing.price(nlp, state, iterate) * (now - was)
    if closing or not has_wells(nlp, iterate):
        least = constants.INACTIVE_PRICE * state.penalties.max(initial=0.0)
        penalties = constants.PENALTY_FACTOR * np.maximum(state.penalties, least)
        return (
            rougher
            + merit(after, objective_weights, penalties)
            - merit(before, objective_weights, penalties)
        )
    sizes = [abs(float(each.objectives[nlp.objective])) for each in (before, after)]
    handicap = overreach(nlp, trial) * sizes[1] - overreach(nlp, iterate) * sizes[0]
    return (
        _lagrangian(state, after, objective_weights)
        - _lagrangian(state, before, objective_weights)
        + handicap
        + rougher
    )


def overreach(nlp: StageProblem, point: EvaluatedPoint) -> float:
    """The share of its objective that is held against a point that asks more than its wells did.

    It is just enough for a point that does the same, and says so, to be preferred.
    """
    wells, simulations = nlp.problem.wells, point.simulated[point.simulated >= 0]
    if wells is None or not are_reported(wells, nlp.history, simulations).all():
        return 0.0
    seen = Observed.of(wells, nlp.history, simulations)
    return constants.OVERREACH * seen.overreach(is_start=simulations.max() < nlp.realizations)


def _lagrangian(state: CausalState, values: Values, objective_weights: Vector) -> float:
    """Eq. 17: what the point would cost once its constraints were put right.

    A step in rates misses its constraints a little either way, which the next step mends for
    nothing. A penalty on violations alone would take those misses for a loss.
    """
    active = state.multipliers > 0
    prices = np.where(
        active, state.multipliers, constants.INACTIVE_PRICE * state.multipliers.max(initial=0.0)
    )
    slack = np.minimum(values.constraints, constants.MOST_CREDITED_SLACK)
    room = np.where(active, slack, -constants.INACTIVE_SLOPE * values.violations)
    return float(
        prices @ (constants.AUGMENTATION * values.violations**2 - room)
        - objective_weights @ values.objectives
    )


def _steps(
    nlp: StageProblem,
    prediction: Prediction,
    iterate: EvaluatedPoint,
    trials: list[EvaluatedPoint | None],
) -> Matrix:
    """The steps of the trials. A prediction that lacks them was of steps in the controls."""
    if prediction.steps is not None:
        return prediction.steps
    return np.array([nlp.controls(trial or iterate) for trial in trials]) - nlp.controls(iterate)


def check_prediction(
    nlp: StageProblem,
    state: CausalState,
    prediction: Prediction,
    iterate: EvaluatedPoint,
    trials: list[EvaluatedPoint | None],
) -> None:
    """Learn from the trials how far to back off from the constraints (Eq. 15)."""
    before, misses = nlp.values(iterate), []
    lengths = map(np.linalg.norm, _steps(nlp, prediction, iterate, trials) if trials else ())
    rows = zip(trials, prediction.kinds, prediction.constraints, lengths, strict=True)
    for trial, kind, change, length in rows:
        if trial is None:
            continue
        after = nlp.values(trial.impute_from(iterate), iterate)
        expected = before.constraints + change
        if length > 1e-6:
            misses.append((after.constraints - expected) / length)
        if kind != SAFE:
            state.safe_trials_left = constants.SAFE_TRIALS_IN_A_ROW
            continue
        state.safe_trials_left = 0 if nlp.feasible(after) else state.safe_trials_left - 1
        if (expected > -nlp.settings.constraint_tolerance).all():
            backoff = state.backoff * constants.BACKOFF_FACTORS[not nlp.feasible(after)]
            most = constants.MOST_BACKOFF[has_wells(nlp, iterate)]
            state.backoff = float(np.clip(backoff, constants.LEAST_BACKOFF, most))
    if misses:
        state.prediction_rms = np.sqrt(
            (state.prediction_rms**2 + np.mean(np.square(misses), axis=0)) / 2
        )


def move(
    nlp: StageProblem,
    state: CausalState,
    prediction: Prediction,
    iterate: EvaluatedPoint,
    trials: list[EvaluatedPoint | None],
    closing: bool,
) -> EvaluatedPoint:
    """The trial of lowest merit if it beats the iterate. Adapts the radius (Eq. 18)."""
    changes = np.array(
        [merit_change(nlp, state, iterate, each, closing) if each else 0.0 for each in trials]
    )
    change = float(changes.min(initial=0.0))
    state.merit_decreases = np.append(state.merit_decreases, -change)
    kinds, in_rates = list(prediction.kinds), has_wells(nlp, iterate)
    place = int(np.argmin(changes)) if change < 0 else None
    if BOLD in kinds or not kinds or (trials_per_round(nlp.realizations) > 1 and not in_rates):
        won = constants.RADIUS_AFTER_WIN
        state.radius *= constants.RADIUS_AFTER_LOSS if place is None else won[kinds[place]]
    elif USUAL in kinds:
        _judge_usual(state, prediction, float(changes[0]))
    state.radius = min(state.radius, constants.MOST_RADIUS[in_rates])
    if in_rates or trials_per_round(nlp.realizations) == 1:
        least = constants.LEAST_RADIUS * constants.LEAST_RADIUS_DECAY ** _stale(nlp, state)
        state.radius = max(state.radius, least)
    if place is None:
        return iterate
    if kinds[place] != SAFE or not in_rates:
        _adapt_step_scale(state, _steps(nlp, prediction, iterate, trials)[place])
    chosen = trials[place]
    assert chosen is not None
    return chosen.impute_from(iterate)


def _judge_usual(state: CausalState, prediction: Prediction, change: float) -> None:
    """Without a bold trial, the radius follows the ratio of actual to predicted gain."""
    expected = prediction.objective[0] - state.multipliers @ prediction.constraints[0]
    share = change / expected if expected < 0 else float(change < 0)
    band = sum([share > 0, share >= constants.POOR_RATIO, share >= constants.GOOD_RATIO])
    state.radius *= constants.RADIUS_BY_RATIO[band]
    if share < constants.GOOD_RATIO and len(state.merit_decreases) > constants.EXTRA_AFTER:
        state.extra_perturbations += constants.EXTRA_PERTURBATIONS


def _stale(nlp: StageProblem, state: CausalState) -> int:
    """The iterations since the best point last gained a share of the tolerance."""
    if not len(state.best_values):
        return 0
    last = state.best_values[-1]
    least = last - constants.RECENT_GAIN * nlp.settings.objective_tolerance * abs(last)
    return int((state.best_values >= least).sum()) - 1


def _adapt_step_scale(state: CausalState, step: Vector) -> None:
    """Eq. 19: a variable that turns back is slowed, and one that keeps its course is sped up."""
    step = np.where(np.abs(step) < 1e-3 * np.abs(step).max(), 0.0, step)
    if state.last_step is not None:
        factor = np.select(
            [step * state.last_step < 0, step * state.last_step > 0],
            constants.STEP_SCALE_FACTORS,
            1.0,
        )
        state.step_scale = np.clip(state.step_scale * factor, *constants.STEP_SCALE_RANGE)
    state.last_step = step

"""The trial steps of a round, and what their results teach of how far to go."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.causal import constants, fitting, merit, smoothing
from hpcopt.optimize.causal.rate_model import RateModel
from hpcopt.optimize.causal.state import CausalState, Failure, Opinions, Prediction
from hpcopt.optimize.causal.subproblem import Step, Subproblem
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem, Values
from hpcopt.optimize.rounds import Peers
from hpcopt.optimize.sqp import linear_constraints
from hpcopt.optimize.state import Stage

Kind = tuple[float, float]  # a factor on the radius, and a clearance in errors of prediction


def rms(step: Vector) -> float:
    return float(np.sqrt(np.mean(step**2)))


def pose(nlp: StageProblem, stage: Stage, pairs: Indices) -> Subproblem:
    """Fit the model at the iterate. Early steps are smooth in time, which noise is not."""
    state: CausalState = stage.method_state
    assert stage.iterate is not None
    model = fitting.fit(nlp, state, stage.iterate, pairs, stage.completed_rounds)
    state.failures = [f for f in state.failures if len(f.step) == len(model.variables.low)]
    if not len(state.errors):
        state.errors = np.full(len(nlp.margins) + len(nlp.floored), constants.FIRST_ERROR)
    length = constants.SMOOTH_STEPS * len(nlp.problem.step_lengths)
    length /= 1 + (stage.iterations / constants.SMOOTH_HALVED) ** 2
    pull = merit.pull(nlp, state)
    roughness = smoothing.price(nlp, pull, stage.iterate)
    return Subproblem(nlp, model, pull, roughness, length, state.failures)


def aim(problem: Subproblem, state: CausalState) -> Step:
    """Set the price on length at which the usual step is about as long as the radius."""
    # A step that is long because it mends a limit is not shortened.
    least = 1.0 if problem.model.functions.values.min(initial=0.0) < -constants.BROKEN else 0.25
    step = None
    # A step that runs into bounds is slow to follow its price, which matters once one has failed.
    for _ in range(constants.AIMS):
        step = problem.solve(state.softness, step)
        factor = np.clip(state.radius / max(rms(step.direction), 1e-9), least, 4.0)
        state.softness = float(np.clip(state.softness * factor, *constants.SOFTNESS_RANGE))
        if factor > constants.NEAR_RADIUS or not state.failures:
            break
        # The model is not convex, so a search from the long step might stay there.
        step = replace(step, direction=0 * step.direction)
    assert step is not None
    return step


def solve(
    problem: Subproblem,
    state: CausalState,
    kinds: Sequence[Kind],
    start: Step | None,
    room: float = 0.0,
) -> list[Step]:
    """A step of each kind. `room` is the part of the error that is the same at any length."""
    nlp, rows = problem.nlp, problem.model.functions.constraint
    kept = np.append(~nlp.problem.is_capped, np.ones(len(nlp.floored), dtype=bool))[rows]
    # A few misses say little of one limit's errors, and among many limits some seem too small.
    near = problem.model.functions.values[: len(state.errors)] < constants.BROKEN
    usual = np.maximum(state.errors, np.median(state.errors[near]) if near.any() else 0.0)
    # The worst of many misses grows as the root of their number's logarithm.
    usual *= np.sqrt(np.log10(max((near & kept[: len(near)]).sum(), 10)))
    steps: list[Step] = []
    for factor, errors in kinds:
        softness = factor * state.softness
        step = problem.solve(softness, steps[-1] if steps else start)
        if errors and kept.any():
            clearance = errors * (usual[rows] * rms(step.direction) + room)
            clearance = np.maximum(clearance - nlp.settings.constraint_tolerance / 2, 0.0)
            step = problem.solve(softness, step, clearance * kept)
        steps.append(step)
    return steps


def controls(problem: Subproblem, step: Step) -> Vector:
    """Exactly within the bounds and the linear limits."""
    end = np.clip(problem.model.controls(step.direction), 0.0, 1.0)
    # What the solver leaves a hair from a bound is on it.
    end = np.where(np.abs(end - 0.5) > 0.5 - 1e-3, end.round(), end)
    return linear_constraints.project_step(problem.nlp.problem.linear, problem.model.x, end)


def trials(
    problem: Subproblem, state: CausalState, kinds: Sequence[Kind], steps: list[Step], known: Matrix
) -> Matrix:
    """The steps' controls, without those that are `known`. Notes what is expected of them."""
    points, new = np.array([controls(problem, step) for step in steps]), list[int]()
    for place, point in enumerate(points):
        if np.abs(np.vstack([known, points[new]]) - point).max(axis=1).min() > 1e-9:
            new.append(place)
    first, count = len(problem.nlp.floors), len(state.errors)
    changes, (factors, errors) = (
        np.array([step.changes for step in steps])[new],
        np.array(kinds)[new].T,
    )
    directions = np.array([step.direction for step in steps])[new]
    state.prediction = Prediction(
        factors, errors > 0, directions, changes[:, :first], changes[:, first : first + count]
    )
    if isinstance(model := problem.model, RateModel) and len(model.totals.rows):
        worth = problem.worth_of_outputs(steps[0])[model.totals.rows]
        expected = np.array([model.opinions(direction) for direction in directions])
        state.prediction.opinions = Opinions(model.totals.rows, worth, expected)
    return points[new]


def set_prices(problem: Subproblem, state: CausalState, step: Step) -> None:
    """The merit's terms, from the usual step."""
    state.multipliers = problem.by_constraint(step)
    least = constants.INACTIVE_SHARE * state.multipliers.max(initial=0.0) or problem.stiffness.sum()
    state.penalties = constants.AUGMENTATION * np.maximum(state.multipliers, least)


def learn_errors(
    nlp: StageProblem,
    state: CausalState,
    iterate: EvaluatedPoint,
    found: list[EvaluatedPoint | None],
) -> None:
    """How far the constraints' predictions miss, for the length of their steps."""
    assert state.prediction is not None
    before, expected = nlp.steering.values(iterate).constraints, state.prediction
    misses = [
        (nlp.steering.values(trial.impute_from(iterate), iterate).constraints - before - change)
        / rms(step)
        for trial, change, step in zip(found, expected.constraints, expected.steps, strict=True)
        if trial and rms(step) > 1e-6
    ]
    if misses:
        squares = [state.errors**2, np.mean(np.square(misses), axis=0)]
        state.errors = np.sqrt(np.average(squares, axis=0, weights=constants.ERROR_WEIGHTS))


def learn_radius(
    nlp: StageProblem, state: CausalState, iterate: EvaluatedPoint, gains: Matrix
) -> None:
    """The best trial's radius, times a factor for how much of its promise it kept.

    `gains` has a row for each trial, as `merit.gain` gives it.
    """
    expected = state.prediction
    assert expected is not None
    judged = np.flatnonzero(~expected.is_clear)
    if not len(judged):
        return
    totals = gains.sum(axis=1)[judged]
    place = judged[np.argmax(totals) if totals.max() > 0 else np.argmin(expected.factors[judged])]
    before = nlp.steering.values(iterate)
    hoped = Values(
        before.objectives + expected.objectives[place],
        before.constraints + expected.constraints[place],
    )
    promise = merit.of_values(nlp, state, hoped) - merit.of_values(nlp, state, before)
    promise, gain = promise + gains[place, 1], gains[place].sum()
    ratio = gain / promise if promise > 0 else float(gain > 0)
    factor = np.interp(ratio, constants.RATIOS, constants.RADIUS_FACTORS)
    # Bounds may keep a step far shorter than the radius, which then follows it.
    length = min(2 * rms(expected.steps[place]), state.radius * expected.factors[place])
    # A wrong gradient fails at any length, so the radius falls far only once nothing is gained.
    least = constants.LEAST_RADIUS * constants.LEAST_RADIUS_DECAY ** _stale(nlp, state)
    state.radius = float(np.clip(length * factor, least, constants.MOST_RADIUS))
    state.softness *= float(expected.factors[place] * factor)
    recent = state.failures[1 - constants.FAILURES :]
    state.failures = [Failure(each.step, each.loss * constants.FAILURE_MEMORY) for each in recent]
    if -np.inf < gain < 0 < promise and expected.steps[place].any():
        loss = min(promise - gain, constants.MOST_LOSS * promise)
        state.failures.append(Failure(expected.steps[place], float(loss)))


def _stale(nlp: StageProblem, state: CausalState) -> int:
    """The iterations since the best point last gained a share of the tolerance."""
    if not len(state.best_values):
        return 0
    last = state.best_values[-1]
    least = last - 0.5 * nlp.settings.objective_tolerance * abs(last)
    return int((state.best_values >= least).sum()) - 1


def known(nlp: StageProblem, iterate: EvaluatedPoint, pairs: Indices, peers: Peers) -> Matrix:
    """The controls that have been simulated or asked for."""
    return np.vstack([nlp.controls(iterate), nlp.history.controls[np.unique(pairs)], *peers.asked])

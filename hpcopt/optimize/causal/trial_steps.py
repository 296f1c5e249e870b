"""The trial steps of `causal`: one linear model, and an elastic QP for each of several lengths."""

from dataclasses import replace

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.local_model import LocalModel
from hpcopt.optimize.causal.state import CausalState, Prediction
from hpcopt.optimize.causal.step_space import RateSpace, StepSpace
from hpcopt.optimize.nlp import StageProblem
from hpcopt.optimize.sqp import linear_constraints
from hpcopt.optimize.sqp.bfgs import Hessian
from hpcopt.optimize.sqp.qp import Step, Subproblem, solve_step

# The usual trial, a short one that is meant to be feasible, a long one, and one that only
# restores feasibility. The values are stored.
USUAL, SAFE, BOLD, REPAIR = range(4)


def trials_per_round(realizations: int) -> int:
    """A trial costs a simulation of every realization, so an ensemble gets fewer."""
    return len(constants.TRIAL_RADII) if realizations < constants.ENSEMBLE_FROM else 1


def trial_kinds(
    nlp: StageProblem, state: CausalState, values: Vector, perturbations: int
) -> Indices:
    """Up to three, but just one for an ensemble: safe ones then mend what a usual one broke."""
    if trials_per_round(nlp.realizations) == 1:
        infeasible = (values < -nlp.settings.constraint_tolerance).any()
        return np.array([SAFE if infeasible and state.safe_trials_left > 0 else USUAL])
    if perturbations >= constants.BOLD_FROM:
        return np.array([USUAL, SAFE, BOLD])
    return np.array(
        [USUAL, SAFE] if len(values) and len(state.pairs) + len(nlp.floored) else [USUAL]
    )


def subproblem(
    nlp: StageProblem, state: CausalState, local: LocalModel, radius: float
) -> Subproblem:
    """Eq. 13."""
    model, space, values = local.model, local.space, local.model.functions.values
    stiffness = (
        _diagonal_scale(nlp, space, model.gradient, model.lagrangian_gradient(state.multipliers))
        / state.step_scale
    )
    if state.ranges is not None:
        stiffness /= state.ranges
    bound = max(
        constants.STEP_BOUND * radius,
        min(constants.SHORT_STEP, constants.SHORT_STEP_BOUND * state.radius),
    )
    if local.in_rates:
        bound = max(bound, min(-constants.VIOLATION_STEP_BOUND * values.min(initial=0.0), 1.0))
    return Subproblem(
        model.gradient,
        Hessian.diagonal(stiffness / radius),
        model.jacobian,
        values,
        np.maximum(space.low, -bound),
        np.minimum(space.high, bound),
        space.within(bound),
        penalty=constants.QP_PENALTY,
        accuracy=constants.QP_ACCURACY,
        polish=len(space.origin) <= constants.MOST_POLISHED or not local.in_rates,
        coupling=local.curvature,
    )


def near(local: LocalModel) -> Mask:
    """In rates each solution is dear, so it is better not to find the constraints one by one."""
    return (local.model.functions.values < constants.LIKELY_ACTIVE) & local.in_rates


def trial_steps(
    nlp: StageProblem, state: CausalState, local: LocalModel, kinds: Indices
) -> tuple[Matrix, Vector]:
    """A step of each kind, and the multipliers of the first."""
    model = local.model
    steps: list[Step] = []
    likely = state.multipliers[model.functions.constraint] > 0
    for kind in kinds:
        radius = state.radius * constants.TRIAL_RADII[kind]
        if kind == SAFE and local.in_rates and not (steps and _pays(state, local, steps[0])):
            radius *= constants.SAFE_SHRINK
        qp = subproblem(nlp, state, local, radius)
        if kind == SAFE:
            # Only the length of a step that is to be solved again matters.
            rough = qp if qp.polish else replace(qp, accuracy=constants.ROUGH_QP_ACCURACY)
            step = solve_step(rough, likely | near(local))
            step = backed_off(nlp, state, local, qp, step, state.backoff, again=rough is not qp)
        else:
            step = solve_step(qp, likely | near(local))
        steps.append(step)
        likely = step.multipliers > 0
    return np.array([step.direction for step in steps]), model.by_constraint(steps[0].multipliers)


def _pays(state: CausalState, local: LocalModel, usual: Step) -> bool:
    """Whether a step gains more than it would cost to keep clear of the constraints over it."""
    model, multipliers = local.model, local.model.by_constraint(usual.multipliers)
    gain = -model.lagrangian_gradient(multipliers) @ usual.direction
    cost = multipliers @ state.prediction_rms * state.backoff * np.linalg.norm(usual.direction)
    return bool(gain > cost)


def predict(state: CausalState, local: LocalModel, kinds: Indices, steps: Matrix) -> Prediction:
    changes = steps @ local.model.jacobian[: len(state.prediction_rms)].T
    return Prediction(kinds, steps @ local.model.gradient, changes, steps)


def trial_point(nlp: StageProblem, local: LocalModel, step: Vector) -> Vector:
    """The controls of a step, exactly within the bounds and the linear limits."""
    end = np.clip(local.space.controls(step), 0.0, 1.0)
    # What the QP leaves a hair from a bound is on it.
    end = np.where(np.abs(end - 0.5) > 0.5 - 1e-5, end.round(), end)
    return linear_constraints.project_step(nlp.problem.linear, local.model.x, end)


def backed_off(
    nlp: StageProblem,
    state: CausalState,
    local: LocalModel,
    qp: Subproblem,
    step: Step,
    backoff: float,
    again: bool = False,
) -> Step:
    """Eq. 15: the step again, clear of each constraint by what its prediction may miss."""
    errors = backoff * state.prediction_rms[local.model.functions.constraint]
    margins = (
        errors * np.linalg.norm(step.direction)
        - constants.TOLERANCE_USED * nlp.settings.constraint_tolerance
    )
    tighter = qp.values - np.maximum(margins, 0.0)
    if again or ((margins > 0) & (tighter + qp.jacobian @ step.direction < 0)).any():
        return solve_step(replace(qp, values=tighter), near(local) | (step.multipliers > 0))
    return step


def _diagonal_scale(
    nlp: StageProblem, space: StepSpace, gradient: Vector, lagrangian_gradient: Vector
) -> Vector:
    """Eq. 14: the gradient at which a variable moves by the radius.

    Late steps are discounted, and rates matter less than pressures, but all have as far to go.
    Variables that a bound holds count for little. In rates, the worth of the volume that a variable
    moves counts too, so that steps in which little is left to gain do not wander as far.
    """
    problem = nlp.problem
    squares = lagrangian_gradient**2 + constants.OBJECTIVE_SHARE * gradient**2
    if not squares.any():
        return np.ones(len(gradient))
    in_rates = isinstance(space, RateSpace)
    held = (held_at_bound(space.origin, lagrangian_gradient * space.sign) > 0) | (
        (space.low > -constants.NEARLY_STOPPED) & (lagrangian_gradient > 0)
    )
    counts = np.where(held, constants.HELD_WEIGHT[in_rates], 1.0)
    label = problem.control_group * len(problem.step_lengths) + problem.control_step
    _, cell = np.unique(label, return_inverse=True)
    alike = (np.bincount(cell, squares * counts) / np.bincount(cell, counts))[cell]
    share = constants.OWN_SHARE[in_rates]
    steepness = np.sqrt(
        share * squares
        + (1 - share) * alike
        + constants.MEAN_SHARE * np.average(squares, weights=counts)
    )
    if not in_rates:
        return steepness
    prices = np.zeros(len(problem.step_lengths))
    np.maximum.at(prices, problem.output_step, np.abs(problem.objectives[nlp.objective]))
    worth = (
        np.maximum(prices, constants.LEAST_PRICE * prices.max())[problem.control_step] * space.unit
    )
    worth *= np.sqrt(np.average(squares / worth**2, weights=counts))
    of_gradient, of_worth = constants.WORTH_EXPONENTS
    return steepness**of_gradient * worth**of_worth


def held_at_bound(controls: Vector, gradient: Vector) -> Vector:
    """How hard the gradient of what is minimized presses each control against its bound."""
    at_bound = np.where(controls > 1 - 1e-3, -1.0, 1.0 * (controls < 1e-3))
    return np.maximum(at_bound * gradient, 0.0)

"""The trial steps of `causal`: one linear model, and an elastic QP for each of several lengths."""

from dataclasses import replace

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize import linear
from hpcopt.optimize.goal import Goal
from hpcopt.optimize.hessian import Hessian
from hpcopt.optimize.linearization import Linearization
from hpcopt.optimize.qp import Step, Subproblem, solve_step
from hpcopt.optimize.settings import causal_trials
from hpcopt.optimize.state import CausalState
from hpcopt.optimize.step_space import RateSpace, StepSpace

# The usual trial, a short one that is meant to be feasible, a long one, and one that only
# restores feasibility. The values are stored.
USUAL, SAFE, BOLD, REPAIR = range(4)
_RADII = (1.0, 0.25, 2.0)
# The share of `CausalState.caution` with which each keeps clear of the constraints.
_CAUTIONS = (0.2, 1.0, 0.0)
# The safe trial is this much shorter again when a gain would not pay for keeping clear.
_TIMID = 0.12
# So many errors clear of each constraint, for the two trials that repair a verified point.
_REPAIR_CAUTIONS = (0.7, 2.0)
_ROOM_FOR_NOISE = 0.005
# A QP in more rates than this is dear to polish, and gains nothing that its model could tell.
_MOST_POLISHED = 200
# A round with fewer perturbations than this does without the bold trial.
_BOLD_FROM = 7


def trial_kinds(goal: Goal, own: CausalState, values: Vector, perturbations: int) -> Indices:
    """Up to three, but just one for an ensemble: safe ones then mend what a usual one broke."""
    if causal_trials(goal.realizations) == 1:
        infeasible = (values < -goal.settings.constraint_tolerance).any()
        return np.array([SAFE if infeasible and own.repairs > 0 else USUAL])
    if perturbations >= _BOLD_FROM:
        return np.array([USUAL, SAFE, BOLD])
    return np.array(
        [USUAL, SAFE] if len(values) and len(own.pairs) + len(goal.floored) else [USUAL]
    )


def _subproblem(goal: Goal, own: CausalState, local: Linearization, radius: float) -> Subproblem:
    model, space, values = local.model, local.space, local.model.functions.values
    stiffness = (
        _steepness(goal, space, model.gradient, model.reduced(own.multipliers)) / own.agility
    )
    if own.ranges is not None:
        stiffness /= own.ranges
    reach = max(2 * radius, min(0.3, 10 * own.radius))
    if local.in_rates:
        reach = max(reach, min(-3 * values.min(initial=0.0), 1.0))
    return Subproblem(
        model.gradient,
        Hessian.diagonal(stiffness / radius),
        model.jacobian,
        values,
        np.maximum(space.low, -reach),
        np.minimum(space.high, reach),
        space.within(reach),
        penalty=10.0,
        accuracy=1e-4,
        polish=len(space.origin) <= _MOST_POLISHED or not local.in_rates,
    )


def _near(local: Linearization) -> Mask:
    """In rates each solution is dear, so it is better not to find the constraints one by one."""
    return (local.model.functions.values < 0.5) & local.in_rates


def trial_steps(
    goal: Goal, own: CausalState, local: Linearization, kinds: Indices
) -> tuple[Matrix, Vector]:
    """A step of each kind, and the multipliers of the first."""
    model = local.model
    steps: list[Step] = []
    likely = own.multipliers[model.functions.constraint] > 0
    for kind in kinds:
        radius = own.radius * _RADII[kind]
        if kind == SAFE and local.in_rates and not (steps and _pays(own, local, steps[0])):
            radius *= _TIMID
        qp = _subproblem(goal, own, local, radius)
        clear = kind == SAFE or not local.in_rates
        # Only the length of a step that is to be solved again matters.
        rough = replace(qp, accuracy=1e-2) if clear and not qp.polish else qp
        step = solve_step(rough, likely | _near(local))
        if clear:
            caution = _CAUTIONS[kind] * own.caution
            step = _keeping_clear(goal, own, local, qp, step, caution, again=rough is not qp)
        steps.append(step)
        likely = step.multipliers > 0
    return np.array([step.direction for step in steps]), model.by_constraint(steps[0].multipliers)


def repairs(goal: Goal, own: CausalState, local: Linearization, failed: int) -> Matrix:
    """The shortest steps to feasibility: one that keeps a little clear, and one that keeps well.

    A simulator's noise does not shrink with the step, so each repair that has `failed` adds room.
    """
    qp = _subproblem(goal, own, local, own.radius)
    values = qp.values - _ROOM_FOR_NOISE * min(failed, 5)
    qp = replace(qp, gradient=np.zeros(len(qp.gradient)), values=values)
    step = solve_step(qp, _near(local))
    cautions = _REPAIR_CAUTIONS[-causal_trials(goal.realizations) :]
    return np.array([_keeping_clear(goal, own, local, qp, step, c).direction for c in cautions])


def _pays(own: CausalState, local: Linearization, usual: Step) -> bool:
    """Whether a step gains more than it would cost to keep clear of the constraints over it."""
    model, multipliers = local.model, local.model.by_constraint(usual.multipliers)
    gain = -model.reduced(multipliers) @ usual.direction
    cost = multipliers @ own.errors * own.caution * np.linalg.norm(usual.direction)
    return bool(gain > cost)


def trial_point(goal: Goal, local: Linearization, step: Vector) -> Vector:
    """The controls of a step, exactly within the bounds and the linear limits."""
    end = np.clip(local.space.controls(step), 0.0, 1.0)
    # What the QP leaves a hair from a bound is on it.
    end = np.where(np.abs(end - 0.5) > 0.5 - 1e-5, end.round(), end)
    return linear.advance(goal.problem.linear, local.model.x, end)


def _keeping_clear(
    goal: Goal,
    own: CausalState,
    local: Linearization,
    qp: Subproblem,
    step: Step,
    caution: float,
    again: bool = False,
) -> Step:
    """The step again, clear of each constraint by what its forecast may miss over such a length."""
    errors = caution * own.errors[local.model.functions.constraint]
    margins = errors * np.linalg.norm(step.direction) - 0.7 * goal.settings.constraint_tolerance
    tighter = qp.values - np.maximum(margins, 0.0)
    if again or ((margins > 0) & (tighter + qp.jacobian @ step.direction < 0)).any():
        return solve_step(replace(qp, values=tighter), _near(local) | (step.multipliers > 0))
    return step


def _steepness(goal: Goal, space: StepSpace, gradient: Vector, reduced: Vector) -> Vector:
    """The gradient at which a variable moves by the radius: mostly that of its type and step.

    Late steps are discounted, and rates matter less than pressures, but all have as far to go.
    Variables that a bound holds count for little. In rates, the worth of the volume that a variable
    moves counts too, so that steps in which little is left to gain do not wander as far.
    """
    problem = goal.problem
    squares = reduced**2 + 0.01 * gradient**2
    if not squares.any():
        return np.ones(len(gradient))
    in_rates = isinstance(space, RateSpace)
    held = (_held(space.origin, reduced * space.sign) > 0) | ((space.low > -0.02) & (reduced > 0))
    counts = np.where(held, 0.03 if in_rates else 1.0, 1.0)
    label = problem.control_group * len(problem.step_lengths) + problem.control_step
    _, cell = np.unique(label, return_inverse=True)
    alike = (np.bincount(cell, squares * counts) / np.bincount(cell, counts))[cell]
    own = 0.2 if in_rates else 0.3
    steepness = np.sqrt(
        own * squares + (1 - own) * alike + 0.02 * np.average(squares, weights=counts)
    )
    if not in_rates:
        return steepness
    prices = np.zeros(len(problem.step_lengths))
    np.maximum.at(prices, problem.output_step, np.abs(problem.objectives[goal.objective]))
    worth = np.maximum(prices, 0.01 * prices.max())[problem.control_step] * space.unit
    worth *= np.sqrt(np.average(squares / worth**2, weights=counts))
    return steepness**0.4 * worth**0.6


def _held(controls: Vector, gradient: Vector) -> Vector:
    """How hard the gradient of what is minimized presses each control against its bound."""
    at_bound = np.where(controls > 1 - 1e-3, -1.0, 1.0 * (controls < 1e-3))
    return np.maximum(at_bound * gradient, 0.0)


def focus(centre: Vector, reduced: Vector) -> Vector:
    """A factor on each control's perturbation: small where its gradient holds it at a bound.

    That spends the simulations on the controls whose place is still in doubt.
    """
    typical = np.median(np.abs(reduced)) or np.abs(reduced).max() or 1.0
    return np.maximum(1 / (1 + 4.0 * _held(centre, reduced) / typical), 0.02)

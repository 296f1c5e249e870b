"""The trial steps of `causal`: one linear model, and an elastic QP for each of several lengths."""

from dataclasses import replace

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize import linear
from hpcopt.optimize.goal import Goal
from hpcopt.optimize.gradients import LinearModel
from hpcopt.optimize.hessian import Hessian
from hpcopt.optimize.qp import Step, Subproblem, solve_step
from hpcopt.optimize.settings import causal_trials
from hpcopt.optimize.state import CausalState

# The usual trial, a short one that is meant to be feasible, and a long one.
USUAL, SAFE, BOLD = range(3)
_RADII = (1.0, 0.25, 2.0)
# The share of `CausalState.caution` with which each keeps clear of the constraints.
_CAUTIONS = (0.2, 1.0, 0.0)
# A later stage gives this relative weight to earlier objectives, and so wastes none of them.
EARLIER = 0.02


def trial_kinds(goal: Goal, own: CausalState, model: LinearModel) -> Indices:
    """All three, or just one for an ensemble: safe ones then mend what a usual one broke."""
    if causal_trials(goal.realizations) > 1:
        return np.array([USUAL, SAFE, BOLD])
    infeasible = (model.functions.values < -goal.settings.constraint_tolerance).any()
    return np.array([SAFE if infeasible and own.repairs > 0 else USUAL])


def trial_points(
    goal: Goal, own: CausalState, model: LinearModel, kinds: Indices
) -> tuple[Matrix, Vector]:
    """A trial of each kind, and the multipliers of the first."""
    stiffness = _steepness(goal, model.gradient, model.reduced(own.multipliers)) / own.agility
    likely = own.multipliers[model.functions.constraint] > 0
    steps = []
    for kind in kinds:
        radius = own.radius * _RADII[kind]
        qp = Subproblem(
            model.x,
            model.gradient,
            Hessian.diagonal(stiffness / radius),
            model.jacobian,
            model.functions.values,
            goal.problem.linear,
            reach=max(2 * radius, min(0.3, 10 * own.radius)),
            penalty=10.0,
            accuracy=1e-4,
        )
        errors = _CAUTIONS[kind] * own.caution * own.errors[model.functions.constraint]
        steps.append(_keeping_clear(goal, qp, solve_step(qp, likely), errors))
        likely = steps[-1].multipliers > 0
    ends = model.x + np.array([step.direction for step in steps])
    # What the QP leaves a hair from a bound is on it.
    ends = np.where(np.abs(ends - 0.5) > 0.5 - 1e-5, ends.round(), ends)
    points = np.array([linear.advance(goal.problem.linear, model.x, end) for end in ends])
    return points, model.by_constraint(steps[0].multipliers)


def _keeping_clear(goal: Goal, qp: Subproblem, step: Step, errors: Vector) -> Step:
    """The step again, clear of each constraint by what its forecast may miss over such a length."""
    margins = errors * np.linalg.norm(step.direction) - 0.7 * goal.settings.constraint_tolerance
    tighter = qp.values - np.maximum(margins, 0.0)
    if ((margins > 0) & (tighter + qp.jacobian @ step.direction < 0)).any():
        return solve_step(replace(qp, values=tighter), step.multipliers > 0)
    return step


def _steepness(goal: Goal, gradient: Vector, reduced: Vector) -> Vector:
    """The gradient at which a control moves by the radius: mostly that of its type and step.

    Late steps are discounted, and rates matter less than pressures, but all have as far to go.
    """
    problem = goal.problem
    squares = reduced**2 + 0.01 * gradient**2
    if not squares.any():
        return np.ones(len(gradient))
    label = problem.control_group * len(problem.step_lengths) + problem.control_step
    _, cell = np.unique(label, return_inverse=True)
    alike = (np.bincount(cell, squares) / np.bincount(cell))[cell]
    return np.sqrt(0.3 * squares + 0.7 * alike + 0.02 * squares.mean())


def focus(centre: Vector, reduced: Vector) -> Vector:
    """A factor on each control's perturbation: small where its gradient holds it at a bound.

    That spends the simulations on the controls whose place is still in doubt.
    """
    held = np.where(centre >= 1, -reduced, np.where(centre <= 0, reduced, 0.0))
    typical = np.median(np.abs(reduced)) or np.abs(reduced).max() or 1.0
    return np.maximum(1 / (1 + 4.0 * np.maximum(held, 0.0) / typical), 0.02)

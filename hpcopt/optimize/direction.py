"""The search direction of `stosag` (Nguyen et al. 2023, Algorithm 3, steps 5 and 6)."""

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize import linear
from hpcopt.optimize.backtracking import merit_weights
from hpcopt.optimize.goal import Goal
from hpcopt.optimize.gradients import LinearModel
from hpcopt.optimize.hessian import Hessian, damped_bfgs
from hpcopt.optimize.qp import Subproblem, solve_step
from hpcopt.optimize.state import Line, StosagState

# The root mean square of the first step, which sets the objective's scale.
_FIRST_STEP = 0.05
# Gradients from too few perturbations differ mostly by chance, so what BFGS makes of them is held
# within these multiples of the Hessian's diagonal.
_CURVATURES = (0.7, 2.0)


def spans(goal: Goal) -> bool:
    """Whether there are perturbations enough to give whole gradients, not just projections."""
    return goal.settings.perturbation_count(goal.realizations) >= len(goal.problem.start)


def next_hessian(goal: Goal, own: StosagState, model: LinearModel) -> Hessian:
    """The damped BFGS update, or a multiple of the identity that gives a sensible first step."""
    x, gradient, hessian = model.x, model.gradient, own.hessian
    if hessian is None:
        blocked = ((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0))
        steepness = np.linalg.norm(gradient[~blocked]) or np.linalg.norm(gradient) or 1.0
        length = min(_FIRST_STEP, own.reach) * np.sqrt(len(x))
        return Hessian.diagonal(np.full(len(x), steepness / length))
    if own.secant is not None and own.secant.step.any():
        step, change = own.secant.step, model.reduced(own.secant.multipliers) - own.secant.gradient
        hessian = damped_bfgs(hessian, step, change)
    return hessian if spans(goal) else hessian.clipped(*_CURVATURES)


def find_line(goal: Goal, own: StosagState, model: LinearModel, hessian: Hessian) -> Line | None:
    """The QP's direction, if the merit function falls along it. Updates the merit's weights."""
    values, whole = model.functions.values, spans(goal)
    x, limits = model.x, goal.problem.linear
    if not whole:
        values = values - _margins(values, model.jacobian, own.size * np.sqrt(len(model.x)))
    step = solve_step(
        Subproblem(
            model.gradient,
            hessian,
            model.jacobian,
            values,
            np.maximum(-x, -own.reach),
            np.minimum(1 - x, own.reach),
            linear.on_step(limits, x),
            penalty=1e3 if whole else 3.0,
            accuracy=1e-7 if whole else 1e-3,
        )
    )
    direction = linear.advance(limits, x, x + step.direction) - x
    multipliers = model.by_constraint(step.multipliers)
    own.weights = merit_weights(multipliers, own.weights)
    slope = model.gradient @ direction + own.weights @ _relief(model, direction)
    return Line(direction, multipliers, float(slope)) if slope < 0 else None


def _margins(values: Vector, jacobian: Matrix, most: float) -> Vector:
    """Aim as far inside each constraint as the iterate is outside any, up to a distance `most`."""
    norms = np.linalg.norm(jacobian, axis=1)
    outside = (-values / np.where(norms > 0, norms, np.inf)).max(initial=0.0)
    return norms * min(outside, most)


def _relief(model: LinearModel, step: Vector) -> Vector:
    """How a step changes each constraint's violation, to first order (in place of Eq. 27)."""
    functions = model.functions
    after = np.zeros(functions.constraint.max(initial=-1) + 1)
    np.maximum.at(after, functions.constraint, -functions.values - model.jacobian @ step)
    return after - np.maximum(-functions.values[: len(after)], 0.0)

"""The search direction of `stosag` (Nguyen et al. 2023, Algorithm 3, steps 5 and 6)."""

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.nlp import StageProblem
from hpcopt.optimize.sqp import linear_constraints
from hpcopt.optimize.sqp.bfgs import Hessian, damped_bfgs
from hpcopt.optimize.sqp.linearization import LinearModel
from hpcopt.optimize.sqp.merit import next_penalties
from hpcopt.optimize.sqp.qp import Subproblem, solve_step
from hpcopt.optimize.stosag.state import LineSearch, StosagState

# The root mean square of the first step, which sets the objective's scale.
_FIRST_STEP = 0.05
# Gradients from too few perturbations differ mostly by chance, so what BFGS makes of them is held
# within these multiples of the Hessian's diagonal.
_CURVATURES = (0.7, 2.0)


def spans(nlp: StageProblem) -> bool:
    """Whether there are perturbations enough to give whole gradients, not just projections."""
    return nlp.settings.perturbation_count(nlp.realizations) >= len(nlp.problem.start)


def next_hessian(nlp: StageProblem, state: StosagState, model: LinearModel) -> Hessian:
    """The damped BFGS update, or a multiple of the identity that gives a sensible first step."""
    x, gradient, hessian = model.x, model.gradient, state.hessian
    if hessian is None:
        blocked = ((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0))
        steepness = np.linalg.norm(gradient[~blocked]) or np.linalg.norm(gradient) or 1.0
        length = min(_FIRST_STEP, state.max_step_norm) * np.sqrt(len(x))
        return Hessian.diagonal(np.full(len(x), steepness / length))
    if state.secant is not None and state.secant.step.any():
        step = state.secant.step
        change = model.lagrangian_gradient(state.secant.multipliers) - state.secant.gradient
        hessian = damped_bfgs(hessian, step, change)
    return hessian if spans(nlp) else hessian.clipped(*_CURVATURES)


def find_line(
    nlp: StageProblem, state: StosagState, model: LinearModel, hessian: Hessian
) -> LineSearch | None:
    """The QP's direction, if the merit function falls along it. Updates the merit's weights."""
    values, whole = model.functions.values, spans(nlp)
    x, limits = model.x, nlp.problem.linear
    if not whole:
        values = values - _margins(
            values, model.jacobian, state.perturbation_size * np.sqrt(len(model.x))
        )
    step = solve_step(
        Subproblem(
            model.gradient,
            hessian,
            model.jacobian,
            values,
            np.maximum(-x, -state.max_step_norm),
            np.minimum(1 - x, state.max_step_norm),
            linear_constraints.on_step(limits, x),
            penalty=1e3 if whole else 3.0,
            accuracy=1e-7 if whole else 1e-3,
        )
    )
    direction = linear_constraints.project_step(limits, x, x + step.direction) - x
    multipliers = model.by_constraint(step.multipliers)
    state.penalties = next_penalties(multipliers, state.penalties)
    slope = model.gradient @ direction + state.penalties @ _violation_change(model, direction)
    return LineSearch(direction, multipliers, float(slope)) if slope < 0 else None


def _margins(values: Vector, jacobian: Matrix, most: float) -> Vector:
    """Aim as far inside each constraint as the iterate is outside any, up to a distance `most`."""
    norms = np.linalg.norm(jacobian, axis=1)
    outside = (-values / np.where(norms > 0, norms, np.inf)).max(initial=0.0)
    return norms * min(outside, most)


def _violation_change(model: LinearModel, step: Vector) -> Vector:
    """How a step changes each constraint's violation, to first order (in place of Eq. 27)."""
    functions = model.functions
    after = np.zeros(functions.constraint.max(initial=-1) + 1)
    np.maximum.at(after, functions.constraint, -functions.values - model.jacobian @ step)
    return after - np.maximum(-functions.values[: len(after)], 0.0)

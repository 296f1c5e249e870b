"""The shortest steps that make a stage's iterate keep its limits.

Any change in a control may change how the simulator cuts its later time steps, and with that the
later rates by a percent or more. So a repair leaves alone the steps before the first broken limit:
they then come out exactly as they did, in the study's time steps and in the finer ones.
"""

import functools
from dataclasses import replace

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize import verification
from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.local_model import LocalModel
from hpcopt.optimize.causal.state import CausalState, Prediction
from hpcopt.optimize.causal.trial_steps import (
    REPAIR,
    backed_off,
    near,
    predict,
    subproblem,
    trial_point,
    trials_per_round,
)
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.problem import Problem
from hpcopt.optimize.sqp.linear_constraints import project_step
from hpcopt.optimize.sqp.qp import Step, Subproblem, solve_step
from hpcopt.optimize.state import Stage


def answer_lags(nlp: StageProblem, stage: Stage) -> bool:
    """Whether a later stage's infeasible iterates have left its best point far behind.

    Its safe trials must keep clear of the floors too, by gains that the model only promises.
    A stage that verifies its answer repairs it as it closes instead.
    """
    assert stage.origin is not None and stage.best is not None and stage.iterate is not None
    closes = nlp.settings.verify_step_days
    if closes or not len(nlp.floored) or stage.iterations < constants.LAGGING_AFTER:
        return False
    start, best, now = (
        nlp.values(point).objectives[nlp.objective]
        for point in (stage.origin, stage.best, stage.iterate)
    )
    lags = 0 <= best - start < constants.LAGGING_SHARE * (now - start)
    return bool(lags) and nlp.could_hold(stage.best) and not nlp.could_hold(stage.iterate)


def repairs(
    nlp: StageProblem, stage: Stage, state: CausalState, local: LocalModel, failed: int
) -> tuple[Matrix, Prediction]:
    """Controls that keep a little clear of the limits, and controls that keep well clear.

    A simulator's noise does not shrink with the step, so each repair that has `failed` adds room.
    """
    assert stage.iterate is not None and stage.origin is not None
    model, qp = local.model, subproblem(nlp, state, local, state.radius)
    room = np.clip(-qp.values.min(initial=0.0), *constants.REPAIR_ROOM)
    values = qp.values - room * np.clip(failed, 0, constants.MOST_REPAIR_ROOMS)
    values[_floor_rows(nlp)] = 1.0
    qp = replace(qp, gradient=np.zeros(len(qp.gradient)), values=values)
    qp, step, kept = _from_first_broken(nlp, local, qp, nlp.broken(stage.iterate))
    backoffs = constants.REPAIR_BACKOFFS[-trials_per_round(nlp.realizations) :]
    steps = np.array([backed_off(nlp, state, local, qp, step, c).direction for c in backoffs])
    ends = [np.where(kept, model.x, trial_point(nlp, local, step)) for step in steps]
    points = np.array([project_step(nlp.problem.linear, model.x, end) for end in ends])
    expected = predict(state, local, np.full(len(steps), REPAIR), steps)
    now, then = (nlp.values(point).constraints for point in (stage.iterate, stage.origin))
    back = _towards_origin(nlp, now + expected.constraints, then)[:, None]
    expected.constraints += back * (then - now - expected.constraints)
    points += back * (nlp.controls(stage.origin) - points)
    return points, expected


def nearest_to_holding(
    nlp: StageProblem, stage: Stage, trials: list[EvaluatedPoint | None]
) -> EvaluatedPoint:
    """The feasible trial to check, or else the point that the shortest repair would mend.

    The one to check is the best while a failure can be mended, and then the likeliest to hold.
    """
    assert stage.iterate is not None
    points = [each.impute_from(stage.iterate) for each in trials if each]
    if feasible := [point for point in points if nlp.feasible(nlp.exact.values(point))]:
        judge = nlp.exact if verification.can_afford_failure(nlp, stage) else nlp
        return functools.reduce(judge.better, feasible)
    return min([stage.iterate, *points], key=lambda point: nlp.values(point).violation)


def _last_steps(problem: Problem) -> Indices:
    """The last control step that each limit depends on."""
    return ((problem.constraints != 0) * problem.output_step).max(axis=1).toarray()


def _from_first_broken(
    nlp: StageProblem, local: LocalModel, qp: Subproblem, broken: Mask
) -> tuple[Subproblem, Step, Mask]:
    """The QP, its solution, and the controls that it leaves alone.

    It leaves none alone where a limit can only be mended well ahead, as one on pressure may be.
    """
    problem = nlp.problem
    ends = np.append(_last_steps(problem), np.full(len(nlp.floored), np.inf))
    first = ends[: len(nlp.margins)][broken[: len(nlp.margins)]].min(initial=np.inf)
    kept = problem.control_step < first
    if not kept.any():
        return qp, solve_step(qp, near(local)), kept
    earlier = ends[local.model.functions.constraint] < first
    free = replace(qp, values=np.where(earlier, 1.0, qp.values))
    late = replace(free, low=qp.low * ~kept, high=qp.high * ~kept)
    steps = [solve_step(each, near(local)) for each in (late, free)]
    lengths = [np.linalg.norm(step.direction) for step in steps]
    left = [-(free.values + qp.jacobian @ step.direction).min(initial=0.0) for step in steps]
    if (
        lengths[0] <= constants.LONGER_REPAIR * lengths[1]
        and left[0] <= left[1] + nlp.settings.constraint_tolerance
    ):
        return late, steps[0], kept
    return qp, solve_step(qp, near(local)), np.zeros_like(kept)


def _floor_rows(nlp: StageProblem) -> slice:
    return slice(len(nlp.margins), len(nlp.margins) + len(nlp.floored))


def _towards_origin(nlp: StageProblem, predicted: Matrix, at_origin: Vector) -> Vector:
    """How far each repair must go back towards the stage's start to keep above the floors.

    That way is known to gain, whereas what the model promises near an optimum is mostly its noise.
    """
    room = np.array(constants.FLOOR_ROOMS[-len(predicted) :])[:, None]
    now, then = predicted[:, _floor_rows(nlp)], at_origin[_floor_rows(nlp)]
    shares = (room - now) / np.maximum(then - now, 1e-12)
    return np.clip(shares.max(axis=1, initial=0.0), 0.0, 1.0)

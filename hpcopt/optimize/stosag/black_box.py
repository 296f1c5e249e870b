"""What `hpcopt.minimize` adds to Algorithm 3: its functions are smooth, its gradients dear."""

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.nlp import StageProblem, Values
from hpcopt.optimize.sqp.bfgs import damped_bfgs
from hpcopt.optimize.sqp.linearization import LinearModel
from hpcopt.optimize.sqp.merit import merit
from hpcopt.optimize.state import Stage
from hpcopt.optimize.stosag.direction import find_line
from hpcopt.optimize.stosag.state import LineSearch

# Gradients that cost so many evaluations are worth keeping, for at most so many more steps.
REUSE_FROM, _MOST_REUSES = 6, 3


def secant_update(slopes: Matrix, step: Vector, changes: Vector, towards: Vector) -> Matrix:
    """Gradients at the end of a step, from those at its start and the changes that it made.

    They are exact along the step for quadratic functions, and are turned only `towards`.
    """
    return slopes + np.outer(
        2 * (changes - (slopes * step).sum(axis=1)), towards / (towards @ step)
    )


def line_from_cache(
    nlp: StageProblem, stage: Stage, line: LineSearch, step: Vector, before: Values, after: Values
) -> LineSearch | None:
    """Another step on the same gradients, corrected by the last, if it beats new ones."""
    state, iterate = stage.method_state, stage.iterate
    assert iterate is not None
    cache, penalties, objective_weights = state.cache, state.penalties, nlp.objective_weights(0.0)
    if cache is None or penalties is None or cache.uses >= _MOST_REUSES:
        return None
    change = np.append(
        objective_weights @ (before.objectives - after.objectives),
        after.constraints - before.constraints,
    )
    slopes = secant_update(cache.slopes, step, change, cache.hessian.times(step))
    turn = slopes - cache.slopes
    cache.hessian = damped_bfgs(cache.hessian, step, turn[0] - line.multipliers @ turn[1:])
    cache.slopes, cache.uses = slopes, cache.uses + 1
    cache.gain += merit(before, objective_weights, penalties) - merit(
        after, objective_weights, penalties
    )
    model = LinearModel(nlp.controls(iterate), slopes[0], slopes[1:], nlp.functions(iterate))
    again = find_line(nlp, state, model, cache.hessian)
    return again if again and -again.slope * len(step) > 4 * cache.gain else None


def prefer_the_solution(nlp: StageProblem, stage: Stage) -> None:
    """Answer with the converged iterate if the best point's lead comes from the tolerance alone.

    Where constraints are small in scale, points within the tolerance lie well past the optimum.
    """
    assert stage.best is not None and stage.iterate is not None
    best, last = nlp.values(stage.best), nlp.values(stage.iterate)
    lead = best.objectives[nlp.objective] - last.objectives[nlp.objective]
    state, objective_weights = stage.method_state, nlp.objective_weights(0.0)
    prices = None if state is None or state.secant is None else 2 * state.secant.multipliers
    if (
        prices is None
        or not nlp.feasible(last)
        or lead <= 5e-4 * abs(objective_weights @ last.objectives)
    ):
        return
    if merit(last, objective_weights, prices) < merit(best, objective_weights, prices):
        stage.best = stage.iterate

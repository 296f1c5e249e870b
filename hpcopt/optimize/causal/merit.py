"""What a point is worth to the search: what it would give once its limits were put right.

A step misses its constraints a little either way, which the next step mends for next to nothing.
So the merit is the augmented Lagrangian, which charges a small miss only its multiplier.
"""

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.optimize.causal import constants, smoothing
from hpcopt.optimize.causal.fitting import has_wells
from hpcopt.optimize.causal.state import CausalState
from hpcopt.optimize.causal.subproblem import shortfall
from hpcopt.optimize.causal.well_model.observations import Observed, are_reported
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem, Values


def of_values(nlp: StageProblem, state: CausalState, values: Values) -> float:
    worth = nlp.objective_weights(constants.EARLIER_OBJECTIVES) @ values.objectives
    most = np.full(len(state.multipliers), np.inf)
    return float(
        worth - shortfall(values.constraints, state.multipliers, state.penalties, most)[0].sum()
    )


def gain(
    nlp: StageProblem, state: CausalState, iterate: EvaluatedPoint, trial: EvaluatedPoint
) -> tuple[float, float]:
    """Of a trial over the iterate: by its values, and by its controls, which needs no model."""
    trial = trial.impute_from(iterate)
    before, after = nlp.steering.values(iterate), nlp.steering.values(trial, iterate)
    pairs, size = smoothing.free_neighbours(nlp.problem), abs(before.objectives[nlp.objective])
    was, now = (smoothing.roughness(nlp.controls(each), pairs)[0] for each in (iterate, trial))
    tidier = smoothing.price(nlp, pull(nlp, state), iterate) * (was - now)
    tidier += size * (overreach(nlp, iterate) - overreach(nlp, trial))
    return of_values(nlp, state, after) - of_values(nlp, state, before), tidier


def pull(nlp: StageProblem, state: CausalState) -> Vector:
    """The objectives' weights, with those that the floors' multipliers add."""
    if not len(state.multipliers):
        return nlp.objective_weights(1.0)
    weights = nlp.objective_weights(constants.EARLIER_OBJECTIVES)
    weights[nlp.floored] += state.multipliers[len(nlp.margins) :] / nlp.scales[nlp.floored]
    return weights


def overreach(nlp: StageProblem, point: EvaluatedPoint) -> float:
    """The share of its objective that is held against a point that asks more than its wells did.

    It is just enough for a point that does the same, and says so, to be preferred.
    """
    wells, simulations = nlp.problem.wells, point.simulated[point.simulated >= 0]
    if wells is None or not has_wells(nlp, point):
        return 0.0
    seen = Observed.of(wells, nlp.history, simulations)
    return constants.OVERREACH * seen.overreach(is_start=simulations.max() < nlp.realizations)


def handicap(nlp: StageProblem, point: EvaluatedPoint) -> float:
    """Of two answers that are worth the same, the smoother is the better one.

    With a simulator that could report its wells but does not, it may be out of reach instead.
    """
    if nlp.problem.wells is not None and not are_reported(
        nlp.problem.wells, nlp.history, point.simulated.max()[None]
    ):
        return 0.0
    rough = smoothing.roughness(nlp.controls(point), smoothing.free_neighbours(nlp.problem))[0]
    share = min(nlp.settings.smoothing * rough / constants.ROUGH, 1.0)
    return overreach(nlp, point) + constants.OVERREACH * share

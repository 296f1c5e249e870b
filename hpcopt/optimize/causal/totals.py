"""A second opinion on the field's totals: the field model, fitted to what the wells achieved.

The well model's errors are each well's own, and add up. What one well gains at its neighbours'
cost cancels in the totals, so a regression on those errs otherwise.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcopt.arrays import Indices, Matrix
from hpcopt.optimize.causal.field_model.jacobian import estimate, nearest_pairs
from hpcopt.optimize.causal.field_model.regression import Prior
from hpcopt.optimize.causal.well_model.observations import Observed, are_reported
from hpcopt.optimize.causal.well_model.responses import WellModel
from hpcopt.optimize.nlp import StageProblem
from hpcopt.optimize.problem import History, Problem


@dataclass(frozen=True)
class Totals:
    rows: Indices  # of the outputs
    slopes: Matrix  # by the controls, as they are achieved
    priors: list[Prior]


def _rows(problem: Problem) -> Indices:
    """The outputs that are learnt, but for those of a single well that have no price."""
    assert problem.wells is not None
    cells = problem.wells.outputs.tocoo()
    size = problem.wells.outputs.shape[1] // (len(problem.wells.group) + 1)
    owners = np.unique([problem.output_series[cells.row], cells.col // size], axis=1)
    single = np.bincount(owners[0], minlength=problem.output_series.max() + 1) == 1
    priced = np.bincount(problem.output_series, problem.objectives.any(axis=0)) > 0
    return np.flatnonzero(problem.learnt & (priced | ~single)[problem.output_series])


def _achieved(model: WellModel, history: History, simulations: Indices) -> Matrix:
    """Their controls, with each well's as it was achieved: a stopped well's at about its edge."""
    wells, seen = model.wells, Observed.of(model.wells, history, simulations)
    edge = model.pressures - model.drawdown * model.rates[:-1]
    done = np.where(seen.stopped, np.minimum(seen.achieved, edge), seen.achieved)
    controls, free = history.controls[simulations], wells.control >= 0
    controls[:, wells.control[free]] = (done - wells.low)[:, free] / wells.span[free]
    return controls


def fit(
    nlp: StageProblem,
    model: WellModel,
    bases: Indices,
    pairs: Indices,
    priors: list[Prior],
    turn: int,
) -> Totals | None:
    """Around the simulations `bases`. None if there is nothing to fit to."""
    problem, history = nlp.problem, nlp.history
    pairs = pairs[are_reported(model.wells, history, pairs.ravel()).reshape(-1, 2).all(axis=1)]
    used, rows = np.union1d(pairs, bases), _rows(problem)
    controls, pairs = _achieved(model, history, used), np.searchsorted(used, pairs)
    pairs = pairs[np.abs(controls[pairs[:, 0]] - controls[pairs[:, 1]]).max(axis=1) > 1e-6]
    if not (len(pairs) and len(rows)):
        return None
    x = model.mean(controls[np.searchsorted(used, bases)])
    few = replace(
        problem,
        output_series=np.unique(problem.output_series[rows], return_inverse=True)[1],
        output_step=problem.output_step[rows],
        objectives=problem.objectives[:, rows],
        expected=None if problem.expected is None else problem.expected[rows],
        derived=problem.derived and replace(problem.derived, rows=problem.derived.rows[rows]),
    )
    seen = History(controls, history.outputs[np.ix_(used, rows)], history.realization[used])
    count = nlp.settings.perturbation_count(len(bases))
    fitted = estimate(few, seen, nearest_pairs(few, seen, pairs, x, count), x, priors, turn)
    weights = problem.ensemble.weights
    return Totals(rows, fitted.jacobian(weights / weights.sum()), fitted.priors)

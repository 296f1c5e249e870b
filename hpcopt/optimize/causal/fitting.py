"""The local model that the remembered simulations give: of the wells if they are reported."""

import numpy as np

from hpcopt.arrays import Indices
from hpcopt.optimize.causal import constants, edge_search, mixing, totals
from hpcopt.optimize.causal.control_model import ControlModel
from hpcopt.optimize.causal.field_model.jacobian import affordable, estimate, nearest_pairs
from hpcopt.optimize.causal.local_model import LocalModel
from hpcopt.optimize.causal.rate_model import RateModel
from hpcopt.optimize.causal.state import CausalState
from hpcopt.optimize.causal.well_model.observations import are_reported
from hpcopt.optimize.causal.well_model.responses import WellModel
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem


def has_wells(nlp: StageProblem, point: EvaluatedPoint) -> bool:
    """Whether steps from here are taken in the wells' rates."""
    own = point.simulated[point.simulated >= 0]
    return bool(are_reported(nlp.problem.wells, nlp.history, own).all())


def fit(
    nlp: StageProblem, state: CausalState, iterate: EvaluatedPoint, pairs: Indices, turn: int
) -> LocalModel:
    """Updates the priors that are learnt."""
    problem, x, functions = nlp.problem, nlp.controls(iterate), nlp.steering.functions(iterate)
    if has_wells(nlp, iterate):
        present = np.flatnonzero(iterate.simulated >= 0)
        bases, weights = iterate.simulated[present], nlp.pairing(iterate)[present]
        nearest = _nearest(nlp, bases, pairs)
        wells = WellModel(problem, nlp.history, bases, weights, nearest, state.well_prior, turn)
        state.well_prior = wells.prior
        second = totals.fit(nlp, wells, bases, pairs, state.field_priors, turn)
        state.field_priors = second.priors if second else state.field_priors
        return RateModel(problem, functions, x, wells, second, mixing.share(state))
    count = nlp.settings.perturbation_count(len(nlp.members))
    nearest = nearest_pairs(problem, nlp.history, pairs, x, count)
    fitted = estimate(problem, nlp.history, nearest, x, state.field_priors, turn)
    state.field_priors = fitted.priors
    jacobian = fitted.jacobian(problem.ensemble.weights / problem.ensemble.weights.sum())
    state.suspects = edge_search.suspects(nlp, iterate, pairs, jacobian)
    ranges = np.ones(len(x)) if state.ranges is None else state.ranges
    slopes = fitted.gradients(functions)
    return ControlModel(problem, functions, x, slopes, ranges, fitted.signal_to_noise())


def _nearest(nlp: StageProblem, bases: Indices, pairs: Indices) -> Indices:
    """The remembered simulations whose rates are nearest those of their realization's base."""
    history, wells = nlp.history, nlp.problem.wells
    assert wells is not None and history.streams is not None
    base = np.full(nlp.realizations, -1)
    base[history.realization[bases]] = bases
    others = np.setdiff1d(pairs, bases)
    others = others[(base[history.realization[others]] >= 0) & are_reported(wells, history, others)]
    own = base[history.realization[others]]
    changes = wells.volumes @ (history.streams[others, :, :-2] - history.streams[own, :, :-2])
    two_rounds = min(2 * nlp.settings.perturbation_count(len(bases)), constants.NEAREST_WIDE)
    wanted = max(constants.NEAREST, constants.NEAREST_EACH * len(bases), two_rounds)
    count = min(wanted, affordable(nlp.problem))
    return np.sort(others[np.argsort((changes**2).sum(axis=(1, 2)), kind="stable")[:count]])

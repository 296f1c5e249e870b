"""Searching a large ensemble on a few of its realizations.

Steps are simulated in the sample alone. Its values are shifted to be those of the whole ensemble
at the last point that was simulated in all, and only such a point can be an answer.
"""

from dataclasses import replace

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.optimize import ensemble
from hpcopt.optimize.ensemble import Members
from hpcopt.optimize.nlp import EvaluatedPoint, Sample, StageProblem
from hpcopt.optimize.state import Stage

# A sample has at least so many realizations, and as many as leave each this many simulations.
_LEAST, _SIMULATIONS_EACH = 5, 40
# The budget that goes to the start and the end of a search, in simulations of every realization.
_ENDS = 4
# The weight of a realization that is in the sample only because a limit is decided there.
_FAINT = 1e-6
# The search keeps clear of the limits by this share of what the sample last missed the ensemble by,
# in each limit or over those that are so near.
_CLEARANCE, _NEAR = 0.25, 0.05


def size(budget: int, realizations: int) -> int:
    """Of the sample. One that would be half of the ensemble saves too little."""
    wanted = max((budget - _ENDS * realizations) // _SIMULATIONS_EACH, _LEAST)
    return wanted if 2 * wanted < realizations else realizations


def _strata(nlp: StageProblem, point: EvaluatedPoint, members: Members, count: int) -> Vector:
    """Weights on the middle realization of each of `count` bands of the objective."""
    order = np.flatnonzero(nlp.pairing(point) > 0)
    order = order[np.argsort(members.objectives[order, nlp.objective], kind="stable")]
    shares = nlp.pairing(point)[order]
    band = ((np.cumsum(shares) - shares / 2) * count).astype(int)
    weights = np.zeros(nlp.realizations)
    for own in (order[band == each] for each in np.unique(band)):
        weights[own[len(own) // 2]] = members.weights(nlp.problem)[own].sum()
    return weights


def _deciding(nlp: StageProblem, members: Members, most: int) -> list[int]:
    """The realizations that decide the tightest of the limits that are not on the mean."""
    share = ensemble.shares(nlp.problem)
    rows = np.flatnonzero(~np.isnan(share) & ~nlp.problem.is_capped)
    values = members.constraints[:, rows]
    chosen = ensemble.deciding(values, members.weights(nlp.problem), share[rows])
    order = np.argsort(values[chosen, np.arange(len(rows))], kind="stable")
    return list(dict.fromkeys(chosen[order].tolist()))[:most]


def anchor(nlp: StageProblem, stage: Stage, point: EvaluatedPoint) -> None:
    """Go on from a point that was simulated in every realization, on a sample that agrees there."""
    nlp = nlp.whole.exact
    count = size(nlp.settings.max_simulations, nlp.realizations)
    if stage.sample is None and count == nlp.realizations:
        return
    members = nlp.simulated(point.simulated)
    weights = stage.sample.weights if stage.sample else _strata(nlp, point, members, count)
    deciding = np.isin(np.arange(nlp.realizations), _deciding(nlp, members, count // 2))
    weights = np.maximum(weights, _FAINT * deciding)
    unshifted = Sample(weights, np.zeros(len(nlp.floors)), np.zeros(len(nlp.margins)))
    few = replace(nlp, sample=unshifted)
    if (part := few.point_at(point.simulated)) is None:
        return
    of_all, of_few = nlp.values(point), few.values(part)
    shift = (of_all.constraints - of_few.constraints)[: len(nlp.margins)]
    if stage.sample is not None and (near := of_all.constraints[: len(shift)] < _NEAR).any():
        missed = np.abs(shift - stage.sample.constraints)
        shift = shift - _CLEARANCE * np.maximum(missed, np.sqrt(np.mean(missed[near] ** 2)))
    # A cap holds in each realization by itself, whichever of them is at it.
    shift = np.where(nlp.problem.is_capped, 0.0, shift)
    stage.sample = Sample(weights, of_all.objectives - of_few.objectives, shift)
    stage.iterate = stage.best = part

"""Finding controls that are out of reach, for a simulator that does not report its wells.

A rate above what a well can deliver, or a pressure above the reservoir's, changes nothing until it
is lowered past an edge. The search takes three rounds: it confirms which of the suspects have no
effect, lowers those by ever more, and then simulates them on each side of their edges.
"""

from dataclasses import replace

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix
from hpcopt.optimize import rounds
from hpcopt.optimize.causal.state import EdgeSearch
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.sqp import linear_constraints
from hpcopt.optimize.state import Purpose, Round

CONFIRM, LOWER, STRADDLE = range(3)
# Factors on a control's distance from its lower bound. The first confirms a suspect.
_LADDER = (0.8, 0.6, 0.42, 0.26, 0.13, 0.05, 0.015, 0.003)
# A control is suspect if its effect seems under this share of that quantile of all the effects,
_WEAK_EFFECT, _STRONG_QUANTILE = 0.05, 0.9
# or, where that is known, under this share of what its well would add by achieving it.
_MISSING_EFFECT = 0.5
# An output is unchanged if it moves by less than this share of its series' size.
_UNCHANGED = 1e-4
# The most groups of wells that are confirmed, and that are lowered, apart from each other.
_MOST_GROUPS = (10, 3)


def suspects(nlp: StageProblem, iterate: EvaluatedPoint, pairs: Indices, jacobian: Matrix) -> Mask:
    """The controls that seem to do nothing in their own step, given d(outputs)/d(controls)."""
    problem, x = nlp.problem, nlp.controls(iterate)
    if problem.wells is None or problem.expected is None:
        return np.zeros(len(x), dtype=bool)
    own_step = problem.output_step[:, None] == problem.control_step
    weights = (
        own_step
        / _sizes(nlp, nlp.history.outputs[iterate.simulated[iterate.simulated >= 0]])[:, None]
    )
    effects = np.linalg.norm(jacobian * weights, axis=0)
    expected = np.linalg.norm(problem.expected.toarray() * weights, axis=0)
    usual = _WEAK_EFFECT * np.quantile(effects, _STRONG_QUANTILE)
    weak = effects <= np.where(expected > 0, _MISSING_EFFECT * expected, usual)
    return np.asarray((weak | is_flat(nlp, pairs)) & (x > 1e-3))


def has_rates(nlp: StageProblem, suspect: Mask | None) -> bool:
    """Whether any of the suspects is a rate."""
    wells = nlp.problem.wells
    if wells is None or suspect is None:
        return False
    return bool(suspect[wells.control[wells.on_rate & (wells.control >= 0)]].any())


def is_flat(nlp: StageProblem, pairs: Indices) -> bool:
    """Whether no remembered change in the controls has changed anything."""
    ends, bases = nlp.history.outputs[pairs.T]
    return bool((np.abs(ends - bases) <= _UNCHANGED * _sizes(nlp, bases)).all())


def begin(
    nlp: StageProblem, iterate: EvaluatedPoint, suspect: Mask, stop_reason: int
) -> EdgeSearch:
    x = nlp.controls(iterate)
    return EdgeSearch(CONFIRM, _groups(nlp, suspect, _MOST_GROUPS[0]), x, x, stop_reason)


def _groups(nlp: StageProblem, chosen: Mask, most: int) -> Mask:
    """(groups, n) the chosen controls, with each well's in one group."""
    _, well = np.unique(nlp.problem.control_series[chosen], return_inverse=True)
    group = np.full(len(chosen), -1)
    group[chosen] = well % most
    return np.asarray(group == np.arange(group.max() + 1)[:, None])


def _factors(search: EdgeSearch) -> tuple[float, ...]:
    return _LADDER[:1] if search.phase == CONFIRM else _LADDER[1:]


def probes(nlp: StageProblem, search: EdgeSearch, iterate: EvaluatedPoint) -> Round:
    x = nlp.controls(iterate)
    if search.phase == STRADDLE:
        sides = (search.without_effect, search.with_effect)
        trials = np.array(
            [linear_constraints.project_step(nlp.problem.linear, x, side) for side in sides]
        )
        return rounds.of_trials(nlp, trials, Purpose.EDGES)
    controls = np.array([np.where(g, x * f, x) for g in search.groups for f in _factors(search)])
    realization = np.full(len(controls), np.flatnonzero(iterate.simulated >= 0)[0])
    laid = rounds.lay_out(nlp, controls[:0], controls, realization)
    return replace(laid, purpose=Purpose.EDGES.value)


def advance(nlp: StageProblem, search: EdgeSearch, iterate: EvaluatedPoint, sent: Indices) -> bool:
    """Take in a round of probes. False if there is nothing more to look for."""
    problem, outputs, x = nlp.problem, nlp.history.outputs, nlp.controls(iterate)
    base = outputs[iterate.simulated[iterate.simulated >= 0][0]]
    changed = ~(np.abs(outputs[sent] - base) <= _UNCHANGED * _sizes(nlp, base[None]))
    first = np.where(changed, problem.output_step, len(problem.step_lengths)).min(axis=1)
    # For each probe, the controls before the first step that it changed.
    idle = first.reshape(len(search.groups), -1, 1) > problem.control_step
    depth = (np.cumprod(idle, axis=1).sum(axis=1) * search.groups).sum(axis=0)
    if search.phase == CONFIRM:
        search.phase, search.groups = LOWER, _groups(nlp, depth > 0, _MOST_GROUPS[1])
        return bool(depth.any())
    lowered, ladder = search.groups.any(axis=0), np.append(_LADDER, 0.0)
    search.without_effect = np.where(lowered, x * ladder[depth], x)
    # A control that has no effect however low it is may as well stay there.
    search.with_effect = np.where(lowered, x * ladder[np.minimum(depth + 1, len(_LADDER) - 1)], x)
    search.phase = STRADDLE
    return True


def _sizes(nlp: StageProblem, outputs: Matrix) -> Matrix:
    """For each output, the largest value of its series; or 1 if that is zero."""
    series = nlp.problem.output_series
    largest = np.zeros(series.max() + 1)
    np.maximum.at(largest, series, np.nan_to_num(np.abs(outputs)).max(axis=0))
    return np.where(largest > 0, largest, 1.0)[series]

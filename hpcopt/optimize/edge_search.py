"""Finding controls that are out of reach, for a simulator that does not report its wells.

A rate above what a well can deliver, or a pressure above the reservoir's, changes nothing until it
is lowered past an edge. The search takes three rounds: it confirms which of the suspects have no
effect, lowers those by ever more, and then simulates them on each side of their edges.
"""

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix
from hpcopt.optimize import linear, rounds
from hpcopt.optimize.goal import Goal, Site
from hpcopt.optimize.state import EdgeSearch, Round

CONFIRM, LOWER, STRADDLE = range(3)
# Factors on a control's distance from its lower bound. The first confirms a suspect.
_LADDER = np.array([0.8, 0.6, 0.42, 0.26, 0.13, 0.05, 0.015, 0.003])
# A control is suspect if its effect seems under this share of the strong ones', or under this
# share of what its well would add by achieving it.
_WEAK, _MISSING = 0.05, 0.5
# An output is unchanged if it moves by less than this share of its series' size.
_UNCHANGED = 1e-4
# The most groups of wells that are confirmed, and that are lowered, apart from each other.
_MOST_GROUPS = (10, 3)
MOST_SEARCHES = 4


def suspects(goal: Goal, here: Site, pairs: Indices, jacobian: Matrix) -> Mask:
    """The controls that seem to do nothing in their own step, given d(outputs)/d(controls)."""
    problem, x = goal.problem, goal.controls(here)
    if problem.wells is None or problem.expected is None:
        return np.zeros(len(x), dtype=bool)
    own_step = problem.output_step[:, None] == problem.control_step
    weights = own_step / _sizes(goal, goal.history.outputs[here.own[here.own >= 0]])[:, None]
    effects = np.linalg.norm(jacobian * weights, axis=0)
    expected = np.linalg.norm(problem.expected.toarray() * weights, axis=0)
    weak = effects <= np.maximum(_WEAK * np.quantile(effects, 0.9), _MISSING * expected)
    return np.asarray((weak | is_flat(goal, pairs)) & (x > 1e-3))


def is_flat(goal: Goal, pairs: Indices) -> bool:
    """Whether no remembered change in the controls has changed anything."""
    ends, bases = goal.history.outputs[pairs.T]
    return bool((np.abs(ends - bases) <= _UNCHANGED * _sizes(goal, bases)).all())


def begin(goal: Goal, here: Site, suspect: Mask, ending: int) -> EdgeSearch:
    x = goal.controls(here)
    return EdgeSearch(CONFIRM, _groups(goal, suspect, _MOST_GROUPS[0]), x, x, ending)


def _groups(goal: Goal, chosen: Mask, most: int) -> Mask:
    """(groups, n) the chosen controls, with each well's in one group."""
    _, well = np.unique(goal.problem.control_series[chosen], return_inverse=True)
    group = np.full(len(chosen), -1)
    group[chosen] = well % most
    return np.asarray(group == np.arange(group.max() + 1)[:, None])


def _factors(search: EdgeSearch) -> Matrix:
    return _LADDER[:1] if search.phase == CONFIRM else _LADDER[1:]


def probes(goal: Goal, search: EdgeSearch, here: Site) -> Round:
    x = goal.controls(here)
    if search.phase == STRADDLE:
        sides = (search.without_effect, search.with_effect)
        trials = np.array([linear.advance(goal.problem.linear, x, side) for side in sides])
        return rounds.lay_out(goal, trials, trials[:0], np.arange(0))
    controls = np.array([np.where(g, x * f, x) for g in search.groups for f in _factors(search)])
    realization = np.full(len(controls), np.flatnonzero(here.own >= 0)[0])
    return rounds.lay_out(goal, controls[:0], controls, realization)


def advance(goal: Goal, search: EdgeSearch, here: Site, sent: Indices) -> bool:
    """Take in a round of probes. False if there is nothing more to look for."""
    problem, outputs, x = goal.problem, goal.history.outputs, goal.controls(here)
    base = outputs[here.own[here.own >= 0][0]]
    changed = ~(np.abs(outputs[sent] - base) <= _UNCHANGED * _sizes(goal, base[None]))
    first = np.where(changed, problem.output_step, len(problem.step_lengths)).min(axis=1)
    # For each probe, the controls before the first step that it changed.
    idle = first.reshape(len(search.groups), -1, 1) > problem.control_step
    depth = (np.cumprod(idle, axis=1).sum(axis=1) * search.groups).sum(axis=0)
    if search.phase == CONFIRM:
        search.phase, search.groups = LOWER, _groups(goal, depth > 0, _MOST_GROUPS[1])
        return bool(depth.any())
    lowered, ladder = search.groups.any(axis=0), np.append(_LADDER, 0.0)
    search.without_effect = np.where(lowered, x * ladder[depth], x)
    # A control that has no effect however low it is may as well stay there.
    search.with_effect = np.where(lowered, x * ladder[np.minimum(depth + 1, len(_LADDER) - 1)], x)
    search.phase = STRADDLE
    return True


def _sizes(goal: Goal, outputs: Matrix) -> Matrix:
    """For each output, the largest value of its series; or 1 if that is zero."""
    series = goal.problem.output_series
    largest = np.zeros(series.max() + 1)
    np.maximum.at(largest, series, np.nan_to_num(np.abs(outputs)).max(axis=0))
    return np.where(largest > 0, largest, 1.0)[series]

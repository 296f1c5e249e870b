"""A small method of its own, for where no model of the field's rates alone shows a way on.

Controls that are out of reach change nothing, and `edge_search` finds where they begin to. And
where wells compete for one pressure, choking one only feeds the others, so that only moving all
the controls of a type together mends a limit. Steps in the wells' rates need neither.
"""

import numpy as np

from hpcopt.arrays import Indices, Matrix
from hpcopt.optimize import rounds
from hpcopt.optimize.causal import constants, edge_search
from hpcopt.optimize.causal.state import CausalState
from hpcopt.optimize.causal.subproblem import Subproblem
from hpcopt.optimize.nlp import StageProblem
from hpcopt.optimize.sqp import linear_constraints
from hpcopt.optimize.state import Purpose, Round, Stage, StopReason

# A search has stalled when so many iterations leave more than this share of the violation.
_STALLED_ITERATIONS, _STALLED_SHARE = 2, 0.9
# A model that has once been so wrong is trusted over shorter steps.
_RADIUS_AFTER_CORNERS = 0.08
_MOST_EDGE_SEARCHES = 4


def _has_stalled(state: CausalState) -> bool:
    if state.feasible or state.tried_corners or len(state.best_values) <= _STALLED_ITERATIONS:
        return False
    before, now = -state.best_values[[-1 - _STALLED_ITERATIONS, -1]]
    return bool(now > _STALLED_SHARE * before)


def propose(problem: Subproblem, stage: Stage, pairs: Indices) -> Round | None:
    """A round in the place of a step, if one is called for."""
    nlp, state = problem.nlp, stage.method_state
    assert stage.iterate is not None
    if edge_search.is_flat(nlp, pairs) and _begin_edges(nlp, stage, StopReason.NOT_YET):
        return edge_search.probes(nlp, state.edge_search, stage.iterate)
    if not _has_stalled(state):
        return None
    state.tried_corners = True
    return rounds.of_trials(nlp, _corners(problem), Purpose.CORNERS)


def _corners(problem: Subproblem) -> Matrix:
    """Four corners of the box, in each of which all the controls of a type are at one bound.

    With two types these are all such corners, so nothing rests on the model that has just failed.
    With more, it says which type is the strongest, and which way the others go together.
    """
    nlp, x = problem.nlp, problem.model.x
    _, group = np.unique(nlp.problem.control_group, return_inverse=True)
    broken = np.append(np.zeros(len(nlp.floors)), problem.model.functions.values < 0).astype(float)
    relief = np.bincount(group, problem.origin.gradient(broken, 0 * x, np.empty(0)))
    strongest, favoured = group == np.abs(relief).argmax(), (relief > 0)[group]
    corners = np.array([favoured, favoured ^ ~strongest, favoured ^ strongest, ~favoured], float)
    return np.unique(
        [linear_constraints.project_step(nlp.problem.linear, x, each) for each in corners], axis=0
    )


def before_stopping(nlp: StageProblem, stage: Stage, reason: StopReason) -> StopReason:
    """A search that has ended, or that a rate out of reach may keep infeasible, looks for edges."""
    state = stage.method_state
    blocked = _has_stalled(state) and edge_search.has_rates(nlp, state.suspects)
    if (reason != StopReason.NOT_YET or blocked) and _begin_edges(nlp, stage, reason):
        return StopReason.NOT_YET
    return reason


def _begin_edges(nlp: StageProblem, stage: Stage, reason: StopReason) -> bool:
    """If there are suspects, and the search has paid so far."""
    state = stage.method_state
    assert stage.iterate is not None
    if state.suspects is None or not state.suspects.any() or stage.parent is not None:
        return False
    if state.edge_searches >= _MOST_EDGE_SEARCHES:
        return False
    state.edge_searches += 1
    state.edge_search = edge_search.begin(nlp, stage.iterate, state.suspects, reason.value)
    return True


def update(nlp: StageProblem, stage: Stage) -> StopReason:
    state, iterate, search = stage.method_state, stage.iterate, stage.method_state.edge_search
    assert stage.round is not None and stage.best is not None and iterate is not None
    if stage.round.purpose == Purpose.CORNERS:
        if stage.best.simulated.max() >= stage.round.sent[0]:
            stage.iterate = stage.best.impute_from(iterate)
            _restart(stage, _RADIUS_AFTER_CORNERS)
        return StopReason.NOT_YET
    if search.phase != edge_search.STRADDLE:
        if edge_search.advance(nlp, search, iterate, stage.round.sent):
            return StopReason.NOT_YET
        state.edge_search, state.edge_searches = None, _MOST_EDGE_SEARCHES
        return StopReason(search.stop_reason)
    same, inside = (nlp.point_at(each) for each in rounds.trial_simulations(nlp, stage.round))
    if same and nlp.feasible(values := nlp.values(same)):
        best = nlp.values(stage.best).objectives[nlp.objective]
        if values.objectives[nlp.objective] >= best - constants.OVERREACH * abs(best):
            stage.best = same.impute_from(stage.best)
    stage.iterate = (inside or same or iterate).impute_from(iterate)
    lowered, ranges = search.groups.any(axis=0), 1.0 if state.ranges is None else state.ranges
    state.ranges = np.where(lowered, np.minimum(search.without_effect + 1e-3, ranges), ranges)
    _restart(stage, state.radius if inside is None else constants.FIRST_RADIUS)
    return StopReason.NOT_YET


def _restart(stage: Stage, radius: float) -> None:
    """Start afresh at the iterate: the memory is of where the model failed."""
    old = stage.method_state
    stage.method_state = CausalState(
        radius,
        probing=True,
        tried_corners=old.tried_corners,
        edge_searches=old.edge_searches,
        ranges=old.ranges,
    )

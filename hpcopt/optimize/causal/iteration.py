"""SQP on remembered simulations, in which a rate cannot depend on later controls.

An iteration is one round: trial steps of several lengths, and perturbations around the first.
Whether or not a trial is taken, all of them go into the memory.
"""

import functools

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix
from hpcopt.optimize import perturbations, rounds, verification
from hpcopt.optimize.causal import (
    constants,
    edge_search,
    restoration,
    sampling,
    smoothing,
    trust_region,
)
from hpcopt.optimize.causal.field_model.constants import MOST_REMEMBERED
from hpcopt.optimize.causal.local_model import LocalModel, gains, has_wells, linearize, score_models
from hpcopt.optimize.causal.obstacles import obstacle
from hpcopt.optimize.causal.repairs import answer_lags, nearest_to_holding, repairs
from hpcopt.optimize.causal.state import CausalState, Prediction
from hpcopt.optimize.causal.stopping import check_convergence
from hpcopt.optimize.causal.trial_steps import (
    REPAIR,
    predict,
    trial_kinds,
    trial_point,
    trial_steps,
    trials_per_round,
)
from hpcopt.optimize.method import Method
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.problem import Problem, is_inner, succeeded
from hpcopt.optimize.rounds import Peers
from hpcopt.optimize.sqp.merit import next_penalties
from hpcopt.optimize.state import Round, Stage, StopReason


def _first_state(problem: Problem, floors: int) -> CausalState:
    zeros = np.zeros(len(problem.offsets) + floors)
    return CausalState(np.ones(len(problem.start)), zeros, zeros, zeros)


def inherit(problem: Problem, learnt: CausalState) -> CausalState:
    """A first stage's state, with what another run learnt of the same wells as its prior."""
    state = _first_state(problem, 0)
    state.well_prior, state.mixing_sums = learnt.well_prior, learnt.mixing_sums
    state.radius = constants.INHERITED_RADIUS
    return state


def _state_of(nlp: StageProblem, stage: Stage) -> tuple[CausalState, EvaluatedPoint]:
    assert stage.iterate is not None
    if stage.method_state is None:
        stage.method_state = _first_state(nlp.problem, len(nlp.floored))
        if has_wells(nlp, stage.iterate):
            stage.method_state.radius = constants.FIRST_RADIUS[True]
        if is_inner(stage.point, nlp.problem.points):
            stage.method_state.radius = constants.INHERITED_RADIUS
    return stage.method_state, stage.iterate


def propose(nlp: StageProblem, stage: Stage, peers: Peers, random: np.random.Generator) -> Round:
    """Trials from the model that the memory gives, and perturbations around the first of them."""
    state, iterate = _state_of(nlp, stage)
    if state.edge_search is not None:
        return edge_search.probes(nlp, state.edge_search, iterate)
    if stage.inherited is not None and not stage.completed_rounds:
        state.pairs = rounds.paired(nlp, stage.inherited, iterate.imputed)
    memories = [peer.method_state for peer in peers.stages if peer.method_state]
    pairs = np.vstack([memory.pairs for memory in memories])
    state.prediction = None
    if state.probing or not (len(pairs) or has_wells(nlp, iterate)):
        count = sampling.count(nlp, state, peers, in_rates=False)
        controls = sampling.in_controls(nlp, state, None, nlp.controls(iterate), count, random)
        return _lay_out(nlp, iterate, controls[:0], controls, random)
    if stage.parent is not None and not state.field_priors:
        first = memories[0]
        state.field_priors = first.field_priors
        state.well_prior = first.well_prior
        state.mixing_sums = first.mixing_sums
    if not (closing := verification.is_closing(nlp, stage)):
        _take_best(nlp, stage)
    _, iterate = _state_of(nlp, stage)
    local, in_rates = _linearize(nlp, stage, pairs), has_wells(nlp, iterate)
    known = np.vstack([local.model.x, nlp.history.controls[np.unique(pairs)], *peers.asked])
    if not in_rates and edge_search.is_flat(nlp, pairs) and _begin_search(nlp, stage):
        assert state.edge_search is not None
        return edge_search.probes(nlp, state.edge_search, iterate)
    if not in_rates and restoration.is_due(state):
        state.tried_restoration, points = True, restoration.trial_points(nlp, local.model)
        if (new := _is_new(points, known)).any():
            return rounds.lay_out(nlp, points[new], points[:0], np.arange(0))
    count = sampling.count(nlp, state, peers, in_rates)
    trials = known[:0]
    if closing:
        trials = _closing_trials(nlp, stage, local, known)
    elif in_rates and answer_lags(nlp, stage):
        trials = _new_repairs(nlp, stage, local, known, failed=1)
    if len(trials):
        return rounds.lay_out(nlp, trials, trials[:0], np.arange(0))
    trials, steps = _new_trials(nlp, state, local, known, count)
    if len(pairs) and not closing:
        stage.note_prices(state.multipliers, gains(local, state.multipliers))
    room = verification.before_closing(nlp, stage) - len(trials) * nlp.realizations
    count = int(min(count, max(room, 1)))
    centre = trials[0] if len(trials) else local.model.x
    if in_rates:
        seen = np.union1d(pairs, iterate.simulated[iterate.simulated >= 0])
        controls = sampling.in_rates(nlp, state, local, steps, centre, seen, count, random)
    else:
        controls = sampling.in_controls(nlp, state, local, centre, count, random)
    return _lay_out(nlp, iterate, trials, controls, random)


def _lay_out(
    nlp: StageProblem,
    iterate: EvaluatedPoint,
    trials: Matrix,
    controls: Matrix,
    random: np.random.Generator,
) -> Round:
    realization = perturbations.pair(nlp.pairing(iterate), len(controls), random)
    return rounds.lay_out(nlp, trials, controls, realization)


def floors_are_slack(stage: Stage) -> bool:
    """Whether a later stage is under way, and its floors on earlier objectives hold it nowhere."""
    floors = int(np.isfinite(stage.floors).sum())
    state = stage.method_state
    return (
        state is not None
        and stage.iterations >= constants.SETTLED_MULTIPLIERS
        and floors > 0
        and not state.multipliers[-floors:].any()
    )


def reopen(nlp: StageProblem, stage: Stage) -> None:
    """The constraints have changed, so what was gained under the old ones says nothing."""
    if (state := stage.method_state) is not None:
        state.best_values = np.empty(0)
        state.short_steps = 0
        state.safe_trials_left = constants.SAFE_TRIALS_IN_A_ROW
        assert stage.best is not None
        stage.best = functools.reduce(nlp.better, _remembered(nlp, state), stage.best)


def _remembered(nlp: StageProblem, state: CausalState) -> list[EvaluatedPoint]:
    """The stage's earlier points that could be an answer, where one simulation makes a point."""
    numbers = np.unique(state.pairs) if nlp.realizations == 1 else ()
    return rounds.candidates(nlp, (number[None] for number in numbers))


def _take_best(nlp: StageProblem, stage: Stage) -> None:
    """Go on from the best point if its merit is lower: a perturbation, or another stage's find."""
    state, iterate = _state_of(nlp, stage)
    assert stage.best is not None
    if trust_region.merit_change(nlp, state, iterate, stage.best) < 0:
        stage.iterate = stage.best.impute_from(iterate)


def _linearize(nlp: StageProblem, stage: Stage, pairs: Indices) -> LocalModel:
    state, iterate = _state_of(nlp, stage)
    local = linearize(nlp, state, iterate, pairs, stage.completed_rounds)
    if not len(state.merit_decreases):
        # Until a prediction has been tried, take it to miss by a share of what it predicts.
        share = constants.FIRST_ERRORS[stage.parent is not None or local.in_rates]
        norms = np.linalg.norm(local.model.jacobian[: len(state.prediction_rms)], axis=1)
        state.prediction_rms = share * norms / np.sqrt(len(local.model.x))
    stage.obstacle = obstacle(nlp, local) if len(pairs) else None
    return local


def _is_new(points: Matrix, known: Matrix) -> Mask:
    distances = [
        np.abs(np.vstack([known, points[:place]]) - point).max(axis=1).min()
        for place, point in enumerate(points)
    ]
    return np.array(distances) > 1e-9


def _new_trials(
    nlp: StageProblem, state: CausalState, local: LocalModel, known: Matrix, count: int
) -> tuple[Matrix, Matrix]:
    """The trials that nobody has simulated or asked for yet, and their steps.

    Notes what is expected of them.
    """
    kinds = trial_kinds(nlp, state, local.model.functions.values, count)
    if local.in_rates and not len(state.merit_decreases) and len(state.prediction_rms):
        # How far a step goes depends on the multipliers, and there are none yet.
        state.multipliers = trial_steps(nlp, state, local, kinds[:1])[1]
    steps, state.multipliers = trial_steps(nlp, state, local, kinds)
    state.penalties = next_penalties(state.multipliers, state.penalties)
    still = np.linalg.norm(steps, axis=1).max() <= nlp.settings.control_tolerance
    state.short_steps = state.short_steps + 1 if still else 0
    points = np.array([trial_point(nlp, local, step) for step in steps])
    new = _expect(state, points, predict(state, local, kinds, steps), known)
    return points[new], steps[new]


def _expect(state: CausalState, points: Matrix, expected: Prediction, known: Matrix) -> Mask:
    """Which points are new. The state keeps what is expected of those."""
    assert expected.steps is not None
    new = _is_new(points, known)
    state.prediction = Prediction(
        expected.kinds[new], expected.objective[new], expected.constraints[new], expected.steps[new]
    )
    return new


def _closing_trials(nlp: StageProblem, stage: Stage, local: LocalModel, known: Matrix) -> Matrix:
    """Steps that stay near the point that was last verified, where its margins still apply.

    Short ones use the room that is left there. After them, and after a check that failed again,
    the steps only repair: taking up room that the next simulation may take back never settles.
    """
    state, iterate = _state_of(nlp, stage)
    first = verification.closing_checks(nlp.settings, stage) < 2
    fresh = bool(stage.checks) and stage.checks[-1].iteration == stage.iterations
    if (first and fresh and not len(nlp.floored)) or nlp.could_hold(iterate):
        state.radius = min(state.radius, constants.CLOSING_RADIUS)
        return _new_trials(nlp, state, local, known, 0)[0]
    failed = stage.iterations - stage.checks[-1].iteration - 1 if stage.checks else 0
    return _new_repairs(nlp, stage, local, known, failed)


def _new_repairs(
    nlp: StageProblem, stage: Stage, local: LocalModel, known: Matrix, failed: int
) -> Matrix:
    state, _ = _state_of(nlp, stage)
    points, expected = repairs(nlp, stage, state, local, failed)
    return points[_expect(state, points, expected, known)]


def _restart(nlp: StageProblem, stage: Stage, radius: float) -> CausalState:
    """Start afresh at the iterate: the memory is of where the model failed."""
    old, stage.method_state = _state_of(nlp, stage)[0], None
    state, _ = _state_of(nlp, stage)
    state.tried_restoration = old.tried_restoration
    state.edge_searches = old.edge_searches
    state.ranges = old.ranges
    state.probing, state.radius = True, radius
    return state


def _score_models(
    nlp: StageProblem, stage: Stage, trials: list[EvaluatedPoint | None], centre: EvaluatedPoint
) -> None:
    state, iterate = _state_of(nlp, stage)
    assert stage.round is not None and state.prediction is not None
    if state.prediction.outputs is None:
        return
    outputs, weights = nlp.history.outputs, nlp.problem.ensemble.weights
    found = np.full(state.prediction.outputs.shape[1:], np.nan)
    counted = (iterate.simulated >= 0) & (weights > 0)
    for place, trial in enumerate(trials):
        if trial and (both := counted & (trial.simulated >= 0)).any():
            changes = outputs[trial.simulated[both]] - outputs[iterate.simulated[both]]
            found[place] = np.average(changes, axis=0, weights=weights[both])
    if not trials or trials[0]:
        sent = stage.round.sent[stage.round.trials * nlp.realizations :]
        bases = centre.simulated[nlp.history.realization[sent]]
        found[len(trials) :] = np.where(bases[:, None] >= 0, outputs[sent] - outputs[bases], np.nan)
    known = succeeded(found + state.prediction.outputs[0])
    score_models(nlp, state, iterate, state.prediction.outputs[:, known], found[known])


def update(nlp: StageProblem, stage: Stage) -> StopReason:
    """Take in a finished round."""
    state, iterate = _state_of(nlp, stage)
    assert stage.round is not None
    if state.edge_search is not None:
        return _update_search(nlp, stage)
    simulations = rounds.trial_simulations(nlp, stage.round)
    trials = [nlp.point_at(each) for each in simulations]
    finished = rounds.finished_perturbations(nlp, stage.round)
    centre = trials[0].impute_from(iterate) if trials and trials[0] else iterate
    pairs = [
        rounds.paired(nlp, each.simulated[each.simulated >= 0], iterate.imputed)
        for each in trials
        if each
    ]
    state.pairs = np.vstack([state.pairs, *pairs, rounds.paired(nlp, finished, centre.imputed)])
    lost = len(stage.round.sent) - simulations.size - len(finished)
    state.probing = bool(trials) and not any(trials) and lost > len(finished)
    if state.prediction is None and trials:  # the corners of a restoration
        _take_best(nlp, stage)
        if stage.iterate is not iterate:
            _restart(nlp, stage, constants.RESTORED_RADIUS)
    if state.prediction is None and len(state.pairs):
        return StopReason.NOT_YET
    stage.iterations += 1
    if state.prediction is not None:
        _score_models(nlp, stage, trials, centre)
        trust_region.check_prediction(nlp, state, state.prediction, iterate, trials)
        closing = verification.is_closing(nlp, stage)
        late = closing and not verification.can_afford_failure(nlp, stage)
        if REPAIR in state.prediction.kinds or late:
            stage.iterate = nearest_to_holding(nlp, stage, trials)
        else:
            stage.iterate = trust_region.move(
                nlp, state, state.prediction, iterate, trials, closing
            )
    stop_reason = check_convergence(nlp, stage, state)
    # A rate out of reach can be why the violation does not fall. A well that has stopped cannot.
    blocked = restoration.is_due(state) and edge_search.has_rates(nlp, state.suspects)
    if (stop_reason != StopReason.NOT_YET or blocked) and _begin_search(nlp, stage, stop_reason):
        return StopReason.NOT_YET
    return stop_reason


def _begin_search(
    nlp: StageProblem, stage: Stage, stop_reason: StopReason = StopReason.NOT_YET
) -> bool:
    """Look for controls that are out of reach, if there are suspects and the search has paid."""
    state, iterate = _state_of(nlp, stage)
    if state.suspects is None or not state.suspects.any() or stage.parent is not None:
        return False
    if state.edge_searches >= constants.MOST_EDGE_SEARCHES:
        return False
    state.edge_searches += 1
    state.edge_search = edge_search.begin(nlp, iterate, state.suspects, stop_reason.value)
    return True


def _update_search(nlp: StageProblem, stage: Stage) -> StopReason:
    state, iterate = _state_of(nlp, stage)
    search = state.edge_search
    assert search is not None and stage.round is not None and stage.best is not None
    if search.phase != edge_search.STRADDLE:
        if edge_search.advance(nlp, search, iterate, stage.round.sent):
            return StopReason.NOT_YET
        state.edge_search, state.edge_searches = None, constants.MOST_EDGE_SEARCHES
        return StopReason(search.stop_reason)
    same, inside = (nlp.point_at(each) for each in rounds.trial_simulations(nlp, stage.round))
    if same and nlp.feasible(values := nlp.values(same)):
        best = nlp.values(stage.best).objectives[nlp.objective]
        if values.objectives[nlp.objective] >= best - constants.OVERREACH * abs(best):
            stage.best = same.impute_from(stage.best)
    stage.iterate = (inside or same or iterate).impute_from(iterate)
    lowered, ranges = search.groups.any(axis=0), 1.0 if state.ranges is None else state.ranges
    state.ranges = np.where(lowered, np.minimum(search.without_effect + 1e-3, ranges), ranges)
    _restart(nlp, stage, state.radius if inside is None else CausalState.radius)
    return StopReason.NOT_YET


def _handicap(nlp: StageProblem, point: EvaluatedPoint) -> float:
    """With field rates alone, a smoother point could be one whose controls are out of reach."""
    rough = smoothing.handicap(nlp, point) if has_wells(nlp, point) else 0.0
    return trust_region.overreach(nlp, point) + rough


METHOD = Method(
    CausalState,
    propose,
    update,
    reopen,
    most_perturbations=MOST_REMEMBERED,
    trials_per_round=trials_per_round,
    shares_points=True,
    floors_are_slack=floors_are_slack,
    handicap=_handicap,
    inherit=inherit,
)

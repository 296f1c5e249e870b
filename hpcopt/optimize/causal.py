"""SQP on remembered simulations, in which a rate cannot depend on later controls.

An iteration is one round: trial steps of several lengths, and perturbations around the first.
Whether or not a trial is taken, all of them go into the memory.
"""

import functools

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix
from hpcopt.optimize import (
    edge_search,
    exploring,
    linear,
    pace,
    perturbations,
    retreat,
    rounds,
    verification,
)
from hpcopt.optimize.backtracking import merit_weights
from hpcopt.optimize.goal import Goal, Site
from hpcopt.optimize.linearization import Linearization, has_wells, linearize, score_rivals
from hpcopt.optimize.obstacles import obstacle
from hpcopt.optimize.problem import arrived_well
from hpcopt.optimize.rounds import Peers
from hpcopt.optimize.state import CausalState, Ending, Forecast, Round, Stage
from hpcopt.optimize.trials import REPAIR, repairs, trial_kinds, trial_point, trial_steps

# The first radius of steps in rates.
_RATE_RADIUS = 0.4
# The most that it is once a stage has begun to close.
_CLOSING_RADIUS = 0.03


def _own(goal: Goal, stage: Stage) -> tuple[CausalState, Site]:
    assert stage.iterate is not None
    if stage.causal is None:
        zeros = np.zeros(len(goal.problem.offsets) + len(goal.floored))
        stage.causal = CausalState(np.ones(len(goal.problem.start)), zeros, zeros, zeros)
        if has_wells(goal, stage.iterate):
            stage.causal.radius = _RATE_RADIUS
    return stage.causal, stage.iterate


def propose(goal: Goal, stage: Stage, peers: Peers, random: np.random.Generator) -> Round:
    """Trials from the model that the memory gives, and perturbations around the first of them."""
    own, here = _own(goal, stage)
    if own.search is not None:
        return edge_search.probes(goal, own.search, here)
    memories = [peer.causal for peer in peers.stages if peer.causal]
    pairs = np.vstack([memory.pairs for memory in memories])
    own.forecast = None
    if own.probing or not (len(pairs) or has_wells(goal, here)):
        count = exploring.count(goal, own, peers, in_rates=False)
        controls = exploring.in_controls(goal, own, None, goal.controls(here), count, random)
        return _lay_out(goal, here, controls[:0], controls, random)
    if stage.parent is not None and not own.priors:
        first = memories[0]
        own.priors, own.well_prior, own.record = first.priors, first.well_prior, first.record
    if not (closing := verification.is_closing(goal, stage)):
        _take_best(goal, stage)
    _, here = _own(goal, stage)
    local, in_rates = _linearize(goal, stage, pairs), has_wells(goal, here)
    known = np.vstack([local.model.x, goal.history.controls[np.unique(pairs)], *peers.asked])
    if not in_rates and edge_search.is_flat(goal, pairs) and _begin_search(goal, stage):
        assert own.search is not None
        return edge_search.probes(goal, own.search, here)
    if not in_rates and retreat.is_due(own):
        own.retreated, points = True, retreat.trial_points(goal, local.model)
        if (new := _is_new(points, known)).any():
            return rounds.lay_out(goal, points[new], points[:0], np.arange(0))
    count = exploring.count(goal, own, peers, in_rates)
    if closing and len(trials := _closing_trials(goal, stage, local, known)):
        return rounds.lay_out(goal, trials, trials[:0], np.arange(0))
    trials, steps = _new_trials(goal, own, local, known, count)
    room = verification.before_closing(goal, stage) - len(trials) * goal.realizations
    count = int(min(count, max(room, 1)))
    centre = trials[0] if len(trials) else local.model.x
    if in_rates:
        seen = np.union1d(pairs, here.own[here.own >= 0])
        controls = exploring.in_rates(goal, own, local, steps, centre, seen, count, random)
    else:
        controls = exploring.in_controls(goal, own, local, centre, count, random)
    return _lay_out(goal, here, trials, controls, random)


def _lay_out(
    goal: Goal, here: Site, trials: Matrix, controls: Matrix, random: np.random.Generator
) -> Round:
    realization = perturbations.pair(goal.pairing(here), len(controls), random)
    return rounds.lay_out(goal, trials, controls, realization)


def is_clear_of_floors(stage: Stage) -> bool:
    """Whether a later stage is under way, and its floors on earlier objectives hold it nowhere."""
    floors = int(np.isfinite(stage.floors).sum())
    own = stage.causal
    return (
        own is not None
        and stage.iterations >= 2
        and floors > 0
        and not own.multipliers[-floors:].any()
    )


def reopen(goal: Goal, stage: Stage) -> None:
    """The constraints have changed, so what was gained under the old ones says nothing."""
    if (own := stage.causal) is not None:
        own.scores, own.idle, own.repairs = np.empty(0), 0, 3
        assert stage.best is not None
        stage.best = functools.reduce(goal.better, _remembered(goal, own), stage.best)


def _remembered(goal: Goal, own: CausalState) -> list[Site]:
    """The stage's earlier points that could be an answer, where one simulation makes a point."""
    numbers = np.unique(own.pairs) if goal.realizations == 1 else ()
    sites = filter(None, (goal.site(number[None]) for number in numbers))
    return [site for site in sites if linear.holds(goal.problem.linear, goal.controls(site))]


def _take_best(goal: Goal, stage: Stage) -> None:
    """Go on from the best point if its merit is lower: a perturbation, or another stage's find."""
    own, here = _own(goal, stage)
    assert stage.best is not None
    if pace.merit_change(goal, own, here, stage.best) < 0:
        stage.iterate = stage.best.against(here)


def _linearize(goal: Goal, stage: Stage, pairs: Indices) -> Linearization:
    own, here = _own(goal, stage)
    local = linearize(goal, own, here, pairs, stage.draws)
    if not len(own.gains):
        # Until a forecast has been tried, take it to miss by a share of what it forecasts.
        share = 0.5 if stage.parent is None and local.clarity is not None else 0.25
        norms = np.linalg.norm(local.model.jacobian[: len(own.errors)], axis=1)
        own.errors = share * norms / np.sqrt(len(local.model.x))
    stage.obstacle = obstacle(goal, local) if len(pairs) else None
    return local


def _is_new(points: Matrix, known: Matrix) -> Mask:
    distances = [
        np.abs(np.vstack([known, points[:place]]) - point).max(axis=1).min()
        for place, point in enumerate(points)
    ]
    return np.array(distances) > 1e-9


def _new_trials(
    goal: Goal, own: CausalState, local: Linearization, known: Matrix, count: int
) -> tuple[Matrix, Matrix]:
    """The trials that nobody has simulated or asked for yet, and their steps.

    Notes what is expected of them.
    """
    model = local.model
    kinds = trial_kinds(goal, own, model.functions.values, count)
    if local.clarity is None and not len(own.gains) and len(own.errors):
        # How far a step goes depends on the multipliers, and there are none yet.
        own.multipliers = trial_steps(goal, own, local, kinds[:1])[1]
    steps, own.multipliers = trial_steps(goal, own, local, kinds)
    own.weights = merit_weights(own.multipliers, own.weights)
    still = np.linalg.norm(steps, axis=1).max() <= goal.settings.control_tolerance
    own.idle = own.idle + 1 if still else 0
    return _forecast(goal, own, local, known, kinds, steps)


def _forecast(
    goal: Goal, own: CausalState, local: Linearization, known: Matrix, kinds: Indices, steps: Matrix
) -> tuple[Matrix, Matrix]:
    points = np.array([trial_point(goal, local, step) for step in steps])
    new, model = _is_new(points, known), local.model
    changes = steps[new] @ model.jacobian[: len(own.errors)].T
    own.forecast = Forecast(kinds[new], steps[new] @ model.gradient, changes, steps[new])
    return points[new], steps[new]


def _closing_trials(goal: Goal, stage: Stage, local: Linearization, known: Matrix) -> Matrix:
    """Steps that stay near the point that was last verified, where its margins still apply.

    Short ones use the room that is left there. After them, and after a check that failed again,
    the steps only repair: taking up room that the next simulation may take back never settles.
    """
    own, here = _own(goal, stage)
    first = sum(check.budget == goal.settings.max_simulations for check in stage.checks) < 2
    fresh = bool(stage.checks) and stage.checks[-1].iteration == stage.iterations
    if (first and fresh) or goal.feasible(goal.values(here)):
        own.radius = min(own.radius, _CLOSING_RADIUS)
        return _new_trials(goal, own, local, known, 0)[0]
    failed = stage.iterations - stage.checks[-1].iteration - 1 if stage.checks else 0
    steps = repairs(goal, own, local, max(failed, 0))
    return _forecast(goal, own, local, known, np.full(len(steps), REPAIR), steps)[0]


def _restart(goal: Goal, stage: Stage, radius: float) -> CausalState:
    """Start afresh at the iterate: the memory is of where the model failed."""
    old, stage.causal = _own(goal, stage)[0], None
    own, _ = _own(goal, stage)
    own.retreated, own.searches, own.ranges = old.retreated, old.searches, old.ranges
    own.probing, own.radius = True, radius
    return own


def _score_rivals(goal: Goal, stage: Stage, trials: list[Site | None], centre: Site) -> None:
    own, here = _own(goal, stage)
    assert stage.round is not None and own.forecast is not None
    if own.forecast.outputs is None:
        return
    outputs, weights = goal.history.outputs, goal.problem.ensemble.weights
    found = np.full(own.forecast.outputs.shape[1:], np.nan)
    for place, trial in enumerate(trials):
        if trial and (both := (trial.own >= 0) & (here.own >= 0) & (weights > 0)).any():
            changes = outputs[trial.own[both]] - outputs[here.own[both]]
            found[place] = np.average(changes, axis=0, weights=weights[both])
    if not trials or trials[0]:
        sent = stage.round.sent[stage.round.trials * goal.realizations :]
        bases = centre.own[goal.history.realization[sent]]
        found[len(trials) :] = np.where(bases[:, None] >= 0, outputs[sent] - outputs[bases], np.nan)
    known = arrived_well(found + own.forecast.outputs[0])
    score_rivals(goal, own, here, own.forecast.outputs[:, known], found[known])


def update(goal: Goal, stage: Stage) -> Ending:
    """Take in a finished round."""
    own, here = _own(goal, stage)
    assert stage.round is not None
    if own.search is not None:
        return _update_search(goal, stage)
    simulations = rounds.trial_simulations(goal, stage.round)
    trials = [goal.site(each) for each in simulations]
    finished = rounds.finished_perturbations(goal, stage.round)
    centre = trials[0].against(here) if trials and trials[0] else here
    pairs = [rounds.paired(goal, each.own[each.own >= 0], here.judged) for each in trials if each]
    own.pairs = np.vstack([own.pairs, *pairs, rounds.paired(goal, finished, centre.judged)])
    lost = len(stage.round.sent) - simulations.size - len(finished)
    own.probing = bool(trials) and not any(trials) and lost > len(finished)
    if own.forecast is None and trials:  # a retreat
        _take_best(goal, stage)
        if stage.iterate is not here:
            _restart(goal, stage, retreat.RADIUS_AFTER)
    if own.forecast is None and len(own.pairs):
        return Ending.NOT_YET
    stage.iterations += 1
    if own.forecast is not None:
        _score_rivals(goal, stage, trials, centre)
        pace.check_forecast(goal, own, own.forecast, here, trials)
        stage.iterate = pace.move(goal, own, own.forecast, here, trials)
    ending = pace.ending(goal, stage, own)
    stalled = ending != Ending.NOT_YET
    return Ending.NOT_YET if stalled and _begin_search(goal, stage, ending) else ending


def _begin_search(goal: Goal, stage: Stage, ending: Ending = Ending.NOT_YET) -> bool:
    """Look for controls that are out of reach, if there are suspects and the search has paid."""
    own, here = _own(goal, stage)
    if own.suspects is None or not own.suspects.any() or stage.parent is not None:
        return False
    if own.searches >= edge_search.MOST_SEARCHES:
        return False
    own.searches += 1
    own.search = edge_search.begin(goal, here, own.suspects, ending.value)
    return True


def _update_search(goal: Goal, stage: Stage) -> Ending:
    own, here = _own(goal, stage)
    search = own.search
    assert search is not None and stage.round is not None and stage.best is not None
    if search.phase != edge_search.STRADDLE:
        if edge_search.advance(goal, search, here, stage.round.sent):
            return Ending.NOT_YET
        own.search, own.searches = None, edge_search.MOST_SEARCHES
        return Ending(search.ending)
    same, inside = (goal.site(each) for each in rounds.trial_simulations(goal, stage.round))
    if same and goal.feasible(values := goal.values(same)):
        best = goal.values(stage.best).objectives[goal.objective]
        if values.objectives[goal.objective] >= best - 1e-3 * abs(best):
            stage.best = same.against(stage.best)
    stage.iterate = (inside or same or here).against(here)
    lowered, ranges = search.groups.any(axis=0), 1.0 if own.ranges is None else own.ranges
    own.ranges = np.where(lowered, np.minimum(search.without_effect + 1e-3, ranges), ranges)
    _restart(goal, stage, own.radius if inside is None else CausalState.radius)
    return Ending.NOT_YET

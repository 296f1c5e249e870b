"""SQP on remembered simulations, in which a rate cannot depend on later controls.

An iteration is one round: trial steps of several lengths, and perturbations around the first.
Whether or not a trial is taken, all of them go into the memory.
"""

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize import pace, perturbations, retreat, rounds, sensitivity
from hpcopt.optimize.backtracking import merit_weights
from hpcopt.optimize.goal import Goal, Site
from hpcopt.optimize.gradients import LinearModel
from hpcopt.optimize.rounds import Peers
from hpcopt.optimize.settings import PAPER_PERTURBATIONS, causal_trials
from hpcopt.optimize.state import CausalState, Ending, Forecast, Round, Stage
from hpcopt.optimize.trials import EARLIER, focus, trial_kinds, trial_points

PERTURBATION_SIZE = 0.06
CORRELATION_LENGTH = 2.0


def _own(goal: Goal, stage: Stage) -> tuple[CausalState, Site]:
    assert stage.iterate is not None
    if stage.causal is None:
        zeros = np.zeros(len(goal.problem.offsets) + len(goal.floored))
        stage.causal = CausalState(np.ones(len(goal.problem.start)), zeros, zeros, zeros)
    return stage.causal, stage.iterate


def propose(goal: Goal, stage: Stage, peers: Peers, random: np.random.Generator) -> Round:
    """Trials from the model that the memory gives, and perturbations around the first of them."""
    own, _ = _own(goal, stage)
    memories = [peer.causal for peer in peers.stages if peer.causal]
    pairs = np.vstack([memory.pairs for memory in memories])
    trials, spread = np.empty((0, len(own.agility))), np.ones(len(own.agility))
    noise = 0.0
    if len(pairs) and not own.probing:
        own.priors = own.priors or memories[0].priors
        _take_best(goal, stage)
        model, clarity = _linearize(goal, stage, pairs)
        known = np.vstack([model.x, goal.history.controls[np.unique(pairs)], *peers.asked])
        if retreat.is_due(own):
            own.retreated, points = True, retreat.trial_points(goal, model)
            if (new := _is_new(points, known)).any():
                own.forecast = None
                unperturbed = np.empty((0, len(model.x))), np.empty(0, dtype=np.int64)
                return rounds.lay_out(goal, points[new], *unperturbed)
        trials = _new_trials(goal, own, model, known)
        spread = focus(trials[0] if len(trials) else model.x, model.reduced(own.multipliers))
        noise = float(clarity @ spread**2) ** -0.5
    else:
        own.forecast = None
    _, here = _own(goal, stage)
    count = _share_of_perturbations(goal, peers)
    offsets = _size(goal, own, noise) * spread * _directions(goal, count, random)
    controls = perturbations.into_box(trials[0] if len(trials) else goal.controls(here), offsets)
    realization = perturbations.pair(goal.pairing(here), count, random)
    return rounds.lay_out(goal, trials, controls, realization)


def _size(goal: Goal, own: CausalState, noise: float) -> float:
    """Perturbations shrink as the steps do, but stay well above the size lost in the noise."""
    settings = goal.settings
    usual = min(settings.perturbation_size or PERTURBATION_SIZE, own.radius)
    size = max(usual, 4 * noise, settings.min_perturbation_size)
    return min(size, settings.perturbation_size or 3 * PERTURBATION_SIZE)


def _directions(goal: Goal, count: int, random: np.random.Generator) -> Matrix:
    chosen = goal.settings.correlation_length
    length = CORRELATION_LENGTH if chosen is None else chosen
    return perturbations.directions(goal.problem, count, length, random)


def _share_of_perturbations(goal: Goal, peers: Peers) -> int:
    """Stages that run side by side learn from each other, so they divide the perturbations."""
    count = goal.settings.perturbation_count(goal.realizations)
    running = sum(peer.ending == Ending.NOT_YET for peer in peers.stages)
    trials = causal_trials(goal.realizations) * goal.realizations
    least = max(-(-max(PAPER_PERTURBATIONS, goal.realizations) // running), 3)
    return min(count, max((count + trials) // running - trials, least))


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


def _take_best(goal: Goal, stage: Stage) -> None:
    """Go on from the best point if its merit is lower: a perturbation, or another stage's find."""
    own, here = _own(goal, stage)
    assert stage.best is not None
    if pace.merit_change(goal, own, here, stage.best) < 0:
        stage.iterate = stage.best.against(here)


def _linearize(goal: Goal, stage: Stage, pairs: Indices) -> tuple[LinearModel, Vector]:
    """The model at the iterate, and each control's `Sensitivities.clarity`."""
    own, here = _own(goal, stage)
    x, functions = goal.controls(here), goal.functions(here)
    count = goal.settings.perturbation_count(goal.realizations)
    nearest = sensitivity.nearest(goal.problem, goal.history, pairs, x, count)
    fitted = sensitivity.estimate(goal.problem, goal.history, nearest, x, own.priors, stage.draws)
    own.priors = fitted.priors
    objectives, jacobian = np.split(fitted.gradients(functions), [len(goal.floors)])
    if not len(own.gains):
        # Until a forecast has been tried, take it to miss by a share of what it forecasts.
        share = 0.5 if stage.parent is None else 0.25
        own.errors = share * np.linalg.norm(jacobian[: len(own.errors)], axis=1) / np.sqrt(len(x))
    return LinearModel(x, -goal.blend(EARLIER) @ objectives, jacobian, functions), fitted.clarity()


def _is_new(points: Matrix, known: Matrix) -> Mask:
    distances = [
        np.abs(np.vstack([known, points[:place]]) - point).max(axis=1).min()
        for place, point in enumerate(points)
    ]
    return np.array(distances) > 1e-9


def _new_trials(goal: Goal, own: CausalState, model: LinearModel, known: Matrix) -> Matrix:
    """The trials that nobody has simulated or asked for yet. Notes what is expected of them."""
    kinds = trial_kinds(goal, own, model)
    points, own.multipliers = trial_points(goal, own, model, kinds)
    own.weights = merit_weights(own.multipliers, own.weights)
    new = _is_new(points, known)
    steps = points[new] - model.x
    changes = steps @ model.jacobian[: len(own.errors)].T
    own.forecast = Forecast(kinds[new], steps @ model.gradient, changes)
    still = np.linalg.norm(points - model.x, axis=1).max() <= goal.settings.control_tolerance
    own.idle = own.idle + 1 if still else 0
    return points[new]


def _end_retreat(goal: Goal, stage: Stage) -> None:
    """If it found a better point, start afresh there: the memory is of where the model failed."""
    _, here = _own(goal, stage)
    _take_best(goal, stage)
    if stage.iterate is not here:
        stage.causal = None
        own, _ = _own(goal, stage)
        own.retreated, own.probing, own.radius = True, True, retreat.RADIUS_AFTER


def update(goal: Goal, stage: Stage) -> Ending:
    """Take in a finished round."""
    own, here = _own(goal, stage)
    assert stage.round is not None
    simulations = rounds.trial_simulations(goal, stage.round)
    trials = [goal.site(each) for each in simulations]
    finished = rounds.finished_perturbations(goal, stage.round)
    centre = trials[0].against(here) if trials and trials[0] else here
    pairs = [rounds.paired(goal, each.own[each.own >= 0], here.judged) for each in trials if each]
    own.pairs = np.vstack([own.pairs, *pairs, rounds.paired(goal, finished, centre.judged)])
    lost = len(stage.round.sent) - simulations.size - len(finished)
    own.probing = bool(trials) and not any(trials) and lost > len(finished)
    if own.forecast is None and trials:
        _end_retreat(goal, stage)
    if own.forecast is None and len(own.pairs):
        return Ending.NOT_YET
    stage.iterations += 1
    if own.forecast is not None:
        pace.check_forecast(goal, own, own.forecast, here, trials)
        stage.iterate = pace.move(goal, own, own.forecast, here, trials)
    return pace.ending(goal, stage, own)

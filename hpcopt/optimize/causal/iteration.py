"""SQP on remembered simulations, in which a rate cannot depend on later controls.

An iteration is one round: trial steps of several lengths, and perturbations around the first.
Whether or not a trial is taken, all of them go into the memory.
"""

import functools
from dataclasses import replace

import numpy as np

from hpcopt.arrays import Indices, Matrix
from hpcopt.optimize import perturbations, rounds
from hpcopt.optimize.causal import (
    constants,
    edge_search,
    merit,
    mixing,
    obstacles,
    out_of_reach,
    sampling,
    steps,
)
from hpcopt.optimize.causal.field_model.constants import MOST_REMEMBERED
from hpcopt.optimize.causal.fitting import has_wells
from hpcopt.optimize.causal.state import CausalState
from hpcopt.optimize.causal.stopping import check_convergence
from hpcopt.optimize.method import Method
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.problem import Problem, is_inner
from hpcopt.optimize.rounds import Peers
from hpcopt.optimize.state import Purpose, Round, Stage, StopReason


def propose(nlp: StageProblem, stage: Stage, peers: Peers, random: np.random.Generator) -> Round:
    """Trials from the model that the memory gives, and perturbations around the first of them."""
    state, pairs = _recall(nlp, stage, peers)
    iterate = _best_or_iterate(nlp, stage)
    pairs = rounds.on_the_plan(nlp, pairs, iterate)
    in_rates, x = has_wells(nlp, iterate), nlp.controls(iterate)
    count = sampling.count(nlp, stage, peers, in_rates)
    if state.edge_search is not None:
        return edge_search.probes(nlp, state.edge_search, iterate)
    if state.probing or not (len(pairs) or in_rates):
        controls = sampling.blind(nlp, state, x, int(min(count, peers.room)), random)
        return _lay_out(nlp, iterate, controls[:0], controls, random)
    problem = steps.pose(nlp, stage, pairs)
    if not in_rates and (other := out_of_reach.propose(problem, stage, pairs)):
        return other
    late = sampling.late(nlp, stage, peers)
    kinds, lag = _kinds(nlp, stage, 0 if late else count, peers.room), constants.LAG * bool(late)
    if nlp.settings.is_wide(len(nlp.members)):  # the round keeps its width, whatever its trials
        count += len(nlp.members) * (trials_per_round(count, len(nlp.members)) - len(kinds))
    found = steps.solve(problem, state, kinds, steps.aim(problem, state))
    steps.set_prices(problem, state, found[0])
    trials = steps.trials(problem, state, kinds, found, steps.known(nlp, iterate, pairs, peers))
    still = np.linalg.norm(found[0].direction) <= nlp.settings.control_tolerance
    state.short_steps = state.short_steps + 1 if still else 0
    if len(pairs):
        stage.note_prices(*obstacles.prices(problem, found[0], state.softness))
        # A rate that is out of reach would pass for a bound.
        unsure = edge_search.has_rates(nlp, state.suspects)
        stage.obstacle = None if unsure else obstacles.obstacle(problem, found[0])
    count = sampling.within(nlp, late or count, len(trials), lag, peers.room)
    controls = sampling.around(problem, state, found[0], count, random)
    if in_rates and count:
        controls[0] = sampling.open_wells(
            nlp, np.append(pairs, iterate.simulated.max()), controls[0]
        )
        if nlp.problem.is_capped.any() and nlp.realizations == 1 and not len(pairs):
            opened = sampling.wide_open(nlp, x)
            controls = np.vstack([opened, controls])[
                : int(min(max(count, len(opened)), peers.room - len(trials)))
            ]
    return replace(_lay_out(nlp, iterate, trials, controls, random), lag=lag)


def update(nlp: StageProblem, stage: Stage) -> StopReason:
    """Remember a finished round, learn from its trials, and move to the best if it gains."""
    state, iterate, round_ = stage.method_state, stage.iterate, stage.round
    assert iterate is not None and round_ is not None
    if round_.purpose == Purpose.EDGES:
        return out_of_reach.update(nlp, stage)
    trials = [nlp.point_at(each) for each in rounds.trial_simulations(nlp, round_)]
    _remember(nlp, state, iterate, round_, trials)
    if round_.purpose == Purpose.CORNERS:
        return out_of_reach.update(nlp, stage)
    if state.prediction is None and len(state.pairs):
        return StopReason.NOT_YET
    if state.prediction is not None and stage.iterations:  # the first step rests on no data
        steps.learn_errors(nlp, state, iterate, trials)
    mixing.learn(nlp, state, iterate, trials)
    if round_.purpose == Purpose.CORRECT:
        stage.iterate = functools.reduce(nlp.better, filter(None, trials), iterate)
        return StopReason.NOT_YET
    stage.iterations += 1
    if trials and state.prediction is not None:
        lost = (-np.inf, 0.0)
        gains = np.array([merit.gain(nlp, state, iterate, t) if t else lost for t in trials])
        steps.learn_radius(nlp, state, iterate, gains)
        if (totals := gains.sum(axis=1)).max() > 0 and (best := trials[int(totals.argmax())]):
            stage.iterate = best.impute_from(iterate)
    return out_of_reach.before_stopping(nlp, stage, check_convergence(nlp, stage, state))


def correct(nlp: StageProblem, stage: Stage, peers: Peers) -> Round:
    """The shortest steps from the iterate that should keep the limits, by several clearances."""
    state, pairs = _recall(nlp, stage, peers)
    assert stage.iterate is not None
    pairs = rounds.on_the_plan(nlp, pairs, stage.iterate)
    if not (len(pairs) or has_wells(nlp, stage.iterate)):
        return rounds.of_trials(nlp, nlp.history.controls[:0], Purpose.CORRECT)
    members = len(nlp.members)
    wanted = len(constants.CORRECTIONS) if nlp.settings.is_wide(members) else 2
    kinds = constants.CORRECTIONS[: int(min(wanted, peers.room // members))]
    kinds = kinds if members == 1 else constants.CORRECTIONS[1:2]
    problem = steps.pose(nlp, stage, pairs)
    room = constants.CORRECTION_ROOM * stage.corrections
    room += constants.MARGIN_ERROR * nlp.margins.max(initial=0.0)
    found = steps.solve(problem, state, kinds, None, room)
    known = steps.known(nlp, stage.iterate, pairs, peers)
    return rounds.of_trials(nlp, steps.trials(problem, state, kinds, found, known), Purpose.CORRECT)


def trials_per_round(perturbations: int, members: int) -> int:
    """A trial costs a simulation of every realization, so an ensemble gets fewer."""
    least = 2 if members < 3 else 1
    return min(max((perturbations + 2) // (4 * members), least), len(constants.TRIALS))


def _kinds(nlp: StageProblem, stage: Stage, count: int, room: float) -> list[steps.Kind]:
    """The round's trials. A clearance is of use only from a limit that the simulator may break."""
    state, members = stage.method_state, len(nlp.members)
    assert stage.iterate is not None
    kinds, wanted = list(constants.TRIALS), trials_per_round(count, members)
    if nlp.problem.is_capped.all() and not len(nlp.floored):
        kinds, wanted = [kind for kind in kinds if not kind[1]], wanted - (wanted == 2)
    elif not len(state.pairs) + len(nlp.floored):
        wanted -= wanted == 2
    elif wanted == 1 and stage.iterations % 3 and not nlp.could_hold(stage.iterate):
        kinds = kinds[1:]
    if not state.feasible and stage.iterations >= constants.WIDER_FROM:
        kinds = [(factor, constants.WIDER * errors) for factor, errors in kinds]
    return kinds[: int(min(wanted, max(room // members, 1)))]


def _recall(nlp: StageProblem, stage: Stage, peers: Peers) -> tuple[CausalState, Indices]:
    """The stage's state, and what it and its peers remember."""
    assert stage.iterate is not None
    if stage.method_state is None:
        first = peers.stages[0].method_state or CausalState()
        stage.method_state = CausalState(
            field_priors=first.field_priors, well_prior=first.well_prior
        )
        if is_inner(stage.point, nlp.problem.points):
            stage.method_state.radius = constants.INHERITED_RADIUS
    state = stage.method_state
    if stage.inherited is not None and not (stage.iterations or len(state.pairs)):
        state.pairs = rounds.paired(nlp, stage.inherited, stage.iterate.imputed)
    state.prediction = None
    return state, np.vstack([peer.method_state.pairs for peer in peers.stages if peer.method_state])


def _best_or_iterate(nlp: StageProblem, stage: Stage) -> EvaluatedPoint:
    """Go on from the best point if it has more merit: a perturbation, or another stage's find."""
    state = stage.method_state
    assert stage.best is not None and stage.iterate is not None
    is_priced = len(state.multipliers) == len(nlp.margins) + len(nlp.floored)
    # Group control may lie where the caps leave the controls little say, so the start goes first.
    is_early = nlp.problem.is_capped.any() and stage.iterations < constants.OWN_WAY
    if is_early and stage.parent is None and sampling.is_wide_open(nlp, nlp.controls(stage.best)):
        return stage.iterate
    if (
        state.edge_search is None
        and is_priced
        and sum(merit.gain(nlp, state, stage.iterate, stage.best)) > 0
    ):
        stage.iterate = stage.best.impute_from(stage.iterate)
    return stage.iterate


def _lay_out(
    nlp: StageProblem,
    iterate: EvaluatedPoint,
    trials: Matrix,
    controls: Matrix,
    random: np.random.Generator,
) -> Round:
    realization = perturbations.pair(nlp.pairing(iterate), len(controls), random)
    return rounds.lay_out(nlp, trials, controls, realization)


def _remember(
    nlp: StageProblem,
    state: CausalState,
    iterate: EvaluatedPoint,
    round_: Round,
    trials: list[EvaluatedPoint | None],
) -> None:
    finished = rounds.finished_perturbations(nlp, round_)
    centre = trials[0].impute_from(iterate) if trials and trials[0] else iterate
    pairs = [
        rounds.paired(nlp, t.simulated[t.simulated >= 0], iterate.imputed) for t in trials if t
    ]
    state.pairs = np.vstack([state.pairs, *pairs, rounds.paired(nlp, finished, centre.imputed)])
    lost = 0 if round_.lag else len(round_.sent) - len(trials) * len(nlp.members) - len(finished)
    state.probing = bool(trials) and not any(trials) and lost > len(finished)


def take_late(nlp: StageProblem, stage: Stage, simulations: Indices) -> None:
    if (state := stage.method_state) is not None and stage.iterate is not None:
        state.pairs = np.vstack(
            [state.pairs, rounds.paired(nlp, simulations, stage.iterate.imputed)]
        )


def reopen(nlp: StageProblem, stage: Stage) -> None:
    """The constraints have changed, so what was gained under the old ones says nothing."""
    if (state := stage.method_state) is not None:
        state.best_values, state.short_steps = np.empty(0), 0
    assert stage.best is not None
    earlier = rounds.candidates(nlp, () if stage.points is None else stage.points)
    stage.best = functools.reduce(nlp.better, earlier, stage.best)


def floors_are_slack(stage: Stage) -> bool:
    """Whether a later stage is under way, and its floors on earlier objectives hold it nowhere."""
    floors, state = int(np.isfinite(stage.floors).sum()), stage.method_state
    if state is None or stage.iterations < 2 or not floors or not len(state.multipliers):
        return False
    return not state.multipliers[-floors:].any()


def inherit(problem: Problem, learnt: CausalState) -> CausalState:
    """A first stage's state, with what another run learnt of the same wells as its prior."""
    return CausalState(constants.INHERITED_RADIUS, well_prior=learnt.well_prior)


METHOD = Method(
    CausalState,
    propose,
    update,
    reopen,
    most_perturbations=MOST_REMEMBERED,
    correct=correct,
    take_late=take_late,
    late_rounds=(constants.PROMPT_ROUNDS, constants.LAG),
    trials_per_round=trials_per_round,
    samples=True,
    shares_points=True,
    floors_are_slack=floors_are_slack,
    handicap=merit.handicap,
    uses_caps=True,
    inherit=inherit,
)

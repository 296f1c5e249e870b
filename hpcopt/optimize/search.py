"""Ask and tell: the stages of the lexicographic method, advanced together a round at a time."""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np

from hpcopt.arrays import Mask, Matrix, Vector
from hpcopt.optimize import causal, linear, rounds, stosag, verification
from hpcopt.optimize.batches import METHODS, ask, join, send
from hpcopt.optimize.ensemble import Members
from hpcopt.optimize.goal import Goal, Site, enough
from hpcopt.optimize.plain import from_plain, to_plain
from hpcopt.optimize.problem import History, Problem, Role
from hpcopt.optimize.results import results
from hpcopt.optimize.settings import OptimizerSettings, check_budget
from hpcopt.optimize.stages import goal_of, is_released, plan, record
from hpcopt.optimize.state import Ending, Round, Stage, State

__all__ = [
    "State",
    "breakdown",
    "extend",
    "from_plain",
    "judge",
    "needed",
    "results",
    "start",
    "tell",
    "to_plain",
]


def start(problem: Problem, settings: OptimizerSettings, gammas: Sequence[float]) -> State:
    """The state whose batch is the start point, in each realization."""
    count = len(problem.ensemble.weights)
    check_budget(settings.max_simulations, count)
    x = linear.admissible_start(problem.linear, problem.start)
    state = State(plan(problem, gammas))
    state.stages[0].round = Round(1, np.arange(count), np.tile(x, (count, 1)))
    state.batch = join(state.asked, [send(settings, state, 0, count)])
    state.stages[0].rounds = 1
    return state


def needed(
    problem: Problem, settings: OptimizerSettings, state: State, history: History, arrived: Mask
) -> Mask:
    """Which rows of the batch can still matter, given those that have finished or failed."""
    assert state.batch is not None
    first = state.batch.first
    wanted = np.ones(len(state.batch), dtype=bool)
    for stage in _in_batch(state):
        assert stage.round is not None
        goal = goal_of(problem, settings, history, stage)
        trials = rounds.trial_simulations(goal, stage.round)
        known = np.all((trials < first) | arrived[np.maximum(trials - first, 0)], axis=1)
        place = stosag.winner(goal, stage, known)
        if place is not None:
            beaten = trials[place + 1 :].ravel()
            wanted[beaten[beaten >= first] - first] = False
    return wanted


def breakdown(
    problem: Problem, settings: OptimizerSettings, state: State, failed: Mask, finished: Mask
) -> str | None:
    """Why the run must stop, if the failures among the batch's rows mean that it must.

    Perturbations around a trial count only once that trial is among the `finished`: if it failed
    too, the step may just have been too long, and the next round finds out.
    """
    assert state.batch is not None
    if state.stages[0].iterate is None:
        if enough(problem, ~failed):
            return None
        if len(failed) == 1:
            return "the first simulation failed"
        return (
            f"{failed.sum()} of {len(failed)} realizations failed at the initial controls, "
            f"and {problem.ensemble.min_success} must succeed"
        )
    for stage in _in_batch(state):
        assert stage.round is not None
        count = len(problem.ensemble.weights)
        rows, skipped = stage.round.sent - state.batch.first, stage.round.trials * count
        if skipped and (rows[0] < 0 or not finished[rows[:count]].all()):
            continue
        rows, planned = rows[skipped:], stage.round.realization[skipped:]
        lost = state.batch.realization[rows[rows >= 0]][failed[rows[rows >= 0]]]
        # A few bad realizations may have most of the perturbations, and are no breakdown.
        if len(lost) > max(len(planned) / 2, 1) and 2 * len(set(lost)) > len(set(planned)):
            return f"most of a batch failed: {len(lost)} of {len(planned)} perturbations"
    return None


def tell(problem: Problem, settings: OptimizerSettings, state: State, history: History) -> State:
    """The state after the batch, once every row of it that is needed has arrived."""
    state = State(deepcopy(state.stages), state.batch, state.asked)
    batch = state.batch
    assert batch is not None
    active = [(stage, goal_of(problem, settings, history, stage)) for stage in _in_batch(state)]
    found = [_candidates(goal, stage) for stage, goal in active]
    for (stage, goal), sites in zip(active, found, strict=True):
        assert stage.round is not None
        _consider(goal, stage, sites)
        if stage.iterate is None:
            stage.origin = stage.iterate = stage.best
            stage.round = None
        elif not len(stage.round.unsent):
            stage.ending = METHODS[settings.method].update(goal, stage).value
            stage.round, stage.draws = None, stage.draws + 1
    if settings.method == "causal":
        _share(problem, settings, state, history, [site for sites in found for site in sites])
    for index in np.unique(batch.stage):
        stage = state.stages[index]
        goal = goal_of(problem, settings, history, stage)
        checked = bool(stage.checks) and not stage.checks[-1].finished
        if checked and verification.take_in(goal, stage):
            _reopen(goal_of(problem, settings, history, stage), stage)
        record(goal, stage)
    ask(problem, settings, state, history)
    return state


def extend(problem: Problem, settings: OptimizerSettings, state: State, history: History) -> State:
    """The state under a new `max_simulations`. A batch that is pending stays as it is."""
    state = State(deepcopy(state.stages), state.batch, state.asked)
    for stage in state.stages:
        if stage.ending == Ending.BUDGET:
            stage.ending, stage.verified = Ending.NOT_YET.value, False
    if state.batch is None:
        ask(problem, settings, state, history)
    return state


def judge(problem: Problem, settings: OptimizerSettings, outputs: Matrix) -> tuple[Vector, Vector]:
    """The objectives and constraints of a row of outputs for each realization, NaN if missing."""
    members = Members.of(problem, outputs)
    return members.objective_values(problem), members.constraint_values(problem)


def _in_batch(state: State) -> list[Stage]:
    """The stages that have rows of a round in the batch."""
    assert state.batch is not None
    stages = state.batch.stage[state.batch.role != Role.VERIFICATION]
    return [state.stages[index] for index in np.unique(stages)]


def _reopen(goal: Goal, stage: Stage) -> None:
    """The stage's constraints have changed, so it has not converged, whatever it had found."""
    stage.ending = Ending.NOT_YET.value
    causal.reopen(goal, stage)
    if stage.stosag is not None and stage.round is None:
        stage.stosag = None


def _candidates(goal: Goal, stage: Stage) -> list[Site]:
    """The points of the stage's round that could be an answer."""
    assert stage.round is not None
    trials = rounds.trial_simulations(goal, stage.round)
    place = stosag.winner(goal, stage, np.ones(len(trials), dtype=bool))
    groups = list(trials if place is None else trials[: place + 1])
    if goal.realizations == 1:
        groups += list(rounds.finished_perturbations(goal, stage.round)[:, None])
    sites = filter(None, map(goal.site, groups))
    return [site for site in sites if linear.holds(goal.problem.linear, goal.controls(site))]


def _consider(goal: Goal, stage: Stage, sites: list[Site]) -> None:
    for site in sites:
        stage.best = site if stage.best is None else goal.better(stage.best, site)


def _share(
    problem: Problem, settings: OptimizerSettings, state: State, history: History, sites: list[Site]
) -> None:
    """Offer a round's points to every later stage whose answer no other stage has built on."""
    parents = {stage.parent for stage in state.stages}
    for index, stage in enumerate(state.stages[1:], 1):
        settled = stage.verified or (index in parents and stage.ending != Ending.NOT_YET)
        if stage.origin is not None and is_released(state.stages, stage) and not settled:
            _consider(goal_of(problem, settings, history, stage), stage, sites)

"""Ask and tell: the stages of the lexicographic method, advanced together a round at a time."""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.errors import InputError
from hpcopt.optimize import linear, rounds, stosag
from hpcopt.optimize.ensemble import statistics
from hpcopt.optimize.goal import Goal, Site, enough
from hpcopt.optimize.plain import from_plain, to_plain
from hpcopt.optimize.problem import Batch, History, Problem, Role
from hpcopt.optimize.results import results
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.stages import follow, goal_of, is_released, plan, record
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

_METHODS = {"stosag": stosag, "causal": stosag}


def start(problem: Problem, settings: OptimizerSettings, gammas: Sequence[float]) -> State:
    """The state whose batch is the start point, in each realization."""
    count = len(problem.ensemble.weights)
    if settings.max_simulations < count:
        raise InputError(
            f"max_simulations is {settings.max_simulations}, but the start alone takes {count} "
            "simulations, one for each realization. Raise it."
        )
    x = linear.admissible_start(problem.linear, problem.start)
    state = State(plan(problem, gammas))
    state.stages[0].round = Round(1, np.arange(count), np.tile(x, (count, 1)))
    state.batch = _join(state.asked, [_send(settings, state, 0, count)])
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
    problem: Problem, settings: OptimizerSettings, state: State, failed: Mask
) -> str | None:
    """Why the run must stop, if the failures among the batch's rows mean that it must."""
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
        rows, count = stage.round.sent - state.batch.first, len(stage.round.realization)
        lost = int(failed[rows[rows >= 0]].sum())
        if stage.round.trials == 0 and lost > max(count / 2, 1):
            return f"most of a batch failed: {lost} of {count} perturbations"
    return None


def tell(problem: Problem, settings: OptimizerSettings, state: State, history: History) -> State:
    """The state after the batch, once every row of it that is needed has arrived."""
    state = State(deepcopy(state.stages), state.batch, state.asked)
    active = [(stage, goal_of(problem, settings, history, stage)) for stage in _in_batch(state)]
    found = [_candidates(goal, stage) for stage, goal in active]
    for (stage, goal), sites in zip(active, found, strict=True):
        assert stage.round is not None
        _consider(goal, stage, sites)
        if stage.iterate is None:
            stage.origin = stage.iterate = stage.best
            stage.round = None
        elif not len(stage.round.unsent):
            stage.ending = _METHODS[settings.method].update(goal, stage).value
            stage.round, stage.draws = None, stage.draws + 1
    if settings.method == "causal":
        _share(problem, settings, state, history, [site for sites in found for site in sites])
    for stage, goal in active:
        record(goal, stage)
    _ask(problem, settings, state, history)
    return state


def extend(problem: Problem, settings: OptimizerSettings, state: State, history: History) -> State:
    """The state under a new `max_simulations`. A batch that is pending stays as it is."""
    state = State(deepcopy(state.stages), state.batch, state.asked)
    for stage in state.stages:
        if stage.ending == Ending.BUDGET:
            stage.ending = Ending.NOT_YET.value
    if state.batch is None:
        _ask(problem, settings, state, history)
    return state


def judge(problem: Problem, settings: OptimizerSettings, outputs: Matrix) -> tuple[Vector, Vector]:
    """The objectives and constraints of a row of outputs for each realization, NaN if missing."""
    return statistics(problem, outputs)


def _in_batch(state: State) -> list[Stage]:
    assert state.batch is not None
    return [state.stages[index] for index in np.unique(state.batch.stage)]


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
        settled = index in parents and stage.ending != Ending.NOT_YET
        if stage.origin is not None and is_released(state.stages, stage) and not settled:
            _consider(goal_of(problem, settings, history, stage), stage, sites)


def _ask(problem: Problem, settings: OptimizerSettings, state: State, history: History) -> None:
    """Set the next batch: start the stages that can start, and take a round from each that runs."""
    stages, first, parts = state.stages, state.asked, []
    for index, stage in enumerate(stages):
        if not is_released(stages, stage):
            continue
        if stage.parent is not None and _is_stale(stage, stages[stage.parent]):
            parent = stages[stage.parent]
            stage = stages[index] = follow(
                goal_of(problem, settings, history, parent), parent, stage
            )
            record(goal_of(problem, settings, history, stage), stage)
        if stage.ending != Ending.NOT_YET:
            continue
        if stage.iterations >= settings.max_iterations:
            stage.ending = Ending.ITERATIONS.value
            continue
        goal = goal_of(problem, settings, history, stage)
        if stage.round is None:
            random = np.random.default_rng([settings.seed, index, stage.draws])
            peers = stages[:1] if index == 0 else [s for s in stages if _is_current(stages, s)]
            stage.round = _METHODS[settings.method].propose(goal, stage, peers, random)
        parts.append(_send(settings, state, index, goal.realizations))
    state.batch = _join(first, parts)


def _is_stale(stage: Stage, parent: Stage) -> bool:
    """Whether the stage has yet to start from its parent's present answer."""
    assert parent.best is not None
    kept = np.isfinite(parent.floors)
    return (
        stage.origin is None
        or not np.array_equal(stage.origin.own, parent.best.own)
        or not np.array_equal(stage.floors[kept], parent.floors[kept])
    )


def _is_current(stages: list[Stage], stage: Stage) -> bool:
    if stage.parent is None:
        return True
    parent = stages[stage.parent]
    return (
        is_released(stages, stage) and _is_current(stages, parent) and not _is_stale(stage, parent)
    )


_Rows = tuple[Matrix, Indices, Indices, Indices, Indices]


def _send(settings: OptimizerSettings, state: State, index: int, realizations: int) -> _Rows | None:
    """Number the rows of the stage's round that its budget covers; end the stage if none."""
    stage = state.stages[index]
    round_ = stage.round
    assert round_ is not None
    done, trial_rows = len(round_.sent), round_.trials * realizations
    count = min(len(round_.unsent), settings.max_simulations - stage.simulations)
    if done + count < trial_rows:
        count -= count % realizations
    if count <= 0:
        stage.ending = Ending.BUDGET.value
        return None
    rows = np.arange(done, done + count)
    role = np.where(rows < trial_rows, Role.TRIAL.value, Role.PERTURBATION.value)
    if stage.iterate is None:
        role[:] = Role.START
    controls, round_.unsent = round_.unsent[:count], round_.unsent[count:]
    round_.sent = np.concatenate([round_.sent, state.asked + np.arange(count)])
    state.asked += count
    stage.simulations += count
    stage.rounds += 1
    each = np.ones(count, dtype=np.int64)
    return controls, round_.realization[rows], each * index, each * stage.iterations, role


def _join(first: int, parts: list[_Rows | None]) -> Batch | None:
    columns = [np.concatenate(column) for column in zip(*filter(None, parts), strict=True)]
    return Batch(first, *columns) if columns else None

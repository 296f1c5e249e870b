"""A method for the controls, taking turns with the search for a plan.

New plans are simulated with the iterate's controls, and new controls with its plan. So the method
needs to know nothing of plans.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize import rounds
from hpcopt.optimize.method import Method
from hpcopt.optimize.nlp import UNASKED, EvaluatedPoint, StageProblem
from hpcopt.optimize.plan_space import PlanSpace
from hpcopt.optimize.planning.search import Seen, next_plans
from hpcopt.optimize.problem import Problem
from hpcopt.optimize.rounds import Peers
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.state import Planning, Purpose, Round, Stage, StopReason

# A narrow round has so many simulations, and a turn this share of the budget.
_NARROW, _TURN = 4, 0.25
# The share of the objective that breaking a limit by its whole scale costs a plan: where nothing
# else can mend that, and where the controls may.
_PRICES = (5.0, 1.0)
# The search has converged once so many plans for each thing to decide, and at least so many, gain
# nothing.
_PATIENCE_EACH, _PATIENCE = 10, 40


def width(settings: OptimizerSettings, method: Method, members: int) -> int:
    """The plans of a round."""
    if not isinstance(count := settings.perturbations, int):
        return -(-_NARROW // members)
    return max(count // members + method.trials_per_round(count, members), 1)


def _space(nlp: StageProblem) -> PlanSpace:
    assert nlp.problem.plans is not None
    return nlp.problem.plans


def _price(nlp: StageProblem) -> float:
    return _PRICES[bool(len(nlp.problem.start))]


def _planning(nlp: StageProblem, stage: Stage) -> Planning:
    if stage.planning is None:
        stage.planning = Planning(controls_done=not len(nlp.problem.start))
        _begin_turn(nlp, stage, on_plans=True)
    return stage.planning


def _begin_turn(nlp: StageProblem, stage: Stage, on_plans: bool) -> None:
    turn, iterate = stage.planning, stage.iterate
    assert turn is not None and iterate is not None
    turn.on_plans, turn.scores, turn.first = on_plans, np.empty(0), int(iterate.simulated.max())
    turn.until = stage.simulations + int(_TURN * nlp.settings.max_simulations)


def _controls(nlp: StageProblem, stage: Stage) -> Vector:
    """For new plans: the turn's, but the study's own where its plan had the wells shut."""
    assert stage.planning is not None
    first = stage.planning.first
    x, idle = nlp.history.controls[first], _space(nlp).idle(nlp.history.plans[first])
    return x if nlp.problem.linear else np.where(idle, nlp.problem.start, x)


def _has(nlp: StageProblem, numbers: Indices, controls: Vector) -> Mask:
    """Which simulations had these controls, as far as their wells were open."""
    history = nlp.history
    differs = np.abs(history.controls[numbers] - controls) > 1e-9
    for row in (
        np.flatnonzero(differs.any(axis=1) & (differs.mean(axis=1) < 1)) if len(controls) else ()
    ):
        differs[row] &= ~_space(nlp).idle(history.plans[numbers[row]])
    return np.asarray(~differs.any(axis=1))


def _seen(
    nlp: StageProblem, stage: Stage, peers: list[Stage]
) -> tuple[Seen, list[EvaluatedPoint | None]]:
    """Each plan's first simulation with today's controls, and its first with any others."""
    assert stage.iterate is not None
    space, history = _space(nlp), nlp.history
    rows = np.vstack([peer.points for peer in peers if peer.points is not None])
    rows = rows[(rows[:, nlp.members] != UNASKED).all(axis=1) & (rows.max(axis=1) >= 0)]
    current = _has(nlp, rows.max(axis=1), _controls(nlp, stage))
    _, first = np.unique(
        np.column_stack([history.plans[rows.max(axis=1)], current]), axis=0, return_index=True
    )
    first = np.array(
        [i for i in np.sort(first) if space.allows(history.plans[rows[i].max()])], dtype=int
    )
    points = [(p := nlp.point_at(row)) and p.impute_from(stage.iterate) for row in rows[first]]
    values, slack = np.full((2, len(points)), np.nan)
    worths = np.full((len(points), len(space.wells.rig)), np.nan)
    kept = np.append(~nlp.problem.is_capped, np.ones(len(nlp.floored), dtype=bool))
    for place, point in enumerate(points):
        if point is not None:
            found = nlp.values(point)
            values[place] = found.objectives[nlp.objective]
            slack[place] = found.constraints[kept | (found.constraints < -0.01)].min(initial=1.0)
            outputs = history.outputs[point.simulated[point.simulated >= 0]].mean(axis=0)
            worths[place] = space.wells.worths[nlp.objective] @ outputs
    slack += nlp.settings.constraint_tolerance / 2
    return Seen(
        history.plans[rows[first].max(axis=1)], values, slack, worths, current[first]
    ), points


def _without_each(nlp: StageProblem, plan: Vector, tried: Matrix) -> list[Vector]:
    """The untried plans that differ from this one in one optional well, and so tell its worth."""
    space, known = _space(nlp), {each.tobytes() for each in tried}
    opens = space.split(plan)[0]
    found = (
        space.with_opening(plan, space.rigs.toggled(opens, int(w)))
        for w in np.flatnonzero(space.rigs.optional)
    )
    return list(
        {p.tobytes(): p for p in found if p.tobytes() not in known and space.allows(p)}.values()
    )


def _go_to_the_best(nlp: StageProblem, stage: Stage, peers: list[Stage]) -> tuple[Seen, float]:
    seen, points = _seen(nlp, stage, peers)
    scores = np.where(seen.is_current, seen.scores(_price(nlp)), -np.inf)
    if np.isfinite(scores).any():
        stage.iterate = points[int(scores.argmax())]
    return seen, float(scores.max())


def _patience(nlp: StageProblem) -> int:
    return max(_PATIENCE, _PATIENCE_EACH * _space(nlp).items)


def _stale(nlp: StageProblem, scores: Vector) -> int:
    """How many plans have been tried since the best score last gained a share of all its gain."""
    if not len(scores):
        return 0
    least = scores[-1] - nlp.settings.objective_tolerance * (scores[-1] - scores[0])
    return int((scores >= least).sum())


def _plans(
    method: Method, nlp: StageProblem, stage: Stage, peers: Peers, random: np.random.Generator
) -> Matrix:
    """Rows of controls and plans for the next round."""
    turn, history, members = _planning(nlp, stage), nlp.history, len(nlp.members)
    controls, (seen, _) = _controls(nlp, stage), _go_to_the_best(nlp, stage, peers.stages)
    assert stage.iterate is not None and stage.best is not None
    stage.best = nlp.better(stage.best, stage.iterate)
    numbers = np.flatnonzero(np.isfinite(history.plans).all(axis=1))
    asked = (rows[:, len(controls) :] for rows in peers.asked)
    tried = np.vstack([history.plans[numbers[_has(nlp, numbers, controls)]], *asked])
    left = min(peers.room, nlp.settings.max_simulations - stage.simulations)
    left = left if turn.controls_done else min(left, turn.until - stage.simulations)
    left, most = max(int(left // members), 1), width(nlp.settings, method, members)
    telling = _without_each(nlp, history.plans[stage.iterate.simulated.max()], tried)
    # They wait until the search is about to end, and never take much of it.
    is_due = min(left, _patience(nlp) - _stale(nlp, turn.scores)) < len(telling) + most
    telling = telling[: min(most, left)] if is_due and len(turn.scores) >= 2 * len(telling) else []
    tried, count = np.vstack([tried, *telling]), min(most, left) - len(telling)
    plans = [
        *telling,
        *(
            next_plans(_space(nlp), seen, tried, nlp.objective, _price(nlp), count, random)
            if count
            else ()
        ),
    ]
    return np.reshape(
        [np.append(controls, plan) for plan in plans], (-1, len(controls) + tried.shape[1])
    )


def _with_plan(nlp: StageProblem, stage: Stage, round_: Round) -> Round:
    """A round of controls, with the iterate's plan."""
    assert stage.iterate is not None
    plan = nlp.history.plans[stage.iterate.simulated.max()]
    return replace(
        round_, unsent=np.hstack([round_.unsent, np.tile(plan, (len(round_.unsent), 1))])
    )


def _of_controls(nlp: StageProblem, stage: Stage, peers: Peers) -> Peers:
    assert stage.iterate is not None
    count, plan = len(nlp.problem.start), nlp.history.plans[stage.iterate.simulated.max()]
    return replace(
        peers, asked=[rows[(rows[:, count:] == plan).all(axis=1), :count] for rows in peers.asked]
    )


def _end_turn(method: Method, nlp: StageProblem, stage: Stage, reason: StopReason) -> StopReason:
    """Pass the turn if it is over. The stage ends once neither search can gain any more."""
    turn, history = _planning(nlp, stage), nlp.history
    assert stage.iterate is not None and stage.best is not None
    if reason == StopReason.NOT_YET and stage.simulations < turn.until:
        return reason
    now, has_ended = int(stage.iterate.simulated.max()), reason != StopReason.NOT_YET
    if turn.on_plans:
        turn.plans_done = has_ended
        if len(nlp.problem.start) and (history.plans[now] != history.plans[turn.first]).any():
            turn.controls_done = False
            stage.method_state = stage.method_state and method.inherit(
                nlp.problem, stage.method_state
            )
    else:
        stage.iterate = stage.best if has_ended else stage.iterate
        turn.controls_done = has_ended
        turn.plans_done &= bool(
            np.abs(history.controls[now] - history.controls[turn.first]).mean() < 0.01
        )
    if turn.plans_done and turn.controls_done:
        return reason
    # The last turn is the controls', which must keep the limits.
    is_late = nlp.settings.max_simulations * (1 - 1.5 * _TURN) < stage.simulations
    on_plans = turn.controls_done or not (turn.on_plans or turn.plans_done or is_late)
    if on_plans != turn.on_plans:
        _begin_turn(nlp, stage, on_plans)
    return StopReason.NOT_YET


def _propose(
    method: Method, nlp: StageProblem, stage: Stage, peers: Peers, random: np.random.Generator
) -> Round:
    if _planning(nlp, stage).on_plans:
        rows = _plans(method, nlp, stage, peers, random)
        if not len(rows):
            stage.stop_reason = _end_turn(method, nlp, stage, StopReason.CONVERGED).value
        if len(rows) or stage.stop_reason:
            realization = np.tile(nlp.members, len(rows))
            return Round(
                len(rows),
                realization,
                rows.repeat(len(nlp.members), axis=0),
                purpose=Purpose.PLAN.value,
            )
    return _with_plan(
        nlp, stage, method.propose(nlp, stage, _of_controls(nlp, stage, peers), random)
    )


def _update(method: Method, nlp: StageProblem, stage: Stage) -> StopReason:
    turn, round_ = _planning(nlp, stage), stage.round
    assert round_ is not None
    if round_.purpose != Purpose.PLAN:
        reason = method.update(nlp, stage)
        return reason if turn.on_plans else _end_turn(method, nlp, stage, reason)
    _, score = _go_to_the_best(nlp, stage, [stage])
    turn.scores = np.append(turn.scores, [score] * round_.trials)
    stage.iterations += not len(nlp.problem.start)
    has_ended = _stale(nlp, turn.scores) >= _patience(nlp)
    return _end_turn(method, nlp, stage, StopReason.NO_GAIN if has_ended else StopReason.NOT_YET)


def _correct(method: Method, nlp: StageProblem, stage: Stage, peers: Peers) -> Round:
    assert method.correct is not None
    return _with_plan(nlp, stage, method.correct(nlp, stage, _of_controls(nlp, stage, peers)))


def _reopen(method: Method, nlp: StageProblem, stage: Stage) -> None:
    if stage.planning is not None:
        stage.planning.scores = np.empty(0)
    assert stage.best is not None
    if len(nlp.problem.start):
        method.reopen(nlp, stage)
    for point in rounds.candidates(nlp, () if stage.points is None else stage.points):
        stage.best = nlp.better(stage.best, point)


def taking_turns(method: Method, problem: Problem) -> Method:
    has_controls = bool(len(problem.start))
    return replace(
        method,
        propose=partial(_propose, method),
        update=partial(_update, method),
        reopen=partial(_reopen, method),
        correct=partial(_correct, method) if has_controls and method.correct else None,
        handicap=method.handicap if has_controls else lambda nlp, point: 0.0,
        shares_points=method.shares_points or not has_controls,
    )

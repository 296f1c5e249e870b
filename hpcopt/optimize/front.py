"""A front of so many points: its two ends, and the others evenly spaced between them.

Stage 0 maximizes the first objective and stage 1 the second. Each later stage maximizes the first
above a floor on the second, which binds wherever the two conflict.
"""

import math
from dataclasses import replace

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.optimize import rounds, verification
from hpcopt.optimize.methods import METHODS
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.problem import Problem, is_inner
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.state import Purpose, Round, Stage

# The far end's floor lies so many times the first objective's size below it. It never binds, but
# keeps that objective in the stage's merit, so that none of it is wasted.
_OUT_OF_THE_WAY = 1e3
# A floor's tolerance is relative to at most so many times the distance between the ends.
_SCALE = 10
# The floors are spaced again along the front as it then stands, after so many iterations, unless
# more than this share of the stage's budget is spent.
_RESPACED_AT, _LAST_RESPACING = (2, 5), 0.5
# The inner points start near their answers, and learn from each other. So they share this many
# budgets, though each gets so many simulations, and so many more for each realization.
_SHARED_BUDGETS, _LEAST_BUDGET = 1.5, (10, 8)


def budget(problem: Problem, settings: OptimizerSettings, point: int | None) -> int:
    """Of the stage that has this place on the front, if it has any."""
    if problem.points is None or not is_inner(point, problem.points):
        return settings.max_simulations
    least = _LEAST_BUDGET[0] + _LEAST_BUDGET[1] * len(problem.ensemble.weights)
    share = math.floor(_SHARED_BUDGETS * settings.max_simulations / (problem.points - 2))
    return min(max(share, least), settings.max_simulations)


def _places(nlp: StageProblem, stages: list[Stage]) -> Matrix:
    """The two objectives at each stage's best point so far."""
    found = [replace(nlp, sample=each.sample).values(each.best) for each in stages if each.best]
    return np.array([values.objectives[list(nlp.problem.order)] for values in found])


def _share(nlp: StageProblem, stage: Stage) -> float:
    assert stage.point is not None and nlp.problem.points is not None
    return (stage.point - 1) / (nlp.problem.points - 1)


def set_floor(nlp: StageProblem, stages: list[Stage], stage: Stage) -> None:
    """For a stage that starts."""
    first, second = nlp.problem.order
    near, *far = _places(nlp, stages[: 1 if stage.objective == second else 2])
    if not far:
        stage.floors[first] = near[0] - _OUT_OF_THE_WAY * stage.scales[first]
        return
    length = far[0][1] - near[1]
    stage.floors[first], stage.floors[second] = -np.inf, near[1] + _share(nlp, stage) * length
    stage.scales[second] = min(stage.scales[second], _SCALE * length) or stage.scales[second]


def first_round(nlp: StageProblem, stages: list[Stage], stage: Stage) -> Round:
    """An inner point starts from a blend of the two ends' schedules."""
    near, far = (nlp.controls(end.best) for end in stages[:2] if end.best)
    blend = (near + _share(nlp, stage) * (far - near))[None]
    return rounds.of_trials(nlp, blend, Purpose.START)


def respace(nlp: StageProblem, stages: list[Stage], stage: Stage) -> bool:
    """Move a floor to an even share of the front's length, if that is due."""
    if not is_inner(stage.point, nlp.problem.points) or stage.iterations not in _RESPACED_AT:
        return False
    if stage.simulations > _LAST_RESPACING * nlp.settings.max_simulations:
        return False
    places = _places(nlp, stages)
    near, far = places[:2]
    if far[0] >= near[0] or far[1] <= near[1]:
        return False
    loss, gain = np.clip((places - near) / (far - near), 0.0, 1.0).T
    order = np.argsort(gain, kind="stable")
    gain, loss = gain[order], np.minimum.accumulate(loss[order][::-1])[::-1]
    length = np.cumsum([0.0, *np.hypot(np.diff(gain), np.diff(loss))])
    share = np.interp(_share(nlp, stage) * length[-1], length, gain)
    stage.floors = stage.floors.copy()
    stage.floors[nlp.problem.order[1]] = near[1] + share * (far[1] - near[1])
    return True


def _candidates(nlp: StageProblem, stages: list[Stage]) -> list[EvaluatedPoint]:
    """Feasible points that could be answers, the stages' own first."""
    found = [stage.best for stage in stages if stage.best is not None]
    if nlp.settings.verify_step_days:
        found += verification.holding(nlp, stages)
    elif nlp.realizations == 1 and METHODS[nlp.settings.method].shares_points:
        found += rounds.candidates(nlp, np.arange(len(nlp.history.outputs))[:, None])
    return [point for point in found if nlp.feasible(nlp.values(point))]


def answers(nlp: StageProblem, stages: list[Stage]) -> list[EvaluatedPoint | None]:
    """Each stage's answer once all have ended, with no point dominated and none twice.

    A stage's own point stays unless another stage's beats it. Its place then goes to the
    undominated point that lies furthest from the rest in both objectives.
    `nlp` has no floors or margins.
    """
    found = _candidates(nlp, stages)
    own = [i for i, point in enumerate(found) if any(point is stage.best for stage in stages)]
    if len(own) < len(stages):
        return [stage.best for stage in stages]
    places = np.array([nlp.values(point).objectives[list(nlp.problem.order)] for point in found])

    def is_beaten(i: int, others: list[int]) -> bool:
        return bool((places[others] >= places[i]).all(axis=1).any())

    chosen = [
        i
        for i in own
        if not is_beaten(i, [j for j in own if j < i or (places[j] != places[i]).any()])
    ]
    scaled = places / np.maximum(np.ptp(places[own], axis=0), 1e-300)
    while len(chosen) < len(stages):
        apart = [
            i
            for i in range(len(found))
            if not is_beaten(i, chosen) and not any(is_beaten(j, [i]) for j in chosen)
        ]
        apart = [i for i in apart if not is_beaten(i, [j for j in apart if j != i])]
        gaps = [np.abs(scaled[chosen] - scaled[i]).min() for i in apart]
        chosen.append(
            apart[int(np.argmax(gaps))] if apart else max(chosen, key=lambda i: places[i, 0])
        )
    chosen.sort(key=lambda i: -places[i, 0])
    return [found[chosen[(stage.point or 1) - 1]] for stage in stages]

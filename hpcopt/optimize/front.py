"""A front of so many points: its two ends, and the others evenly spaced between them.

Stage 0 maximizes the first objective and stage 1 the second. Each later stage maximizes the first
above a floor on the second, which binds wherever the two conflict.
"""

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.optimize.nlp import StageProblem
from hpcopt.optimize.state import Stage

# The far end's floor lies so many times the first objective's size below it. It never binds, but
# keeps that objective in the stage's merit, so that none of it is wasted.
_OUT_OF_THE_WAY = 1e3
# A floor's tolerance is relative to at most so many times the distance between the ends.
_SCALE = 10
# The floors are spaced again along the front as it then stands, after so many iterations.
_RESPACED_AT = (3, 6)


def _places(nlp: StageProblem, stages: list[Stage]) -> Matrix:
    """The two objectives at each stage's best point so far."""
    points = [stage.best for stage in stages if stage.best is not None]
    return np.array([nlp.values(point).objectives[list(nlp.problem.order)] for point in points])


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


def respace(nlp: StageProblem, stages: list[Stage], stage: Stage) -> bool:
    """Move a floor to an even share of the front's length, if that is due."""
    if stage.point is None or stage.parent != 1 or stage.iterations not in _RESPACED_AT:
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

"""CMA-ES, Optuna and Everest's optimizer on a plan, each with its own defaults.

They work on numbers from 0 to 1: a priority for each well of the drilling, one more that drills an
optional well if it is above a half, and each moved well's I and J. They are not charged for a plan
that they repeat, and a position that is not allowed goes to the nearest that is.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.plan_space import PlanSpace

_MOST_ASKED = 5  # times the budget, for a peer that goes on repeating itself


class _Spent(Exception):
    """The budget is."""


class Scorer:
    def __init__(
        self, space: PlanSpace, simulate: Callable[[list[Vector]], list[float]], budget: int
    ) -> None:
        self.space, self._simulate, self._budget, self._asked = space, simulate, budget, 0
        self.values: dict[bytes, float] = {}
        self._ranges = [(p.sites.min(axis=0), np.ptp(p.sites, axis=0)) for p in space.placings]
        wells, heads = len(space.rigs.days), space.split(space.start)[1].reshape(-1, 2)
        placed = [
            (head - low) / span for head, (low, span) in zip(heads, self._ranges, strict=True)
        ]
        chosen = np.full(space.rigs.optional.sum(), 0.6)
        self.start = np.concatenate([np.linspace(0.75, 0.25, wells), chosen, *placed])

    def _plan(self, x: Vector) -> Vector:
        rigs = self.space.rigs
        priority, chosen, heads = np.split(x, np.cumsum([len(rigs.days), rigs.optional.sum()]))
        drilled = ~rigs.optional
        drilled[rigs.optional] = chosen > 0.5
        opens = rigs.opening([w for w in np.argsort(-priority, kind="stable") if drilled[w]])
        sites: list[Vector] = []
        for placing, head, (low, span) in zip(
            self.space.placings, heads.reshape(-1, 2), self._ranges, strict=True
        ):
            nearest = placing.sites[
                np.argsort(((placing.sites - low - head * span) ** 2).sum(axis=1))
            ]
            sites.append(next(s for s in nearest if not any((s == other).all() for other in sites)))
        return np.concatenate([opens, *sites])

    def __call__(self, points: Matrix) -> Vector:
        plans, self._asked = (
            [self._plan(np.clip(x, 0, 1)) for x in points],
            self._asked + len(points),
        )
        new = list({p.tobytes(): p for p in plans if p.tobytes() not in self.values}.values())
        if new := new[: self._budget - len(self.values)]:
            self.values |= zip((plan.tobytes() for plan in new), self._simulate(new), strict=True)
        if len(self.values) >= self._budget or self._asked > _MOST_ASKED * self._budget:
            raise _Spent
        return np.array([self.values[plan.tobytes()] for plan in plans])


def _cma_es(score: Scorer, seed: int) -> None:
    from cmaes import CMA

    search = CMA(score.start, 0.25, np.tile([0.0, 1.0], (len(score.start), 1)), seed=seed)
    while True:
        points = np.array([search.ask() for _ in range(search.population_size)])
        search.tell(list(zip(points, -score(points), strict=True)))


def _optuna(score: Scorer, seed: int) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=seed))
    names = [f"x{place}" for place in range(len(score.start))]
    study.enqueue_trial(dict(zip(names, score.start, strict=True)))
    while True:
        trials = [study.ask() for _ in range(4)]
        points = np.array([[trial.suggest_float(name, 0, 1) for name in names] for trial in trials])
        for trial, value in zip(trials, score(points), strict=True):
            study.tell(trial, value)


def _everest(score: Scorer, seed: int) -> None:
    """Five perturbations of 0.05, as in its tutorial on orders. It restarts when it stops."""
    from ropt.evaluation import EvaluationBatchResult
    from ropt.workflow import BasicOptimizer

    best, size = [score.start, score(score.start[None])[0]], abs(score(score.start[None])[0]) / 30

    def evaluate(points: Matrix, _: object) -> EvaluationBatchResult:
        if (values := score(points)).max() > best[1]:
            best[:] = points[values.argmax()].copy(), values.max()
        return EvaluationBatchResult(objectives=-values[:, None] / size)

    for attempt in range(10_000):
        bounds = {"lower_bounds": 0.0, "upper_bounds": 1.0, "perturbation_magnitudes": 0.05}
        configuration = {
            "variables": {"variable_count": len(score.start), "seed": (seed, attempt), **bounds},
            "gradient": {"number_of_perturbations": 5},
            "backend": {"method": "everest_optimizers/bcq_newton"},
        }
        BasicOptimizer(configuration, evaluate).run(best[0])


PEERS = {"cma-es": _cma_es, "optuna": _optuna, "everest": _everest}


def run_peer(name: str, score: Scorer, seed: int) -> list[float]:
    """The value of each plan that it simulated, in order."""
    with contextlib.suppress(_Spent):
        score(score.start[None])
        PEERS[name](score, seed)
    return list(score.values.values())

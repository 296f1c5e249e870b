"""What a run achieved against what it cost, and the cache that lets the benchmark resume."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import TypeVar

import numpy as np

from benchmarks.optimizer.tasks import OUT

T = TypeVar("T")
MAY_RUN = ContextVar("MAY_RUN", default=True)


class NotRun(Exception):
    """A run is not in the cache, and none may be started."""


@dataclass(frozen=True)
class Curve:
    """One stage. The lists have an entry for each round."""

    simulations: list[int]  # charged so far
    best: list[float]  # the objective at the best feasible point so far, or NaN
    controls: list[float]  # of the answer
    objectives: list[float]  # at the answer: NPV, NPCTC, stored NPCTC
    feasible: bool
    converged: bool  # it stopped by itself
    iterations: int = 0
    seconds: float = 0.0  # the optimizer's own CPU time, over all stages
    longest: float = 0.0  # the same, in its slowest round
    megabytes: float = 0.0  # the peak memory of the process, where it had one to itself

    def after(self, simulations: float = np.inf, rounds: int | None = None) -> float:
        """The best feasible objective after the last whole round within both limits, or -inf."""
        within = np.array(self.best)[:rounds][np.array(self.simulations)[:rounds] <= simulations]
        return float(np.nan_to_num(within, nan=-np.inf).max(initial=-np.inf))

    def cost(self, level: float = -np.inf) -> tuple[float, float]:
        """The simulations and rounds to a feasible point at or above `level`, or inf."""
        reached = np.flatnonzero(np.array(self.best) >= level)
        return (self.simulations[reached[0]], reached[0] + 1) if len(reached) else (np.inf, np.inf)

    @property
    def first(self) -> float:
        """The objective of the first feasible point, or NaN."""
        return next((value for value in self.best if not np.isnan(value)), np.nan)

    def gain(
        self, reference: float, simulations: float = np.inf, rounds: int | None = None
    ) -> float:
        """The share of the way from the first feasible point to `reference`; 0 before it."""
        best = self.after(simulations, rounds)
        return (best - self.first) / (reference - self.first) if np.isfinite(best) else 0.0

    def cost_of_gain(self, reference: float, share: float) -> tuple[float, float]:
        return self.cost(self.first + share * (reference - self.first))


def cached(method: str, name: str, run: Callable[[], list[Curve]]) -> list[Curve]:
    """The stages of a run, from benchmarks/out/curves/METHOD/NAME.json if it is there."""
    path = OUT / "curves" / method / f"{name}.json"
    if not path.exists():
        if not MAY_RUN.get():
            raise NotRun(f"{method} on {name} has not been run")
        print(f"running {method} on {name}", flush=True)
        text = json.dumps([asdict(curve) for curve in run()])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(text)
        path.with_suffix(".part").replace(path)
    return [Curve(**stage) for stage in json.loads(path.read_text())]


def each(keys: Iterable[object], run: Callable[..., T], *arguments: object) -> list[T]:
    """`run(*arguments, key)` for each key, such as a seed, leaving out those that are NotRun."""
    found = []
    for key in keys:
        with suppress(NotRun):
            found.append(run(*arguments, key))
    return found

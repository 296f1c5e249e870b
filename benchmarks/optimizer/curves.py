"""What a run achieved against what it cost, and the cache that lets the benchmark resume."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

OUT = Path(__file__).parents[1] / "out"


@dataclass(frozen=True)
class Curve:
    """The lists have an entry for each round."""

    simulations: list[int]  # charged so far
    best: list[float]  # the NPV of the best feasible point so far, or NaN
    fine: float = np.nan  # the answer's NPV in finer time steps, if it holds there
    unseen: float = np.nan  # its mean NPV on realizations that were held out

    def after(self, simulations: float = np.inf, rounds: int | None = None) -> float:
        """The best feasible NPV after the last whole round within both limits, or NaN."""
        within = np.array(self.best)[:rounds][np.array(self.simulations)[:rounds] <= simulations]
        return float(within[-1]) if len(within) else np.nan

    def cost(self, level: float = -np.inf) -> tuple[float, float]:
        """The simulations and rounds to a feasible point at or above `level`, or inf."""
        reached = np.flatnonzero(np.array(self.best) >= level)
        return (self.simulations[reached[0]], reached[0] + 1) if len(reached) else (np.inf, np.inf)


def cached(name: str, run: Callable[[Path], Curve] | None) -> Curve | None:
    """The curve in benchmarks/out/NAME/, which `run` is given to work in if there is none yet."""
    path = OUT / name / "curve.json"
    if not path.exists():
        if run is None:
            return None
        print(f"Running {name}", flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(json.dumps(asdict(run(path.parent))))
        path.with_suffix(".part").replace(path)
    return Curve(**json.loads(path.read_text()))

"""What a run achieved against what it cost, and the file that keeps every run's record."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

OUT = Path(__file__).parents[1] / "out"
RESULTS = Path(__file__).with_name("results.jsonl")


@dataclass(frozen=True)
class Curve:
    """The lists have an entry for each round. None stands for no feasible point."""

    simulations: list[int]  # charged so far
    best: list[float | None]  # the objective at the best feasible point so far
    answer: float | None  # and at the point that was returned
    verified: bool = False

    def __str__(self) -> str:
        return (
            f"{self.answer or np.nan:.5g}, {'' if self.verified else 'not '}verified, after"
            f" {self.simulations[-1]} simulations in {len(self.simulations)} rounds"
        )

    def after(self, simulations: float = np.inf, rounds: float = np.inf) -> float:
        """What it had after the last whole round within both limits: in the end, its answer."""
        within = min(int(np.searchsorted(self.simulations, simulations, "right")), rounds)
        found = [None, *self.best[:-1], self.answer][int(within)]
        return -np.inf if found is None else found

    @property
    def highest(self) -> float:
        return float(np.nanmax([0.0, *(each for each in (*self.best, self.answer) if each)]))


Results = dict[tuple[str, str], Curve]  # by problem and method


def read_results(path: Path) -> Results:
    """Of two records of one run, the later counts."""
    rows = map(json.loads, path.read_text().splitlines()) if path.exists() else ()
    return {(row.pop("problem"), row.pop("method")): Curve(**row) for row in rows}


def add_result(path: Path, problem: str, method: str, curve: Curve) -> None:
    """One line, so that several processes can add to the file."""

    def short(value: float | None) -> float | None:
        return None if value is None or not np.isfinite(value) else float(f"{value:.6g}")

    row = asdict(curve) | {"best": list(map(short, curve.best)), "answer": short(curve.answer)}
    with path.open("a") as file:
        file.write(json.dumps({"problem": problem, "method": method, **row}) + "\n")

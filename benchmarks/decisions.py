"""Measures what helps with a decision, through the commands that users run.

python -m benchmarks.decisions DECKS from|finer|prices|front|smoothing STUDY [SEED]

STUDY is one of benchmarks.optimizer's. Runs are kept in benchmarks/out/, and resume. `finer`
goes from a coarse Brugge study to the full grid.
"""

import json
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.optimizer.studies import STUDIES, write_study
from benchmarks.population.curves import OUT
from benchmarks.population.methods import hpcopt
from benchmarks.public_fields import brugge_study
from hpcopt.runs.view import RunView

Stage = dict[str, Any]
GAMMAS = [0.99, 0.98, 0.97, 0.96, 0.95, 0.93, 0.9]


@dataclass(frozen=True)
class Bench:
    decks: Path
    name: str
    seed: int

    def folder(self, variant: str) -> Path:
        return OUT / "decisions" / f"{self.name}-{self.seed}" / variant

    def run(
        self, variant: str, budget: int, edit: Callable[[str], str] = str, warm: bool = False
    ) -> list[Stage]:
        """The stages of the study as `edit` leaves it; if `warm`, from the run of the plain one."""
        run, options = self.folder(variant) / "run", ("--workers", 1, "--no-report")
        if run.exists():
            hpcopt("resume", run, *options)
        else:
            study = write_study(self.name, self.decks, run.parent, self.seed)
            study.write_text(edit(study.read_text()))
            source = ("--from", self.folder("plain") / "run") * warm
            hpcopt("run", study, "--max-simulations", budget, *source, *options)
        return json.loads(hpcopt("status", run, "--json"))["stages"]

    def plain(self) -> Stage:
        return self.run("plain", STUDIES[self.name].budget)[0]


def _scaled(key: str, factor: float, place: int = 0) -> Callable[[str], str]:
    """Multiplies one of the study's values with this key."""

    def edit(text: str) -> str:
        found = list(re.finditer(rf"(?m)^(?:{key}) = ([\d.]+)", text))[place]
        return f"{text[: found.start(1)]}{factor * float(found[1])}{text[found.end(1) :]}"

    return edit


def starting_from(bench: Bench) -> Iterator[str]:
    bench.plain()
    cheaper, tighter = _scaled("oil_price", 0.6), _scaled("max", 0.85)

    def edit(text: str) -> str:
        return tighter(cheaper(text))

    (cold,), (warm,) = bench.run("cold", 250, edit), bench.run("warm", 40, edit, warm=True)
    for stage in (cold, warm):
        best = stage["best"]
        spent = stage["simulations"]
        yield f"{spent} simulations: ${best['npv']:,.0f}, feasible {best['feasible']}"
    yield f"--from gives {warm['best']['npv'] / cold['best']['npv'] - 1:+.2%}"


def finer(bench: Bench) -> Iterator[str]:
    bench.plain()
    text = brugge_study(bench.decks, bench.folder("full")).partition("[objectives]")[0]
    text = re.sub(r"(?m)^options = .*\n", "", text)  # in Flow's own time steps, which are quicker
    bench.run("full", 13, lambda _: f'{text}[optimizer]\nverify_step_days = "off"\n', warm=True)
    trace = RunView(bench.folder("full") / "run").stages[0].trace
    for row in zip(
        trace.simulations, trace.objectives[:, 0], trace.violation, trace.best, strict=True
    ):
        yield "{} simulations: iterate ${:,.0f}, violation {:.2%}, best ${:,.0f}".format(*row)


def prices(bench: Bench) -> Iterator[str]:
    """Beside the slope between two more optimizations, with 5% less and 5% more of the limit."""
    stage = bench.plain()
    limits = RunView(bench.folder("plain") / "run").definition.limits
    for place, (price, limit) in enumerate(zip(stage["shadow_prices"], limits, strict=True)):
        found = ""
        if price["per_unit"]:
            low, high = (
                bench.run(f"limit-{place}-{k}", 50, _scaled("min|max", k, place), warm=True)[0]
                for k in (0.95, 1.05)
            )
            slope = abs(high["best"]["npv"] - low["best"]["npv"]) / (0.1 * limit.values[0])
            found = f"; optimizing again ${slope:,.0f}: {price['per_unit'] / slope - 1:+.0%}"
        yield f"{price['quantity']}: ${price['per_unit']:,.0f}, doubt: {price['doubt']}{found}"


def front(bench: Bench) -> Iterator[str]:
    for variant, line in (("gammas", f"gamma = {GAMMAS}"), ("points", "points = 7")):
        table = f'[objectives]\norder = ["npv", "npctc"]\n{line}\n'
        stages = bench.run(variant, 100, lambda text, table=table: text + table)
        good = [s["best"] for s in stages if s["best"]["feasible"] and not s["dominated"]]
        places = np.unique([(best["npv"], best["npctc"]) for best in good], axis=0)
        gaps = np.linalg.norm(np.diff(places / np.ptp(places, axis=0), axis=0), axis=1)
        yield (
            f"{variant}: {sum(stage['simulations'] for stage in stages)} simulations,"
            f" {len(places)} feasible, distinct and undominated points;"
            f" gaps {np.round(gaps / gaps.sum(), 2)} of the front's length"
        )
        yield str(np.round(places / 1e6, 1).tolist())


def smoothing(bench: Bench) -> Iterator[str]:
    budget = STUDIES[bench.name].budget
    rough = bench.run("rough", budget, lambda text: text + "smoothing = 0\n")[0]
    span = RunView(bench.folder("rough") / "run").definition.span
    for name, stage in (("smoothing = 0", rough), ("The default", bench.plain())):
        change = np.abs(np.diff(list(stage["best"]["controls"].values()) / span)).mean()
        yield f"{name}: ${stage['best']['npv']:,.0f}, mean change {change:.1%} of the range"


def main(decks: str, what: str, name: str, seed: str = "1") -> None:
    measure = {
        "from": starting_from,
        "finer": finer,
        "prices": prices,
        "front": front,
        "smoothing": smoothing,
    }
    for line in measure[what](Bench(Path(decks).resolve(), name, int(seed))):
        print(f"{name}, seed {seed}: {line}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Runs hpcopt and its peers on the same studies, and prints and plots what each one costs.

Runs are kept in benchmarks/out/, so an interrupted benchmark goes on where it stopped. Remove a
run's folder there to make it again.
"""

import argparse
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.optimizer import plot, runs, studies
from benchmarks.optimizer.curves import OUT, Curve, cached
from benchmarks.optimizer.fields import FIELDS
from benchmarks.optimizer.reference import reference

SEEDS = (1, 2, 3)
Methods = dict[str, list[Curve]]


def _everest(*arguments: object) -> Curve:
    from benchmarks.optimizer.everest import run_everest

    return run_everest(*arguments)


def _methods(name: str, options: argparse.Namespace) -> Methods:
    """Each method's finished runs of a study, after making those that the options ask for."""
    chosen = not options.cached and name in options.only

    def seeds(folder: str, run: Callable[..., Curve]) -> list[Curve]:
        found = []
        for seed in SEEDS:
            make = partial(run, name, options.decks, seed, options.workers)
            found.append(
                cached(f"{folder}-{seed}", make if chosen and seed in options.seeds else None)
            )
        return [curve for curve in found if curve]

    found = {"hpcopt": seeds(name, runs.optimize)}
    if name in studies.BRUGGE:
        make = partial(runs.group_control, name, options.decks) if chosen else None
        found["Group control"] = list(filter(None, [cached(f"{name}-group", make)]))
    if name in studies.EGG:
        found["Everest's optimizer"] = seeds(f"{name}-everest", _everest)
    return {method: curves for method, curves in found.items() if curves}


def _spread(values: Iterable[float], form: str, worst: Callable = min) -> str:
    """The median over the seeds, and the worst seed in brackets."""
    known = np.nan_to_num(list(values), nan=-np.inf, posinf=np.inf)
    shown = [np.median(known), worst(known)][: 1 + (len(known) > 1)]
    words = [format(each, form) if np.isfinite(each) else "-" for each in shown]
    return words[0] if len(words) == 1 or set(words) == {"-"} else "{} ({})".format(*words)


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"{title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _deck_table(found: dict[str, Methods], names: Iterable[str], unit: float, form: str) -> str:
    def rows() -> Iterator[list[str]]:
        for name in names:
            for method, curves in found[name].items():
                marks = (*studies.STUDIES[name].marks, np.inf)
                values = [[curve.after(mark) for curve in curves] for mark in marks]
                values += [[curve.fine for curve in curves], [curve.unseen for curve in curves]]
                yield [
                    f"{name} | {method} | {len(curves)}",
                    _spread((curve.cost()[0] for curve in curves), ".0f", max),
                    *(_spread(np.array(each) / unit, form) for each in values),
                    _spread((curve.simulations[-1] for curve in curves), ".0f", max),
                    _spread((len(curve.best) for curve in curves), ".0f", max),
                ]

    marks = [f"At {mark}" for mark in studies.STUDIES[next(iter(names))].marks]
    header = ["Study", "Method", "Seeds", "Feasible at", *marks, "Answer", "In finer steps"]
    return _table(f"NPV in ${unit:,.0f}:", [*header, "Unseen", "Simulations", "Rounds"], rows())


def _proxy_table(found: dict[str, Methods]) -> str:
    kinds = {"": "`causal`", "-field-rates": "`causal`, field rates only", "-stosag": "`stosag`"}
    rows = []
    for field in FIELDS:
        for ending, words in kinds.items():
            if curves := found[field + ending].get("hpcopt"):
                best, marks = reference(field), (*studies.STUDIES[field].marks, np.inf)
                shares = [_spread((100 * c.after(n) / best for c in curves), ".1f") for n in marks]
                feasible = _spread((curve.cost()[0] for curve in curves), ".0f", max)
                rounds = _spread((curve.cost(0.99 * best)[1] for curve in curves), ".0f", max)
                rows.append([field, words, len(curves), feasible, *shares, rounds])
    header = ["Field", "Method", "Seeds", "Feasible at", "At 25", "At 63", "At 125", "At the end"]
    return _table("NPV in % of the reference:", [*header, "Rounds to 99%"], rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.optimizer", description=__doc__)
    parser.add_argument("decks", type=lambda text: Path(text).resolve(), help="the public decks")
    parser.add_argument("--only", nargs="+", choices=studies.STUDIES, default=studies.STUDIES)
    parser.add_argument("--seeds", nargs="+", type=int, choices=SEEDS, default=SEEDS)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--cached", action="store_true", help="show the finished runs; start none")
    options = parser.parse_args()
    found = {name: _methods(name, options) for name in studies.STUDIES}
    print(_deck_table(found, studies.BRUGGE, 1e9, ".3f"))
    print(_deck_table(found, studies.EGG, 1e6, ".1f"))
    print(_deck_table(found, studies.TEMPLATE, 1e9, ".3f"))
    print(_proxy_table(found))
    if columns := {name: found[name] for name in studies.BRUGGE | studies.EGG if found[name]}:
        plot.save(columns, OUT / "benchmark.png")
        print(f"Wrote {OUT / 'benchmark.png'}")


if __name__ == "__main__":
    main()

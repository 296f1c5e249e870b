"""Runs methods on a study of plans, and prints their best NPV after so many simulations.

A run that results.jsonl already has is not made again without --again.
"""

import argparse
import contextlib
import itertools
import os
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.plans import studies
from benchmarks.plans.peers import PEERS, Scorer, run_peer
from benchmarks.population.curves import OUT, Curve, add_result, read_results
from benchmarks.population.methods import curve_of, hpcopt
from hpcopt.arrays import Vector
from hpcopt.study.load import load_study

# The budgets of hpcopt and of its peers, and the seeds.
_RUNS = {"order": (40, 120, 10), "selection": (100, 300, 2), "positions": (100, 300, 2)}
_RUNS |= {"rates": (100, 0, 1), "together": (100, 0, 1)}


def _run(name: str, method: str, seed: int, options: argparse.Namespace) -> Curve:
    shutil.rmtree(folder := OUT / "plans" / f"{name}-{method}-{seed}", ignore_errors=True)
    table = studies.order_table(options.decks) if name == "order" else {}
    path = (
        studies.write_looking_up(table, folder, seed)
        if table
        else studies.write_study(name, options.decks, folder, seed)
    )
    if method == "hpcopt":
        # With Flow, the check of the deck and a verification would take three of the budget.
        budget = _RUNS[name][0] - 3 * bool(table)
        hpcopt(
            "run", path, "--max-simulations", budget, "--workers", options.workers, "--no-report"
        )
        return curve_of(folder / "run")
    study = load_study(path)
    study = replace(study, cluster=study.cluster.model_copy(update={"workers": options.workers}))

    def look_up(plans: list[Vector]) -> list[float]:
        return [table[" ".join(study.layout.choices(plan).drilling)] for plan in plans]

    score = Scorer(
        study.layout.space, look_up if table else partial(studies.npvs, study), _RUNS[name][1]
    )
    with contextlib.chdir(folder):
        best = np.maximum.accumulate(run_peer(method, score, seed))
    gains = np.flatnonzero(np.diff(best, prepend=-np.inf))
    return Curve((gains + 1).tolist(), best[gains].tolist(), float(best[-1]))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.plans", description=__doc__)
    parser.add_argument("studies", nargs="+", choices=_RUNS)
    parser.add_argument(
        "--methods", nargs="+", choices=["hpcopt", *PEERS], default=["hpcopt", *PEERS]
    )
    parser.add_argument(
        "--decks", type=lambda text: Path(text).resolve(), default="../shared/decks"
    )
    parser.add_argument("--results", type=Path, default=Path(__file__).with_name("results.jsonl"))
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--again", action="store_true")
    options = parser.parse_args()
    for name, method in itertools.product(options.studies, options.methods):
        own, theirs, seeds = _RUNS[name]
        if method != "hpcopt" and not theirs:
            continue
        keys = [(f"{name}-{seed}", method) for seed in range(1, seeds + 1)]
        for seed, key in enumerate(keys, 1):
            if options.again or key not in read_results(options.results):
                add_result(options.results, *key, _run(name, method, seed, options))
        curves = [read_results(options.results)[key] for key in keys]
        for mark in (own, theirs)[: 1 + (method != "hpcopt")]:
            values = np.sort([curve.after(mark) for curve in curves])
            shown = " ".join(f"{value / 1e6:.1f}" for value in values)
            if name == "order":
                every = list(studies.order_table(options.decks).values())
                shares = (values - every[0]) / (max(every) - every[0])
                shown = " ".join(f"{share:.0%}" for share in shares) + " of the best order's gain"
            print(f"{name}, {method} at {mark}: {shown}", flush=True)


if __name__ == "__main__":
    main()

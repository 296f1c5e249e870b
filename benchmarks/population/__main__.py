"""Runs methods on problems, and prints each answer as a share of the best known.

A run that results.jsonl already has is not made again without --again, so an interrupted benchmark
goes on where it stopped. Several processes may share the work.
"""

import argparse
import itertools
import os
import shutil
from pathlib import Path

from benchmarks.population import profiles
from benchmarks.population.curves import OUT, RESULTS, add_result, read_results
from benchmarks.population.methods import METHODS, Setting
from benchmarks.population.problems import SETS, is_known


def _path(text: str) -> Path:
    return Path(text).resolve()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.population", description=__doc__)
    parser.add_argument("problems", nargs="+", help=f"KIND-SEED, a deck, or {', '.join(SETS)}")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=["hpcopt"])
    parser.add_argument("--decks", type=_path, default="../shared/decks", help="the public decks")
    parser.add_argument("--release", type=_path, help="a checkout of 23a135b")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--results", type=_path, default=RESULTS)
    parser.add_argument("--again", action="store_true")
    options = parser.parse_args()
    problems = [name for given in options.problems for name in SETS.get(given, [given])]
    if unknown := [name for name in problems if not is_known(name)]:
        parser.error(f"no problem {unknown[0]}")
    setting = Setting(options.decks, options.workers, options.release)
    for method, name in itertools.product(options.methods, problems):
        if options.again or (name, method) not in read_results(options.results):
            print(f"Running {method} on {name}", flush=True)
            shutil.rmtree(folder := OUT / f"{name}-{method}", ignore_errors=True)
            add_result(options.results, name, method, METHODS[method](name, setting, folder))
    results = read_results(options.results)
    print(profiles.table(results, problems))
    OUT.mkdir(exist_ok=True)
    profiles.save_profiles(results, problems, OUT / "profiles.png")
    print(f"Wrote {OUT / 'profiles.png'}")


if __name__ == "__main__":
    main()

"""Runs causal, stosag and ropt on the same problems, and prints and plots what each one costs.

Finished runs are kept in benchmarks/out/, so an interrupted benchmark goes on where it stopped.
"""

import argparse
import os
import shutil

from threadpoolctl import threadpool_limits

from benchmarks.optimizer import ensemble, on_flow, overhead, plot, targets
from benchmarks.optimizer.curves import MAY_RUN, NotRun, each
from benchmarks.optimizer.fields import FIELDS, STARTS
from benchmarks.optimizer.reference import reference
from benchmarks.optimizer.runs import METHODS, SEEDS, npv_run
from benchmarks.optimizer.tasks import OUT

PARTS = ("fields", "rounds", "sweep", "ensemble", "overhead", "flow")


def _plot(with_flow: bool) -> None:
    for start in STARTS:
        columns: dict[str, plot.Column] = {}
        for field in FIELDS:
            runs = {m: each(SEEDS, npv_run, m, field, start) for m in METHODS}
            columns[field] = (runs, reference(field))
        if with_flow and start == "infeasible":
            columns["OPM Flow, one seed"] = (
                {m: run[:1] for m, run in on_flow.flow_runs().items()},
                None,
            )
        plot.save(columns, OUT / f"{start}.png")
        print(f"Wrote {OUT / start}.png")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.optimizer", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--again", choices=METHODS, help="forget this method's runs first")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="for Flow")
    parser.add_argument("--cached", action="store_true", help="show the finished runs; start none")
    options = parser.parse_args()
    MAY_RUN.set(not options.cached)
    if options.again:
        shutil.rmtree(OUT / "curves" / options.again, ignore_errors=True)
    tables = {
        "fields": lambda: f"{targets.against_baselines()}\n{targets.convergence()}",
        "rounds": targets.rounds,
        "sweep": targets.sweeps,
        "ensemble": ensemble.tables,
        "overhead": overhead.tables,
        "flow": lambda: on_flow.tables(options.workers),
    }
    with threadpool_limits(1):
        for part in options.only:
            try:
                print(tables[part](), flush=True)
            except NotRun as absent:
                print(f"No table for {part}: {absent}.\n")
    if "fields" in options.only:
        _plot("flow" in options.only)


if __name__ == "__main__":
    main()

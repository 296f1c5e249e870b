"""The optimizer's own time and memory, on the paper's field cut into more steps."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from threadpoolctl import threadpool_limits

from benchmarks.optimizer.curves import Curve, cached
from benchmarks.optimizer.driver import drive
from benchmarks.optimizer.fields import FIELDS
from benchmarks.optimizer.markdown import table
from benchmarks.optimizer.tasks import proxy_task

# Enough for `causal` to fill its memory; the cost of a `stosag` iteration does not grow.
_BUDGETS = {"causal": 400, "stosag": 150}


@threadpool_limits.wrap(1)
def _measure(method: str, steps: int) -> list[Curve]:
    field = replace(FIELDS["paper"], step_days=(3600 / steps,) * steps)
    run = drive(proxy_task(field), method=method, max_simulations=_BUDGETS[method])[0]
    return [replace(run, megabytes=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)]


def _run(method: str, steps: int) -> Curve:
    def in_fresh_process() -> list[Curve]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measure, method, steps).result()

    return cached(method, f"overhead-{steps}", in_fresh_process)[0]


def tables() -> str:
    rows = []
    for steps in (20, 200):
        for method in _BUDGETS:
            run = _run(method, steps)
            seconds = [f"{run.seconds / run.iterations:.2f}", f"{run.longest:.2f}"]
            size = [f"{len(run.controls):,}", 2 * steps, f"`{method}`", run.iterations]
            rows.append([*size, *seconds, f"{run.megabytes:,.0f}"])
    header = ["Controls", "Constraints", "Method", "Iterations", "Mean iteration, s"]
    return table("CPU time on one core:", [*header, "Slowest round, s", "Peak memory, MB"], rows)

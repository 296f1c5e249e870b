"""What the pool costs: to start and stop, for each job, and in gaps between jobs.

python benchmarks/dispatch.py
"""

import tempfile
import time
from pathlib import Path

import psutil

from hpcopt.execution.jobs import Job, Pool
from hpcopt.execution.pools.cluster import open_pool
from hpcopt.execution.settings import ClusterSettings

CONTROLS = bytes(8 * 600)
RATES = bytes(8 * 20 * 130)  # 20 steps of four quantities for 30 wells and the field


def sleep(workdir: Path, seconds: float, controls: bytes) -> bytes:
    time.sleep(seconds)
    return bytes(len(RATES))


def cpu_seconds() -> float:
    """Of this process and all below it."""
    own = psutil.Process()
    return sum(sum(p.cpu_times()[:2]) for p in [own, *own.children(recursive=True)])


def run_round(pool: Pool, label: str, count: int, seconds: float) -> None:
    for number in range(count):
        pool.submit(Job(f"{label}-{number}", sleep, (seconds, CONTROLS), timeout=600))
    while count:
        ended = pool.collect(1)
        assert all(done.outcome == "returned" for done in ended), ended
        count -= len(ended)


def measure(slots: int, batch: int, rounds: int, seconds: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        with open_pool(ClusterSettings(workers=slots), Path(folder), longest_seconds=None) as pool:
            run_round(pool, "warm", slots, seconds)
            warm, cpu = time.perf_counter(), cpu_seconds()
            for number in range(rounds):
                run_round(pool, f"round{number}", batch, seconds)
            done, cpu = time.perf_counter(), cpu_seconds() - cpu
        closed = time.perf_counter()
    jobs, ideal = batch * rounds, rounds * -(-batch // slots) * seconds
    print(
        f"{slots:5} {seconds:7.2f} {jobs:5} {(done - warm) / ideal:11.2f}"
        f" {1e3 * (done - warm - ideal) / jobs:13.1f} {1e3 * cpu / jobs:11.1f}"
        f" {warm - began - seconds:8.2f} {closed - done:7.2f}"
    )


if __name__ == "__main__":
    print("slots job (s)  jobs  wall/ideal  extra ms/job  CPU ms/job  start s  stop s")
    measure(slots=2, batch=10, rounds=2, seconds=1.0)
    measure(slots=2, batch=10, rounds=30, seconds=0.01)
    measure(slots=256, batch=256, rounds=4, seconds=1.0)

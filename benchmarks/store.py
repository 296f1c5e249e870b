"""The store at 10,000 simulations of the paper's size: files, commit time and `status` time.

python -m benchmarks.store
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from hpcopt.commands.run import Options, start_run
from hpcopt.store.writer import Store, open_store
from hpcopt.templates import write_study

SMALL, LARGE, TIMED = 100, 10_000, 128


def grow(store: Store, rows: int) -> None:
    """Fill the store with copies of its first simulation."""
    first = {name: store.row(name, 0) for name in store.columns}
    while len(store) < rows:
        numbers = range(len(store), min(len(store) + 500, rows))
        store.append([first | {"number": 10**6 + number} for number in numbers])


def commit_seconds(store: Store) -> float:
    """The time to commit one more simulation, alone."""
    row = {name: store.row(name, 0) for name in store.columns} | {"number": 10**6 + len(store)}
    began = time.perf_counter()
    store.append([row])
    return time.perf_counter() - began


def status_seconds(run: Path) -> float:
    began = time.perf_counter()
    command = [sys.executable, "-m", "hpcopt", "status", str(run), "--json"]
    printed = subprocess.run(command, capture_output=True, check=True).stdout
    assert json.loads(printed)["simulations"]["finished"] >= LARGE
    return time.perf_counter() - began


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        study = write_study(folder, "proxy", None)
        options = Options(workers=1, max_simulations=30, report=False)
        for name in ("small", "large"):
            start_run(study, folder / name, options, sys.stderr)
        with (
            open_store(folder / "small" / "store.zarr") as small,
            open_store(folder / "large" / "store.zarr") as large,
        ):
            grow(small, SMALL)
            grow(large, LARGE)
            # In turn, so that both meet the same load; 128 commits include one new chunk each.
            times = [(commit_seconds(small), commit_seconds(large)) for _ in range(TIMED)]
        for rows, seconds in zip((SMALL, LARGE), zip(*times, strict=True), strict=True):
            print(f"commit at {rows:,} simulations: {statistics.mean(seconds) * 1e3:.1f} ms")
        entries = list((folder / "large").rglob("*"))
        size = sum(path.stat().st_size for path in entries if path.is_file())
        print(f"run folder: {len(entries)} files and folders, {size / 2**20:.0f} MiB")
        print(
            f"status: {statistics.median(status_seconds(folder / 'large') for _ in range(5)):.2f} s"
        )


if __name__ == "__main__":
    main()

"""Kills a run's coordinator at random moments, and checks that nothing is lost.

python -m benchmarks.soak [KILLS]

A run that reaches its end is compared with one never interrupted, and another begins.
"""

import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from hpcopt.report.status import status_json
from hpcopt.runs.view import RunView
from hpcopt.templates import write_study

HPCOPT = [sys.executable, "-m", "hpcopt"]
OPTIONS = ["--max-simulations", "150", "--no-report"]


def committed(run: Path) -> list[tuple[int, bytes]]:
    """Each stored simulation's number and rates, all checked against their checksums."""
    store = RunView(run).store
    store.verify()
    if "rates" not in store.columns:
        return []
    rates = (row.tobytes() for row in store.read("rates"))
    return list(zip(store.read("number").tolist(), rates, strict=True))


def launch(study: Path, run: Path, workers: int) -> subprocess.Popen[bytes]:
    target = ["resume", str(run)] if run.exists() else ["run", str(study), "--out", str(run)]
    command = [*HPCOPT, *target, *OPTIONS, "--workers", str(workers)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL)


def last_commit(run: Path) -> int:
    return max((p.stat().st_mtime_ns for p in run.glob("store.zarr/commits/*/*.json")), default=0)


def kill_at_random(coordinator: subprocess.Popen[bytes], run: Path, chance: random.Random) -> bool:
    """One kill in five falls in start-up, and the rest among the commits. False if it ended."""
    if chance.random() < 0.2:
        time.sleep(chance.uniform(0, 3))
    else:
        before = len(committed(run)) if run.exists() else 0
        seen = last_commit(run)
        while coordinator.poll() is None:
            time.sleep(0.02)
            if seen != (seen := last_commit(run)) and len(RunView(run).store) > before:
                break
        time.sleep(chance.uniform(0, 0.5))
    coordinator.kill()
    assert coordinator.wait() in (0, -9), "the coordinator failed"
    return coordinator.returncode != 0


def main(wanted: int) -> None:
    chance, kills, runs = random.Random(0), 0, 0
    with tempfile.TemporaryDirectory() as scratch:
        study, run = write_study(Path(scratch), "proxy", None), Path(scratch) / "run"
        assert launch(study, run.with_name("reference"), 1).wait() == 0
        expected = status_json(RunView(run.with_name("reference")))["stages"]
        kept: list[tuple[int, bytes]] = []
        while kills < wanted or run.exists():
            coordinator = launch(study, run, chance.choice([1, 2]))
            killed = kills < wanted and kill_at_random(coordinator, run, chance)
            assert killed or coordinator.wait() == 0
            kills += killed
            now = committed(run) if run.exists() else []
            assert now[: len(kept)] == kept, "a committed simulation was lost or changed"
            assert len(dict(now)) == len(now), "a committed simulation was repeated"
            kept = now
            if not killed:
                assert status_json(RunView(run))["stages"] == expected, "the result differs"
                runs += 1
                print(f"run {runs}: {len(kept)} simulations, the same result; {kills} kills so far")
                shutil.rmtree(run)
                kept = []
    print(f"{kills} kills in {runs} runs: nothing lost, nothing repeated, the same result")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)

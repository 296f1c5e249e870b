"""Does one fault after another to runs, and checks that nothing is lost.

python -m benchmarks.soak [FAULTS]            kills of the coordinator, on this machine
python -m benchmarks.soak [FAULTS] --hosts    all kinds, on a SLURM of separate hosts; needs root

A run that reaches its end is compared with one never disturbed, and another begins.
"""

import argparse
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from hpcopt.store.snapshot import Snapshot
from hpcopt.templates import write_study

HPCOPT = [sys.executable, "-m", "hpcopt"]
KINDS = ["slurm", "allocation"]
OPTIONS = ["--max-simulations", "200", "--no-report"]


def committed(run: Path) -> list[tuple[int, bytes]]:
    """Each stored simulation's number and rates, all checked against their checksums."""
    if not (run / "store.zarr").exists():
        return []
    store = Snapshot(run / "store.zarr")
    store.verify()
    if "rates" not in store.columns:
        return []
    assert not store.read("outcome").any(), "a fault was taken for a failed simulation"
    rates = (row.tobytes() for row in store.read("rates"))
    return list(zip(store.read("number").tolist(), rates, strict=True))


def still_holding(run: Path, kept: list[tuple[int, bytes]]) -> list[tuple[int, bytes]]:
    now = committed(run)
    assert now[: len(kept)] == kept, "a committed simulation was lost or changed"
    assert len(dict(now)) == len(now), "a committed simulation was repeated"
    return now


def answer(run: Path) -> tuple[dict[int, bytes], list[bytes]]:
    """Every simulation's rates, and each stage's best objectives and simulation."""
    best = [stage["best"] for stage in Snapshot(run / "store.zarr").state["stages"]]
    return dict(committed(run)), [
        b["objectives"].tobytes() + b["simulations"].tobytes() for b in best
    ]


def launch(study: Path, run: Path, workers: int) -> subprocess.Popen[bytes]:
    target = ["resume", str(run)] if run.exists() else ["run", str(study), "--out", str(run)]
    command = [*HPCOPT, *target, *OPTIONS, "--workers", str(workers)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL)


def last_commit(run: Path) -> int:
    markers = run.glob("store.zarr/commits/slot_*/zarr.json")
    return max((marker.stat().st_mtime_ns for marker in markers), default=0)


def kill_at_random(coordinator: subprocess.Popen[bytes], run: Path, chance: random.Random) -> bool:
    """One kill in five falls in start-up, and the rest among the commits. False if it ended."""
    if chance.random() < 0.2:
        time.sleep(chance.uniform(0, 3))
    else:
        before, seen = len(committed(run)), last_commit(run)
        while coordinator.poll() is None:
            time.sleep(0.02)
            if seen != (seen := last_commit(run)) and len(Snapshot(run / "store.zarr")) > before:
                break
        time.sleep(chance.uniform(0, 0.5))
    coordinator.kill()
    assert coordinator.wait() in (0, -9), "the coordinator failed"
    return coordinator.returncode != 0


def on_this_machine(wanted: int, chance: random.Random) -> None:
    kills, runs = 0, 0
    with tempfile.TemporaryDirectory() as scratch:
        study, run = write_study(Path(scratch), "proxy", None), Path(scratch) / "run"
        assert launch(study, run.with_name("reference"), 1).wait() == 0
        kept: list[tuple[int, bytes]] = []
        while kills < wanted or run.exists():
            coordinator = launch(study, run, chance.choice([1, 2]))
            killed = kills < wanted and kill_at_random(coordinator, run, chance)
            assert killed or coordinator.wait() == 0
            kills += killed
            kept = still_holding(run, kept)
            if not killed:
                assert answer(run) == answer(run.with_name("reference")), "the result differs"
                runs += 1
                print(f"run {runs}: {len(kept)} simulations, the same result; {kills} kills so far")
                shutil.rmtree(run)
                kept = []
    print(f"{kills} kills in {runs} runs: nothing lost, nothing repeated, the same result")


def on_separate_hosts(wanted: int, chance: random.Random, kinds: list[str]) -> None:
    from benchmarks.soak_faults import Siege, prepare, separate_hosts

    faults: Counter[str] = Counter()
    restarts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as scratch, separate_hosts() as cluster:
        study = write_study(Path(scratch), "proxy", None)
        reference = Path(scratch) / "reference"
        prepare(study)
        assert launch(study, reference, 1).wait() == 0
        runs = 0
        while faults.total() < wanted:
            kind, kept = kinds[runs % len(kinds)], []
            with Siege(cluster, study, kind, OPTIONS, chance, restarts) as siege:
                while siege.goes_on(len(kept)):
                    if faults.total() < wanted and (fault := siege.strike()):
                        faults[fault] += 1
                    kept = still_holding(siege.run, kept)
                kept = still_holding(siege.run, kept)
                assert answer(siege.run) == answer(reference), "the result differs"
            runs += 1
            done = f"{len(kept)} simulations, the same result; {faults.total()} faults so far"
            print(f"run {runs}, {kind}: {done}", flush=True)
    print(
        f"{faults.total()} faults in {runs} runs: nothing lost, nothing repeated, the same result"
    )
    print("Faults:", dict(faults.most_common()))
    print("The soak stepped in after:", dict(restarts.most_common()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", type=int, nargs="?", default=100)
    parser.add_argument("--hosts", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, help="taken in turn")
    given = parser.parse_args()
    if given.hosts:
        on_separate_hosts(given.faults, random.Random(given.seed), given.kinds)
    else:
        on_this_machine(given.faults, random.Random(given.seed))

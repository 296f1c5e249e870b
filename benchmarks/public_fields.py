"""Optimizes a public model under the private SLURM, stopping and resuming it once on the way.

python -m benchmarks.public_fields egg|brugge DECKS SIMULATIONS [WORKERS]

DECKS is the folder that holds egg-coarse/ and brugge/. The run is kept in benchmarks/out/, so the
same command goes on after an interruption, and a larger SIMULATIONS extends it.

Egg: J.D. Jansen (2013), 4TU.ResearchData. Brugge: TNO (Peters et al. 2010). Both are for
non-commercial use only.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.optimizer.studies import STUDIES
from hpcopt.report.status import status_text
from hpcopt.runs.view import RunView
from hpcopt.templates.half_dome_study import study_text

ROOT = Path(__file__).resolve().parents[1]


def _toml(path: Path) -> str:
    return json.dumps(str(path))


def egg_study(decks: Path, folder: Path) -> str:
    """Ten coarse realizations, in rounds that fill the workers."""
    text = STUDIES["egg-coarse"].write(decks, folder)
    return f'{text}[optimizer]\nperturbations = "auto"\n'


def brugge_study(decks: Path, folder: Path) -> str:
    """The paper's study, with pressures up to 4,000 psia: at its 3,000 the limits cannot be met.

    Every simulation takes time steps of at most 30 days, so none is made again in finer ones.
    """
    deck = _toml(decks / "brugge" / "BRUGGE_CO2.DATA")
    simulator = f'kind = "flow"\ndeck = {deck}\noptions = ["--solver-max-time-step-in-days=30"]'
    text = study_text("The Brugge grid.", simulator, bhp_limit=8000)
    return text.replace("[1000, 3000]", "[1000, 4000]") + 'verify_step_days = "off"\n'


@contextmanager
def private_slurm(slots: int) -> Iterator[None]:
    os.environ["NODE_CPUS"] = str(max(slots // 4 + 1, 4))  # the coordinator takes one too
    script = ROOT / "cluster" / "private-slurm.sh"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([script, "start", folder], check=True)
        os.environ["SLURM_CONF"] = f"{folder}/slurm.conf"
        try:
            yield
        finally:
            subprocess.run([script, "stop", folder], check=True)


def hpcopt(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "hpcopt", *map(str, arguments)], check=True)


def follow(run: Path, enough: Callable[[RunView], bool]) -> RunView:
    while (view := RunView(run)).standing[0] in ("queued", "running") and not enough(view):
        time.sleep(10)
    return view


def describe(view: RunView) -> None:
    print(status_text(view))
    trace = view.stages[0].trace
    print("\nsimulations  NPV of the iterate  worst violation")
    for row in zip(trace.simulations, trace.objectives[:, 0], trace.violation, strict=True):
        print("{:11d}  {:18,.0f}  {:15.2%}".format(*row))
    seconds, number = view.store.read("duration"), view.store.read("number")
    rounds = np.searchsorted(trace.simulations, number, side="right")
    slowest = np.mean([seconds[rounds == each].max() for each in np.unique(rounds)])
    print(
        f"A simulation takes {seconds.min():.0f} to {seconds.max():.0f} s, {seconds.mean():.0f} s"
        f" on average, and a round's slowest {slowest:.0f} s. {seconds.sum() / 3600:.1f} core-hours"
        f" in all, under {len(np.unique(view.store.read('session')))} coordinators."
    )


def main(name: str, decks: str, simulations: str, workers: str = "2") -> None:
    folder = ROOT / "benchmarks" / "out" / name
    study, run = folder / "study.toml", folder / "run"
    options = ("--max-simulations", simulations, "--workers", workers)
    with private_slurm(int(workers)):
        if not run.exists():
            folder.mkdir(parents=True, exist_ok=True)
            text = {"egg": egg_study, "brugge": brugge_study}[name](Path(decks).resolve(), folder)
            profile = _toml(ROOT / "cluster" / "private.toml")
            cluster = f'profile = {profile}\nwalltime = "24:00:00"\n'
            together = f"simulations_per_job = {-(-int(workers) // 8)}\n"
            study.write_text(f"{text}\n[cluster]\n{cluster}{together}")
            hpcopt("submit", study, "--out", run, *options)
            follow(run, lambda view: view.finished > int(workers))
            hpcopt("stop", run)
        hpcopt("submit", run, *options)
        describe(follow(run, lambda view: False))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""What whole runs cost beyond their simulations. Needs a machine that is otherwise idle.

python -m benchmarks.coordinator [sleeping] [flow]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from hpcopt.runs.view import RunView
from hpcopt.templates import write_study

SLOTS, SECONDS, ROUNDS = 256, 1.0, 5

# Returns as many series as the proxy does, at no cost but its sleep.
SLEEPING_MODEL = f"""
import time

def simulate(case):
    time.sleep({SECONDS})
    rates = {{}}
    for well, control in case.controls.items():
        if well.startswith("I"):
            rates |= {{f"WGIR:{{well}}": control, f"WBHP:{{well}}": control / 3}}
        else:
            oil = 3500 - control
            flows = {{"WOPR": oil, "WWPR": oil**2 / 1e4, "WGPR": oil / 2, "WBHP": control}}
            rates |= {{f"{{name}}:{{well}}": values for name, values in flows.items()}}
    return rates
"""


def timed_run(study: Path, workers: int, budget: int) -> tuple[RunView, float]:
    options = ["--workers", str(workers), "--max-simulations", str(budget)]
    began = time.perf_counter()
    command = [sys.executable, "-m", "hpcopt", "run", str(study), *options]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - began
    return RunView(study.with_name("run")), seconds


def sleeping(folder: Path) -> None:
    """Dispatch, commit and the optimizer together, once every slot has its process."""
    study = write_study(folder, "proxy", None)
    (folder / "model.py").write_text(SLEEPING_MODEL)
    text = study.read_text() + 'perturbations = "auto"\n'
    study.write_text(text.replace('["npv", "npctc"]', '["npv"]'))
    view, _ = timed_run(study, SLOTS, SLOTS * ROUNDS)
    ended = view.store.read("ended")[np.argsort(view.store.read("number"))]
    edges = np.unique(view.stages[0].trace.simulations)
    warm, rounds = edges[1], len(edges) - 2
    extra = ended.max() - ended[:warm].max() - rounds * SECONDS
    count = len(ended) - warm
    print(
        f"{SLOTS} slots: {count} simulations in {rounds} rounds, {1e3 * extra / count:.1f} ms each"
    )


def flow(folder: Path) -> None:
    """What `make demo` runs, from the command's start to its end, with the report."""
    view, seconds = timed_run(write_study(folder, "co2-eor", None), workers=2, budget=80)
    ideal = view.store.read("duration").sum() / 2
    print(
        f"Flow: {view.finished} simulations in {seconds:.0f} s, {seconds / ideal:.2f} x the ideal"
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["sleeping", "flow"]:
        with tempfile.TemporaryDirectory() as scratch:
            {"sleeping": sleeping, "flow": flow}[name](Path(scratch))

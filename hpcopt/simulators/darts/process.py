"""Runs one simulation in a process of its own, the only place where open-darts is imported."""

import importlib.util
import os
import pickle
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np

from hpcopt.errors import InputError
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.darts.reservoir import SimulationHistory, SimulationInput

HISTORY_NAME, FAILURE_NAME = "history.npz", "failure.txt"
REQUIREMENT = "open-darts==2.0.0"


def darts_folder() -> Path:
    """Where open-darts is installed, or an InputError that says how to install it."""
    # An unrelated forecasting library is imported as "darts" too, but has no flash beside it.
    engine, flash = map(importlib.util.find_spec, ("darts", "dartsflash"))
    if engine is None or flash is None or engine.origin is None:
        raise InputError(
            'simulator.kind: "darts" needs the extra hpcopt[darts], which is not installed. It'
            " takes 1.2 GB, and is for Linux on x86-64 and Python 3.11 to 3.13. Run"
            f"\n  {shlex.quote(sys.executable)} -m pip install {REQUIREMENT}"
            "\nor, in a clone of hpcopt, pip install '.[darts]'"
        )
    return Path(engine.origin).parent


def environment() -> dict[str, str]:
    """For a process that imports open-darts, which needs the C++ library that it comes with."""
    libraries = filter(None, (str(darts_folder()), os.environ.get("LD_LIBRARY_PATH")))
    # Sums over several threads would round differently.
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return {**os.environ, **threads, "LD_LIBRARY_PATH": os.pathsep.join(libraries)}


def run(request: SimulationInput, workdir: Path) -> SimulationHistory:
    command = [sys.executable, "-P", "-u", "-m", __package__, str(workdir)]
    try:
        ended = subprocess.run(command, input=pickle.dumps(request), env=environment(), check=False)
    except InputError as error:
        raise SimulationFailure(str(error)) from None
    if (workdir / FAILURE_NAME).exists():
        raise SimulationFailure((workdir / FAILURE_NAME).read_text(encoding="utf-8"))
    if status := ended.returncode:
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        raise SimulationFailure(f"open-darts {how}; its log says more.")
    with np.load(workdir / HISTORY_NAME) as arrays:
        return SimulationHistory(**arrays)

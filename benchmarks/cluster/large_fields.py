"""The optimizer's own time and memory, on copies of the proxy's field side by side."""

import json
import resource
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np

import hpcopt
from benchmarks.population.methods import curve_of
from hpcopt.optimize import ask_tell
from hpcopt.optimize.state import State
from hpcopt.templates import proxy

_BUDGET = 20
_COPIES = """

def copies(case):
    from dataclasses import replace

    found = {}
    for copy in sorted({well.partition("_")[2] for well in case.controls}):
        own = {well.partition("_")[0]: well for well in case.controls if well.endswith(f"_{copy}")}
        part = replace(
            case,
            controls={name: case.controls[well] for name, well in own.items()},
            types={name: case.types[well] for name, well in own.items()},
            realization=int(copy),
        )
        found |= {f"{name}_{copy}": row for name, row in simulate(part).items() if ":" in name}
    return found
"""


def write(folder: Path, copies: int, steps: int, well_limits: bool) -> Path:
    proxy.write(folder)
    with (folder / "model.py").open("a") as file:
        file.write(_COPIES)
    text = (path := folder / "study.toml").read_text().replace(":simulate", ":copies")
    injectors, producers = (
        json.dumps([f"{kind}{n + 1}_{copy}" for copy in range(copies) for n in range(count)])
        for kind, count in (("I", 10), ("P", 20))
    )
    limits = {"FLPR": 50000 * copies, "FWPR": 7000 * copies} | (
        {"WLPR:P*": 5000} if well_limits else {}
    )
    path.write_text(
        text[: text.index("[schedule]")]
        + text[text.index("[economics]") : text.index("[objectives]")]
        + f"[schedule]\nsteps = {steps}\nstep_days = {3600 / steps}\n"
        + f"[[controls]]\nwells = {injectors}\ntype = 'gas_injection'\nbounds = [10000, 15000]\n"
        + f"[[controls]]\nwells = {producers}\ntype = 'bhp'\nbounds = [1000, 3000]\n"
        + "".join(f"[[constraints]]\nquantity = '{q}'\nmax = {v}\n" for q, v in limits.items())
    )
    return path


def of(copies: int, steps: int, well_limits: bool = False) -> Callable[[Path, Path], str]:
    def measure(decks: Path, folder: Path) -> str:
        seconds, tell = [], ask_tell.tell

        def timed(*arguments: object) -> State:
            began = time.thread_time()
            state = tell(*arguments)
            seconds.append(time.thread_time() - began)
            return state

        with mock.patch.object(ask_tell, "tell", timed):
            study = write(folder, copies, steps, well_limits)
            hpcopt.run(study, folder / "run", workers=1, max_simulations=_BUDGET)
        curve = curve_of(folder / "run")
        feasible = (n for n, v in zip(curve.simulations, curve.best, strict=True) if np.isfinite(v))
        return (
            f"feasible at {next(feasible, 'none')} simulations; {curve};"
            f" a round takes {np.mean(seconds):.1f} s on average and {max(seconds):.1f} s at most;"
            f" {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MB"
        )

    return measure

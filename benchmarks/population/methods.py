"""Each method on a problem, through the commands that users run."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.population.curves import Curve
from benchmarks.population.problems import budget, write_group_control, write_problem
from hpcopt.optimize.methods import resolve_auto
from hpcopt.runs.view import RunView
from hpcopt.study.load import load_study

# Group control is taken to keep the limits if it does so to this share.
_GROUP_TOLERANCE = 0.01


@dataclass(frozen=True)
class Setting:
    """Where a run's inputs are, and what it may use."""

    decks: Path
    workers: int
    release: Path | None = None  # a checkout of 23a135b


def hpcopt(*arguments: object, checkout: Path | None = None) -> str:
    command = [sys.executable, "-P", "-m", "hpcopt", *map(str, arguments)]
    env = os.environ | {"PYTHONPATH": str(checkout or Path(__file__).parents[2])}
    ended = subprocess.run(command, capture_output=True, text=True, check=False, env=env)
    if ended.returncode not in (0, 3):
        raise RuntimeError(f"{' '.join(command)} failed:\n{ended.stderr[-2000:]}")
    return ended.stdout


def evaluate(study: Path, controls: dict[str, list[float]], *options: str) -> dict[str, Any]:
    table = study.with_name("controls.csv")
    rows = enumerate(zip(*controls.values(), strict=True), 1)
    lines = [",".join(map(str, row)) for row in [("step", *controls), *((t, *u) for t, u in rows)]]
    table.write_text("\n".join(lines) + "\n")
    return json.loads(hpcopt("evaluate", study, "--controls", table, "--json", *options))


def curve_of(run: Path) -> Curve:
    view = RunView(run)
    stage, best = view.stages[0], view.best[0]
    feasible = best is not None and best.feasible
    answer = best.objectives[view.definition.order[0]] if feasible else None
    verified = stage.verdict is not None and stage.verdict.limits_hold
    return Curve(stage.trace.simulations.tolist(), stage.trace.best.tolist(), answer, verified)


def _filling(path: Path, slots: int, simulations: int) -> str:
    """The keys that "auto" comes to."""
    study = load_study(path)
    asked = {"perturbations": "auto", "max_simulations": simulations}
    realizations = len(study.definition.realizations.numbers)
    settings = study.optimizer.model_copy(update=asked)
    found = resolve_auto(settings, slots, realizations, study.reports_wells is True)
    keys = ("perturbations", "late_perturbations")
    return "".join(f"{key} = {getattr(found, key)}\n" for key in keys if getattr(found, key))


def optimize(
    name: str,
    setting: Setting,
    folder: Path,
    *,
    simulations: int | None = None,
    keys: str = "",
    wide_open: bool = False,
    released: bool = False,
    slots: int | None = None,
) -> Curve:
    """With `slots`, the rounds are those that `perturbations = "auto"` makes of so many workers."""
    if released and setting.release is None:
        raise SystemExit("The method `release` needs --release, a checkout of 23a135b.")
    path = write_problem(name, setting.decks, folder, wide_open)
    given = {line.partition(" ")[0] for line in keys.splitlines()}
    own = [line for line in path.read_text().splitlines() if line.partition(" ")[0] not in given]
    path.write_text("\n".join([*own, keys]))
    simulations = simulations or budget(name)
    if slots:
        path.write_text(path.read_text() + _filling(path, slots, simulations))
    options = "--workers", setting.workers, "--max-simulations", simulations
    checkout = setting.release if released else None
    hpcopt("run", path, "--out", folder / "run", "--no-report", *options, checkout=checkout)
    return curve_of(folder / "run")


def group_control(name: str, setting: Setting, folder: Path) -> Curve:
    """The best of three constant levels of injection: the least, the start's and the most."""
    path = write_group_control(name, setting.decks, folder)
    path.write_text(f"{path.read_text()}\n[cluster]\nworkers = {setting.workers}\n")
    definition = load_study(path).definition
    levels = np.unique([definition.low, definition.initial, definition.high], axis=0)
    points = [
        evaluate(path, dict(zip(definition.well_names, level.tolist(), strict=True)))
        for level in levels
    ]
    kept = [p for p in points if p["max_violation"] <= _GROUP_TOLERANCE]
    best = max((p["objectives"][definition.order[0]] for p in kept), default=None)
    return Curve([len(levels) * len(definition.realizations.numbers)], [best], best)


def _everest(name: str, setting: Setting, folder: Path) -> Curve:
    from benchmarks.population.everest import run_everest

    return run_everest(write_problem(name, setting.decks, folder), budget(name), setting.workers)


_UNVERIFIED = 'verify_step_days = "off"\n'
METHODS: dict[str, Callable[[str, Setting, Path], Curve]] = {
    "hpcopt": optimize,
    "hpcopt-15": partial(optimize, simulations=15),
    "hpcopt-wide": partial(optimize, simulations=224, slots=32),
    "release": partial(optimize, released=True),
    "group": group_control,
    "stosag": partial(optimize, keys='method = "stosag"\n'),
    "everest": _everest,
    # These two are there to find the best known values.
    "long": partial(optimize, simulations=140, keys=f"seed = 2\n{_UNVERIFIED}"),
    "long-open": partial(
        optimize, simulations=100, keys=f"seed = 3\n{_UNVERIFIED}", wide_open=True
    ),
}

"""hpcopt and the simulator's group control on a study, through the commands that users run."""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.optimizer.curves import Curve
from benchmarks.optimizer.studies import write_study
from hpcopt.runs.view import RunView
from hpcopt.study.load import load_study


def hpcopt(*arguments: object) -> str:
    command = [sys.executable, "-m", "hpcopt", *map(str, arguments)]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    if ended.returncode not in (0, 3):
        raise RuntimeError(f"{' '.join(command)} failed:\n{ended.stderr}")
    return ended.stdout


def evaluate(study: Path, controls: dict[str, list[float]], *options: str) -> dict[str, Any]:
    table = study.with_name("controls.csv")
    rows = enumerate(zip(*controls.values(), strict=True), 1)
    lines = [",".join(map(str, row)) for row in [("step", *controls), *((t, *u) for t, u in rows)]]
    table.write_text("\n".join(lines) + "\n")
    return json.loads(hpcopt("evaluate", study, "--controls", table, "--json", *options))


def on_unseen(study: Path, controls: dict[str, list[float]]) -> float:
    if not load_study(study).holdout:
        return np.nan
    return evaluate(study, controls, "--realizations", "holdout")["npv"]


def optimize(name: str, decks: Path, seed: int, workers: int, folder: Path) -> Curve:
    run, options = folder / "run", ("--workers", workers, "--no-report")
    if run.exists():
        hpcopt("resume", run, *options)
    else:
        hpcopt("run", write_study(name, decks, folder, seed), *options)
    stage = json.loads(hpcopt("status", run, "--json"))["stages"][0]
    trace, verification = RunView(run).stages[0].trace, stage["verification"]
    return Curve(
        simulations=trace.simulations.tolist(),
        best=trace.best.tolist(),
        fine=verification["npv"] if verification["holds"] else np.nan,
        unseen=on_unseen(folder / "study.toml", stage["best"]["controls"]),
    )


def group_control(name: str, decks: Path, folder: Path) -> Curve:
    """Flow shares the liquid and water limits among the producers, down to their lowest pressure.

    It is given the better of the least and the most injection. Like a run's answer, it must keep
    the limits, here to 1%; it is not held to the upper bound on pressure.
    """
    path = write_study(name, decks, folder)
    study = load_study(path)
    liquid, water = (limit.values[0] for limit in study.definition.limits)
    source = study.model.files[0]
    deck = source.read_text().replace("OPEN BHP 5* 2000", "OPEN GRUP 5* 1000")
    deck = deck.replace("TSTEP", f"GCONPROD\nFIELD LRAT 1* {water} 1* {liquid} RATE /\n/\nTSTEP")
    deck = deck.replace("'GRID.INC'", f"'{source.with_name('GRID.INC')}'")
    (folder / "GROUP.DATA").write_text(deck)
    text = re.sub(r'deck = ".*"', 'deck = "GROUP.DATA"', path.read_text())
    path.write_text(re.sub(r'\[\[controls\]\]\nwells = \["P\*"\][^\[]*\[.*\]\n', "", text))
    definition = load_study(path).definition
    points = [
        evaluate(path, dict(zip(definition.well_names, side.tolist(), strict=True)))
        for side in (definition.low, definition.high)
    ]
    kept = [point["npv"] for point in points if point["max_violation"] <= 0.01]
    return Curve([2], [max(kept, default=np.nan)])

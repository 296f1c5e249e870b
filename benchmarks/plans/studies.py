"""The studies: one realization of coarse Egg, with the prices of Everest's tutorial."""

import itertools
import json
from pathlib import Path

import numpy as np

from benchmarks.population.curves import OUT
from hpcopt.arrays import Vector
from hpcopt.runs.here import simulate_here
from hpcopt.study.load import load_study
from hpcopt.study.outputs import Outputs
from hpcopt.study.study import Study

_EGG = """\
units = "metric"
[simulator]
kind = "flow"
deck = {deck}
options = ["--linear-solver=ilu0", "--initial-time-step-in-days=30"]
[schedule]
steps = 20
step_days = 180
[economics]
oil_price = 503.2
water_production_cost = 6.3
water_injection_cost = 6.3
discount_rate = 0.08
[realizations]
folders = [{realization}]
"""
_RATES = (
    '[[controls]]\nwells = ["INJECT*"]\ntype = "water_injection"\nbounds = [0, 320]\ninitial = 80\n'
)
_TWELVE = (
    '[drilling]\nwells = ["INJECT*", "PROD*"]\ndays = 120\ncost = 5e6\nrigs = 2\noptional = ["*"]\n'
)
_SIX = "[drilling]\nwells = {}\ndays = 180\n"
DECISIONS = {
    "order": _SIX.format(["INJECT2", "INJECT4", "INJECT7", "PROD1", "PROD2", "PROD3"]),
    "selection": _TWELVE,
    "positions": '[[positions]]\nwells = ["PROD*"]\n',
    "rates": _RATES
    + f"[economics.lump_costs]\n0 = {12 * 5e6}\n",  # every well, there from the start
    "together": _TWELVE + _RATES,
}
_LOOK_UP = """\
import json, pathlib
TABLE = json.loads(pathlib.Path(__file__).with_name("table.json").read_text())
def simulate(case):
    return {"FOPR": [TABLE[" ".join(case.drilling)] / 3600]}
"""


def write_study(name: str, decks: Path, folder: Path, seed: int = 1) -> Path:
    source = decks / "egg-coarse"
    paths = source / "EGG_COARSE.DATA", source / "realizations" / "realization-0"
    text = _EGG.format(deck=json.dumps(str(paths[0])), realization=json.dumps(str(paths[1])))
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "study.toml").write_text(f"{text}{DECISIONS[name]}[optimizer]\nseed = {seed}\n")
    return folder / "study.toml"


def npvs(study: Study, plans: list[Vector]) -> list[float]:
    """One that fails is worth nothing."""
    cases = [study.case(study.definition.initial, 0, plan) for plan in plans]
    outputs, results = Outputs(study.definition), simulate_here(study, cases)
    return [
        0.0
        if isinstance(r, str)
        else float(outputs.objectives()[0] @ outputs.vector(study.with_functions(r.rates, plan)))
        for r, plan in zip(results, plans, strict=True)
    ]


def order_table(decks: Path) -> dict[str, float]:
    """The NPV of each of the 720 orders, simulated once and then kept."""
    if not (path := OUT / "plans" / "table.json").exists():
        study = load_study(write_study("order", decks, path.parent / "table"))
        orders = list(itertools.permutations(range(6)))
        values = npvs(study, [study.layout.space.rigs.opening(order) for order in orders])
        names = np.array(study.plan.drilled)
        path.write_text(
            json.dumps({" ".join(names[[*o]]): v for o, v in zip(orders, values, strict=True)})
        )
    return json.loads(path.read_text())


def write_looking_up(table: dict[str, float], folder: Path, seed: int) -> Path:
    """The study of orders, with the table for its simulator."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "table.json").write_text(json.dumps(table))
    (folder / "model.py").write_text(_LOOK_UP)
    head = 'units = "metric"\n[simulator]\nkind = "python"\nfunction = "model.py:simulate"\n'
    rest = (
        "[schedule]\nsteps = 1\nstep_days = 3600\n[economics]\noil_price ="
        f" 1\n[optimizer]\nseed = {seed}\n"
    )
    (folder / "study.toml").write_text(head + DECISIONS["order"] + rest)
    return folder / "study.toml"

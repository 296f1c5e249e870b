"""A row of cells with a three-component oil, and ways to simulate it."""

import importlib.util
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.studies import in_ci

from hpcopt.simulators import kinds
from hpcopt.simulators.base import Case, Plan
from hpcopt.simulators.controls import WellPlan
from hpcopt.simulators.darts.settings import DartsSettings

needs_darts = pytest.mark.skipif(
    importlib.util.find_spec("dartsflash") is None and not in_ci(),
    reason="open-darts is not installed: pip install '.[darts]'",
)

MODEL = """
units = "metric"
temperature = 70
wells = [
    { name = "I", role = "injector", i = 1, j = 1, diameter = 0.2 },
    { name = "P", role = "producer", i = 10, j = 1, diameter = 0.2 },
]

[grid]
cells = [10, 1, 2]
dx = 50
dy = 100
dz = 5
tops = 2000

[rock]
porosity = 0.2
permx = 200
kv_kh = 0.1
compressibility = 5e-5

[initial]
pressure = 200
datum_depth = 2000

[water]
density = 1000
viscosity = 0.5
compressibility = 4e-5

[relative_permeability]
water_oil = [[0.2, 0, 1], [0.5, 0.2, 0.3], [0.8, 0.6, 0], [1, 1, 0]]
gas_oil = [[0, 0, 1], [0.4, 0.3, 0.2], [0.8, 1, 0]]

[fluid]
interaction = [[0, 0.11, 0.04], [0.11, 0, 0.1], [0.04, 0.1, 0]]

[[fluid.components]]
name = "C10"
fraction = 0.7
critical_pressure = 21.1
critical_temperature = "617.7 K"
critical_volume = 0.6
molar_weight = 142.3
acentric_factor = 0.489

[[fluid.components]]
name = "CO2"
fraction = 0
critical_pressure = 73.8
critical_temperature = "304.1 K"
critical_volume = 0.094
molar_weight = 44.01
acentric_factor = 0.225

[[fluid.components]]
name = "C1"
fraction = 0.3
critical_pressure = 46
critical_temperature = "190.6 K"
critical_volume = 0.099
molar_weight = 16.04
acentric_factor = 0.011
"""

FLOOD = {"I": ("gas_injection", 20000), "P": ("bhp", 150)}


def open_model(folder, changes=None, realizations=({},)):
    """The model with `changes`, old text to new."""
    text = MODEL
    for old, new in (changes or {}).items():
        assert old in text, old
        text = text.replace(old, new)
    folder.mkdir(exist_ok=True)
    (folder / "model.toml").write_text(text, encoding="utf-8")
    return kinds.open_model(DartsSettings(kind="darts"), folder, realizations)


def plan_and_case(wells, days=(90, 90), units="metric", quantities=()):
    """Each well has a type, a target and perhaps a limit: one for all steps, or one for each."""

    def by_step(value):
        return tuple(np.broadcast_to(np.array(value, dtype=object), len(days)))

    given = {name: [by_step(value) for value in (*well, None)] for name, well in wells.items()}
    plans = tuple(WellPlan(name, well[0], well[2]) for name, well in given.items())
    controls = {name: np.array(well[1], dtype=float) for name, well in given.items()}
    types = {well.name: well.types for well in plans}
    case = Case(controls, types, np.array(days, dtype=float), 0, Path(), units)
    return Plan(units, tuple(days), plans, tuple(quantities)), case


def simulate(model, wells=FLOOD, *, files=None, want_map=False, **options):
    plan, case = plan_and_case(wells, **options)
    with tempfile.TemporaryDirectory() as workdir:
        case = replace(case, workdir=Path(workdir), files=files or {}, want_map=want_map)
        return model.bind(plan)(case)

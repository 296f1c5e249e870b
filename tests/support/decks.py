"""A small deck of our own, and Flow run on it directly for reference."""

import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
import resfo

from hpcopt.simulators.base import Case, Plan
from hpcopt.simulators.controls import WellPlan
from hpcopt.simulators.flow.settings import FlowSettings
from hpcopt.simulators.kinds import open_model

PUBLIC = Path(__file__).resolve().parents[3] / "shared" / "decks"

needs_flow = pytest.mark.skipif(not shutil.which("flow"), reason="no `flow` program on the PATH")
needs_wheel = pytest.mark.skipif(not importlib.util.find_spec("opm"), reason="no Flow wheel")
needs_public = pytest.mark.skipif(not PUBLIC.is_dir(), reason=f"no public decks in {PUBLIC}")

# One FIELD unit in METRIC units, from the definitions of the foot, the pound and the barrel.
FT, PSI, STB, MSCF, LB_FT3 = 0.3048, 0.06894757293168, 0.158987294928, 28.316846592, 16.01846337

WELLS = """\
WELSPECS
 'P1' 'NORTH' 5 4 1* 'OIL' /
 'P2' 'SOUTH' 5 1 1* 'OIL' /
 'I1' 'INJ' 1 1 1* 'GAS' /
/
COMPDAT
 'P1' 2* 1 2 'OPEN' 2* 0.5 /
 'P2' 2* 1 2 'OPEN' 2* 0.5 /
 'I1' 2* 1 2 'OPEN' 2* 0.5 /
/
"""
# The types and values that CONTROLS gives the wells.
TYPES = {"P1": "oil_rate", "P2": "bhp", "I1": "gas_injection"}
OWN = {"P1": 800, "P2": 2800, "I1": 2000}
CONTROLS = """\
WCONPROD
 'P1' 'OPEN' 'ORAT' 800 4* 1500 /
 'P2' 'OPEN' 'BHP' 5* 2800 /
/
WCONINJE
 'I1' 'GAS' 'OPEN' 'RATE' 2000 1* 6000 /
/
"""
PLAIN = f"{WELLS}{CONTROLS}TSTEP\n 4*30 /\n"
TOTALS = ("FOPT", "FWPT", "FGPT", "FWIT", "FGIT")
SUMMARY = "SUMMARY\n" + "\n".join(TOTALS) + "\n"
PERM = "PERMX\n 20*100 20*40 /\n"


def deck_text(schedule=PLAIN, *, summary=SUMMARY, runspec="UNIFOUT\n", perm=PERM, metric=False):
    """Live oil, gas and water in 5 x 4 x 2 cells. The schedule is not converted to `metric`."""
    ft, psi, rho = (FT, PSI, LB_FT3) if metric else (1, 1, 1)
    rs = MSCF / STB if metric else 1
    return f"""\
RUNSPEC
DIMENS
 5 4 2 /
OIL
WATER
GAS
DISGAS
{"METRIC" if metric else "FIELD"}
START
 1 'JAN' 2030 /
TABDIMS
/
EQLDIMS
/
WELLDIMS
 6 4 5 6 6* 4 4 /
{runspec}GRID
DX
 40*{400 * ft} /
DY
 40*{500 * ft} /
DZ
 40*{25 * ft} /
TOPS
 20*{6000 * ft} /
PORO
 40*0.2 /
{perm}COPY
 PERMX PERMY /
 PERMX PERMZ /
/
PROPS
PVTO
 {0.1 * rs} {200 * psi} 1.05 1.5 /
 {0.5 * rs} {2000 * psi} 1.2 0.9 /
 {1.2 * rs} {5000 * psi} 1.45 0.6
   {8000 * psi} 1.41 0.7 /
/
PVDG
 {200 * psi} {14 / rs} 0.013
 {2000 * psi} {1.3 / rs} 0.02
 {5000 * psi} {0.6 / rs} 0.035
 {8000 * psi} {0.5 / rs} 0.045 /
PVTW
 {3000 * psi} 1.02 {3e-6 / psi} 0.5 0 /
ROCK
 {3000 * psi} {4e-6 / psi} /
DENSITY
 {52 * rho} {63 * rho} {0.116 * rho} /
SWOF
 0.2 0 1 0
 0.5 0.1 0.25 0
 0.8 0.5 0 0
 1 1 0 0 /
SGOF
 0 0 1 0
 0.3 0.15 0.25 0
 0.6 0.6 0 0
 0.8 0.9 0 0 /
SOLUTION
EQUIL
 {6000 * ft} {3000 * psi} {6045 * ft} 0 {5000 * ft} 0 1 0 -5 /
RSVD
 {5000 * ft} {0.5 * rs}
 {7000 * ft} {0.5 * rs} /
{summary}SCHEDULE
{schedule}END
"""


def without_oil(text, runspec=""):
    """The deck as one of dry gas and water."""
    text = text.replace("OIL\nWATER\nGAS\nDISGAS\n", f"WATER\nGAS\n{runspec}")
    tables = "SWFN\n 0.2 0 0\n 1 1 0 /\nSGFN\n 0 0 0\n 0.8 0.9 0 /\n"
    text = re.sub(r"SWOF.*(?=SOLUTION)", tables, text, flags=re.DOTALL)
    text = re.sub(r"PVTO.*(?=PVDG)|RSVD.*?/\n", "", text, flags=re.DOTALL)
    return text.replace(" 6045 0 5000 0 1 0 -5 /", " 6045 0 /").replace("'OIL' /", "'GAS' /")


def write_deck(folder, schedule=PLAIN, **changes):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "MODEL.DATA").write_text(deck_text(schedule, **changes))
    return folder / "MODEL.DATA"


def open_deck(deck, realizations=(), **settings):
    return open_model(
        FlowSettings(kind="flow", deck=deck.name, **settings), deck.parent, realizations
    )


def make_plan(wells, days=(60, 60), quantities=TOTALS, limit=None, units="field", **others):
    """`wells` maps a name to its control type, or to one type for each step."""
    plans = tuple(
        WellPlan(
            name, (types,) * len(days) if isinstance(types, str) else types, (limit,) * len(days)
        )
        for name, types in wells.items()
    )
    return Plan(units, tuple(map(float, days)), plans, tuple(quantities), **others)


def make_case(plan, controls, folder, realization=0, **others):
    """`controls` maps a name to one value, or to one for each step."""
    steps = len(plan.step_days)
    return Case(
        {name: np.broadcast_to(np.array(v, float), steps) for name, v in controls.items()},
        {well.name: well.types for well in plan.wells},
        np.array(plan.step_days),
        realization,
        Path(tempfile.mkdtemp(dir=folder)),
        plan.units,
        **others,
    )


def simulate(model, plan, controls, folder, **others):
    return model.bind(plan)(make_case(plan, controls, folder, **others)).rates


def written(model, plan, controls, folder, **others):
    """The deck that a simulation would run."""
    case = make_case(plan, controls, folder, **others)
    return model.bind(plan).write(case).read_text("latin-1")


def run_flow(deck, *options):
    """Flow's own vectors at its own time steps, read without any of hpcopt."""
    env = os.environ | {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1"}
    done = subprocess.run(["flow", deck, *options], env=env, capture_output=True, check=False)
    assert done.returncode == 0, (done.stdout[-2000:] + done.stderr).decode(errors="replace")
    root = deck.with_name(deck.name.upper())
    spec = {name.strip(): values for name, values in resfo.read(root.with_suffix(".SMSPEC"))}
    rows = [row for name, row in resfo.read(root.with_suffix(".UNSMRY")) if name == "PARAMS  "]
    names = [
        keyword.decode().strip() + (f":{owner.decode('latin-1').strip()}" * (keyword[:1] in b"WG"))
        for keyword, owner in zip(spec["KEYWORDS"], spec["WGNAMES"], strict=True)
    ]
    return dict(zip(names, np.array(rows, float).T, strict=True))


def assert_same_volumes(rates, direct, rel=2e-3):
    for name in TOTALS:
        assert rates[name][-1] == pytest.approx(direct[name][-1], rel=rel, abs=1e-2), name

"""The half dome as an Eclipse deck, in which CO2 is the gas and dissolves in the oil."""

from collections.abc import Iterable

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.templates import half_dome
from hpcopt.templates.half_dome import Dome

BHP_LIMIT = 8000  # psia
WATER_CONTACT = 5400  # ft
INITIAL_PRESSURE = 3300  # psia, at the contact
PRODUCER_SKIN = 3  # so that the dry wells at the crest cannot fill the liquid limit alone

_DECK = """\
-- A CO2 flood of a made-up half dome, written by `hpcopt init`.
-- The gas phase is CO2, which dissolves in the oil, swells it and thins it. The tables are
-- plausible, not measured. Flow runs this deck as it is, at the midpoint of the study's bounds.

RUNSPEC
TITLE
 CO2 flood of a half dome
DIMENS
 {nx} {ny} {nz} /
OIL
WATER
GAS
DISGAS
FIELD
START
 1 JAN 2025 /
TABDIMS
 1 1 30 30 1 30 /
EQLDIMS
/
WELLDIMS
 {wells} {nz} 1 {wells} /
UNIFOUT

GRID
INCLUDE
 'GRID.INC' /
COPY
 PERMX PERMY /
 PERMX PERMZ /
/
MULTIPLY
 PERMZ {vertical_ratio} /
/

PROPS
-- Rs (Mscf/stb), pressure (psia), Bo (rb/stb), viscosity (cP)
PVTO
{oil}
/
-- Pressure, Bg (rb/Mscf), viscosity
PVDG
{gas} /
PVTW
 3500 1.02 3E-6 0.45 0 /
DENSITY
 53 63 0.116 /
ROCK
 3500 4E-6 /
-- Sw, krw, krow, Pcow
SWOF
{water_oil} /
-- Sg, krg, krog, Pcog
SGOF
{gas_oil} /

SOLUTION
-- Dead oil over water, with no gas cap
EQUIL
 {contact} {pressure} {contact} 0 1000 0 1 0 -5 /
RSVD
 1000 0
 9000 0 /

SUMMARY
FOPT
FWPT
FGPT
FGIT
FOPR
FWPR
FLPR
FGPR
FGIR
FPR
WBHP
/

SCHEDULE
WELSPECS
{heads}
/
COMPDAT
{completions}
/
WCONINJE
{injectors}
/
WCONPROD
{producers}
/
TSTEP
 20*180 /
END
"""

# Pressure, formation volume factor and viscosity of CO2, roughly as at 160 F.
_CO2 = (
    (14.7, 212, 0.017),
    (500, 5.5, 0.018),
    (1000, 2.4, 0.020),
    (1500, 1.32, 0.025),
    (2000, 0.84, 0.034),
    (2500, 0.64, 0.045),
    (3000, 0.55, 0.054),
    (4000, 0.47, 0.068),
    (6000, 0.40, 0.088),
    (10000, 0.35, 0.115),
)


def _rows(rows: Iterable[Iterable[float]]) -> str:
    return "\n".join("".join(f" {value:10.5g}" for value in row) for row in rows)


def _oil_table() -> str:
    """Oil saturated with CO2 at each pressure, then compressed by another 5,000 psi."""
    records = []
    for pressure in (14.7, 500, 1000, 2000, 3000, 4000, 6000, 10000):
        dissolved = 1.6 * (pressure - 14.7) / (pressure + 4500)
        factor, viscosity = 1.05 + 0.4 * dissolved, 1.8 / (1 + 2.6 * dissolved)
        saturated = _rows([(dissolved, pressure, factor, viscosity)])
        compressed = _rows([(pressure + 5000, 0.955 * factor, 1.3 * viscosity)])
        records.append(f"{saturated}\n{'':11}{compressed} /")
    return "\n".join(records)


def _capillary(share: float) -> float:
    """In psi. The transition zone is tall, so that every producer makes some water."""
    return 16 * (0.3 / max(share, 0.2)) ** 8 + 50 * max(0.2 - share, 0)


def _saturation_tables() -> dict[str, str]:
    """Corey curves, with connate water of 0.2 and residual oil of 0.2 to water and 0.1 to CO2."""
    shares = np.linspace(0, 1, 16)
    water = [(0.2 + 0.6 * s, 0.5 * s**3, (1 - s) ** 2, _capillary(s)) for s in shares]
    gas = [(0.7 * s, 0.7 * s**2, (1 - s) ** 3, 0.0) for s in shares]
    return {
        "water_oil": _rows([*water, (1, 1, 0, 0)]),
        "gas_oil": _rows([*gas, (0.8, 0.9, 0, 0)]),
    }


def _keyword(name: str, values: Matrix, form: str) -> str:
    items = [format(value, form) for value in values.ravel().tolist()]
    lines = (" ".join(items[first : first + 12]) for first in range(0, len(items), 12))
    return f"{name}\n" + "\n".join(lines) + " /\n"


def _grid(dome: Dome) -> str:
    x, y = np.meshgrid(dome.x, dome.y)
    pillars = np.stack([x, y, dome.surfaces[0], x, y, dome.surfaces[-1]], axis=-1)
    corners = dome.surfaces
    for axis in range(3):  # every corner but the outermost belongs to two cells
        corners = np.repeat(corners, 2, axis).take(range(1, 2 * corners.shape[axis] - 1), axis)
    return "\n".join(
        [
            _keyword("COORD", pillars, ".1f"),
            _keyword("ZCORN", corners, ".1f"),
            _keyword("PORO", dome.porosity, ".4f"),
            _keyword("PERMX", dome.permeability, ".1f"),
        ]
    )


def _well_records(dome: Dome) -> dict[str, str]:
    layers, diameter = len(dome.depth), half_dome.WELL_DIAMETER
    records: dict[str, list[str]] = {
        "heads": [],
        "completions": [],
        "injectors": [],
        "producers": [],
    }
    for well in dome.wells:
        name, phase = f" {well.name:3}", "GAS" if well.injector else "OIL"
        skin = 0 if well.injector else PRODUCER_SKIN
        records["heads"].append(f"{name} DOME {well.i + 1} {well.j + 1} 1* {phase} /")
        records["completions"].append(f"{name} 2* 1 {layers} OPEN 2* {diameter} 1* {skin} /")
        if well.injector:
            records["injectors"].append(f"{name} GAS OPEN RATE 12500 1* {BHP_LIMIT} /")
        else:
            records["producers"].append(f"{name} OPEN BHP 5* 2000 /")
    return {key: "\n".join(lines) for key, lines in records.items()}


def deck_files(dome: Dome) -> dict[str, str]:
    """The text of each of the deck's files, by name."""
    nz, ny, nx = dome.depth.shape
    deck = _DECK.format(
        nx=nx,
        ny=ny,
        nz=nz,
        wells=len(dome.wells),
        vertical_ratio=half_dome.VERTICAL_RATIO,
        contact=WATER_CONTACT,
        pressure=INITIAL_PRESSURE,
        oil=_oil_table(),
        gas=_rows(_CO2),
        **_saturation_tables(),
        **_well_records(dome),
    )
    return {"MODEL.DATA": deck, "GRID.INC": _grid(dome)}

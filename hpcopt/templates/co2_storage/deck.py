"""A made-up saline aquifer that rises towards a lease boundary, as a gas-water deck."""

import numpy as np

from hpcopt.arrays import Matrix

CELLS = (18, 10, 2)
LENGTH, WIDTH, THICKNESS = 9000.0, 5000.0, 60.0  # m
# The share of the length that lies inside the lease, from the deep end.
LEASED = 13 / 18
# Each well's place, as shares of the length and the width.
INJECTORS = {"I1": (0.14, 0.25), "I2": (0.3, 0.75), "I3": (0.47, 0.25), "I4": (0.58, 0.75)}
RELIEF = (0.03, 0.95)
# Where a fault weakens the caprock, in the same terms.
FAULT = (0.3, 0.45)

_DECK = """\
-- A made-up saline aquifer for CO2 storage. It rises to the east, where the lease ends.
RUNSPEC
DIMENS
 {nx} {ny} {nz} /
WATER
GAS
CO2STORE
METRIC
START
 1 JAN 2030 /
TABDIMS
 1 1 20 20 2 /
EQLDIMS
/
WELLDIMS
 5 {nz} 2 5 /
UNIFOUT

GRID
DX
 {cells}*{dx:g} /
DY
 {cells}*{dy:g} /
DZ
 {cells}*{dz:g} /
TOPS
{tops}
PORO
 {cells}*0.2 /
PERMX
{permeability}
COPY
 PERMX PERMY /
 PERMX PERMZ /
/
MULTIPLY
 PERMZ 0.1 /
/

EDIT
-- The aquifer goes on to the east.
MULTIPLY
 PORV {beyond} {nx} {nx} 1 {ny} 1 {nz} /
/

PROPS
ROCK
 180 5E-5 /
SGWFN
{saturations}
RTEMP
 60 /

REGIONS
-- Region 1 is the lease, and region 2 lies beyond it.
EQUALS
 FIPNUM 1 /
 FIPNUM 2 {outside} {nx} 1 {ny} 1 {nz} /
/

SOLUTION
EQUIL
 1800 180 500 0 /

SUMMARY
FGIT
FWPT
FPR

SCHEDULE
WELSPECS
{heads}
/
COMPDAT
 'I*' 2* {lower} {nz} OPEN 2* 0.2 /
 R1 2* {lower} {nz} OPEN 2* 0.2 /
/
WCONINJE
 'I*' GAS OPEN RATE 400000 1* 320 /
/
WCONPROD
 R1 OPEN WRAT 1* 1000 3* 120 /
/
TSTEP
 10*730 /
END
"""


def cell_at(place: tuple[float, float], refine: int) -> tuple[int, int]:
    """I and J, from 1."""
    i, j = (int(share * count * refine) + 1 for share, count in zip(place, CELLS, strict=False))
    return i, j


def _numbers(values: Matrix) -> str:
    texts = [f"{value:.5g}" for value in values.ravel()]
    rows = (" " + " ".join(texts[first : first + 12]) for first in range(0, len(texts), 12))
    return "\n".join(rows) + " /"


def deck_text(refine: int) -> str:
    nx, ny, nz = (count * refine for count in CELLS)
    y, x = np.meshgrid((np.arange(ny) + 0.5) / ny, (np.arange(nx) + 0.5) / nx, indexing="ij")
    # A channel of good rock runs up the dip, past the last injector.
    channel = np.exp(-(((y - 0.55 - 0.25 * x) / 0.15) ** 2))
    permeability = 70 * np.exp(1.1 * channel + 0.5 * x + 0.25 * np.sin(9 * x) * np.cos(7 * y))
    gas = np.array([0, 0.05, *np.linspace(0.1, 0.8, 8)])  # the first 5% is trapped
    mobile = np.maximum(gas - 0.05, 0) / 0.75
    saturations = np.column_stack([gas, 0.7 * mobile**2, (1 - gas / 0.8) ** 3, 0 * gas])
    heads = [(name, "SITE", place, "GAS") for name, place in INJECTORS.items()]
    return _DECK.format(
        nx=nx,
        ny=ny,
        nz=nz,
        cells=nx * ny * nz,
        dx=LENGTH / nx,
        dy=WIDTH / ny,
        dz=THICKNESS / nz,
        tops=_numbers(1900 - 260 * x + 30 * (2 * y - 1) ** 2),
        permeability=_numbers(np.tile(permeability, (nz, 1))),
        beyond=150 * refine,
        saturations="\n".join(" " + " ".join(f"{v:.4g}" for v in row) for row in saturations)
        + " /",
        outside=round(LEASED * nx) + 1,
        lower=nz // 2 + 1,
        heads="\n".join(
            " {} {} {} {} 1* {} /".format(name, group, *cell_at(place, refine), phase)
            for name, group, place, phase in (*heads, ("R1", "RELIEF", RELIEF, "WATER"))
        ),
    )

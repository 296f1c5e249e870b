"""A dipping, heterogeneous black-oil reservoir of 507 cells, with wells at random places."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

SIDE, LAYERS = 13, 3


@dataclass(frozen=True)
class Reservoir:
    """In metric units. Its top is at 2,000 m, and it dips along x."""

    bubble_point: float
    dip: float  # metres for each cell
    gas_contact: float
    water_contact: float


def _table(rows: Iterable[Iterable[float]]) -> str:
    return "\n".join(" ".join(f"{x:.6g}" for x in row) for row in rows) + " /"


def permeability(random: np.random.Generator) -> str:
    noise = gaussian_filter(random.normal(size=(LAYERS, SIDE, SIDE)), (0.4, 1.3, 1.3))
    values = 120 * np.exp(1.1 * noise / noise.std())
    return f"PERMX\n{_table(values.reshape(-1, SIDE).round(1) + 1)}\n"


def _properties() -> str:
    s = np.linspace(0, 1, 11)
    oil = "\n".join(
        f"{0.5 * p} {p} {1.04 + 0.0013 * p:.4f} {2.5 / (1 + p / 130):.4f}\n"
        f" {p + 300} {(1.04 + 0.0013 * p) * 0.965:.4f} {3.2 / (1 + p / 130):.4f} /"
        for p in (10, 40, 80, 130, 190, 250, 330, 450)
    )
    pressures = (10, 25, 50, 80, 130, 190, 250, 330, 450, 700)
    gas = [(p, 1.12 / p + 1e-6 * p, 0.013 + 5e-5 * p) for p in pressures]
    with_water = zip(0.2 + 0.6 * s, 0.5 * s**2.5, (1 - s) ** 2, 0 * s, strict=True)
    with_gas = zip(0.03 + 0.62 * s, 0.8 * s**2, 0.9 * (1 - s) ** 2.5, 0 * s, strict=True)
    return (
        f"PVTO\n{oil}\n/\nPVDG\n{_table(gas)}\n"
        "PVTW\n250 1.02 4.5e-5 0.45 0 /\nROCK\n250 5e-5 /\nDENSITY\n840 1020 0.85 /\n"
        f"SWOF\n{_table([*with_water, (1, 1, 0, 0)])}\n"
        f"SGOF\n{_table([(0, 0, 1, 0), *with_gas, (0.8, 0.9, 0, 0)])}\n"
    )


def head(reservoir: Reservoir) -> str:
    """The deck up to its SCHEDULE keyword. It includes PERM.INC."""
    cells, rs = SIDE * SIDE * LAYERS, 0.5 * reservoir.bubble_point
    tops = np.tile(2000 + reservoir.dip * np.arange(SIDE), (SIDE, 1))
    gas, water = reservoir.gas_contact, reservoir.water_contact
    return (
        f"RUNSPEC\nDIMENS\n{SIDE} {SIDE} {LAYERS} /\nOIL\nWATER\nGAS\nDISGAS\nMETRIC\nUNIFOUT\n"
        f"START\n1 JAN 2027 /\nTABDIMS\n/\nEQLDIMS\n/\nWELLDIMS\n30 {LAYERS} 4 30 /\n"
        f"GRID\nDX\n{cells}*140 /\nDY\n{cells}*140 /\nDZ\n{cells}*9 /\nTOPS\n{_table(tops)}\n"
        "INCLUDE\nPERM.INC /\nCOPY\nPERMX PERMY /\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 0.1 /\n/\n"
        f"PORO\n{cells}*0.2 /\nPROPS\n{_properties()}"
        f"SOLUTION\nEQUIL\n{max(gas, 2000)} 250 {water} 0 {gas} 0 1 0 0 /\n"
        f"RSVD\n1500 {rs}\n2500 {rs} /\nSUMMARY\nFOPT\nFGPT\nFWPT\nFPR\nSCHEDULE\n"
    )


def wells(
    wanted: Sequence[tuple[str, str, str, tuple[int, int]]], random: np.random.Generator
) -> str:
    """Each of (name, group, phase, its range of columns), two cells or more from the others."""
    places: list[tuple[int, int]] = []
    specs, connections = [], []
    for name, group, phase, columns in wanted:
        while True:
            i, j = random.integers(*columns), random.integers(1, SIDE + 1)
            if all(max(abs(i - a), abs(j - b)) > 1 for a, b in places):
                break
        places.append((i, j))
        specs.append(f"{name} {group} {i} {j} 1* {phase} /\n")
        connections.append(f"{name} 2* 1 {LAYERS} OPEN 2* 0.2 1* 3 /\n")
    return f"WELSPECS\n{''.join(specs)}/\nCOMPDAT\n{''.join(connections)}/\n"

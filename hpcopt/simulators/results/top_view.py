"""The reservoir from above, out of a run's grid, initial and restart files."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.arrays import Mask, Matrix
from hpcopt.simulators.base import SimulationFailure, TopView
from hpcopt.simulators.results.summary import output_files, records
from hpcopt.units import Dimension, Units

# For each stream that may be CO2: what is shown, and its names in restart files.
_SHOWN = {
    "gas": ("Free CO2 saturation", ("SGAS",)),
    "solvent": ("CO2 (solvent) saturation", ("SSOLVENT", "SSOL")),
    "none": ("Water saturation", ("SWAT",)),
}


def _arrays(root: Path, ending: str, names: tuple[str, ...]) -> dict[str, Any]:
    """The main grid's arrays of those names, as of the last report step."""
    if not (files := output_files(root, ending)):
        raise SimulationFailure(f"the simulator wrote no {root.name}.{ending}.")
    found, in_main_grid = {}, True
    for name, values in records(files[0]):
        if name in ("SEQNUM", "LGR"):
            in_main_grid = name == "SEQNUM"
        elif name in names and in_main_grid:
            found[name] = values
    return found


def _corners(grid: dict[str, Any], nx: int, ny: int) -> tuple[Matrix, Matrix]:
    """Where each pillar meets the top of the grid."""
    pillars = np.asarray(grid["COORD"], float)[: 6 * (nx + 1) * (ny + 1)].reshape(ny + 1, nx + 1, 6)
    tops = np.asarray(grid["ZCORN"][: 4 * nx * ny], float).reshape(2 * ny, 2 * nx)
    depth = tops[np.ix_([*range(0, 2 * ny, 2), -1], [*range(0, 2 * nx, 2), -1])]
    above, below = pillars[..., :3], pillars[..., 3:]
    height = below[..., 2] - above[..., 2]
    share = np.clip((depth - above[..., 2]) / np.where(height == 0, np.inf, height), 0, 1)
    points = above + share[..., None] * (below - above)
    return points[..., 0], points[..., 1]


@dataclass(frozen=True)
class Grid:
    """In the deck's units."""

    x: Matrix  # of the corners on top, (ny + 1, nx + 1)
    y: Matrix
    active: Mask  # (nz, ny, nx)
    pores: Matrix  # likewise


def read_grid(root: Path) -> Grid:
    grid = _arrays(root, "EGRID", ("GRIDHEAD", "COORD", "ZCORN", "ACTNUM"))
    nx, ny, _ = map(int, grid["GRIDHEAD"][1:4])
    volumes = np.asarray(_arrays(root, "INIT", ("PORV",))["PORV"], float).reshape(-1, ny, nx)
    active = np.reshape(grid["ACTNUM"] > 0, (-1, ny, nx)) if "ACTNUM" in grid else volumes > 0
    if active.shape != volumes.shape:
        raise SimulationFailure(f"{root.name}.INIT is not of the grid in {root.name}.EGRID.")
    return Grid(*_corners(grid, nx, ny), active, np.where(active, volumes, 0.0))


def read_top_view(
    root: Path, co2: str, columns: Mapping[str, tuple[int, int]], system: Units, units: Units
) -> TopView:
    """`columns` are the wells' I and J. The files are in `system`, and the view in `units`."""
    (label, names), grid = _SHOWN[co2], read_grid(root)
    saturation = next(iter(_arrays(root, "UNRST", names).values()), ())
    if len(saturation) != grid.active.sum():
        raise SimulationFailure(f"the restart file has no {names[0]} for the grid's active cells.")
    filled, pores = np.zeros(grid.pores.shape), grid.pores.sum(axis=0)
    filled[grid.active] = saturation * grid.pores[grid.active]
    values, (ny, nx) = filled.sum(axis=0) / np.where(pores > 0, pores, np.nan), pores.shape
    x, y = (axis * Dimension.LENGTH.factor(system, units) for axis in (grid.x, grid.y))
    wells = {
        name: (
            float(x[j - 1 : j + 1, i - 1 : i + 1].mean()),
            float(y[j - 1 : j + 1, i - 1 : i + 1].mean()),
        )
        for name, (i, j) in columns.items()
        if 1 <= i <= nx and 1 <= j <= ny
    }
    return TopView(x, y, values, label, Dimension.LENGTH.label(units), wells)

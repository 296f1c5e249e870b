"""A made-up half dome in the manner of Brugge: its shape, rock and wells, in field units.

The crest lies against a sealing fault at y = 0. Producers stand on three rings round the crest, and
injectors on a ring below them. Shape and rock are functions of position, so a finer
grid is the same field.
"""

import math
import random
from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Matrix

LENGTH, WIDTH, THICKNESS = 33000.0, 11000.0, 80.0  # ft
CELLS = (30, 10, 2)
CREST_DEPTH, RELIEF = 5000.0, 500.0  # ft; the top drops by RELIEF from the crest to radius 1
INITIAL_PRESSURE = 3500.0  # psia, at the water contact
POROSITY, PERMEABILITY = 0.19, 115.0  # the medians; mD
VERTICAL_RATIO = 0.1  # of vertical to horizontal permeability
WELL_DIAMETER = 0.5  # ft

# Rings of (radius, wells), where the radius is 1 on the ellipse that touches the grid's sides.
_PRODUCERS = ((0.22, 4), (0.43, 7), (0.63, 9))
_INJECTORS = ((0.82, 10),)
_WAVES = 24


@dataclass(frozen=True)
class Well:
    """A vertical well, open in every layer of column (i, j), counted from 0."""

    name: str
    i: int
    j: int
    injector: bool


@dataclass(frozen=True)
class Dome:
    """Cell arrays are (nz, ny, nx), so that `ravel` gives Eclipse's order."""

    x: Matrix  # (nx + 1,) cell edges
    y: Matrix  # (ny + 1,)
    surfaces: Matrix  # (nz + 1, ny + 1, nx + 1) the depths of the cells' corners
    depth: Matrix  # of the cells' centres
    porosity: Matrix
    permeability: Matrix  # horizontal
    wells: tuple[Well, ...]  # I1 to I10, then P1 to P20


def _top(x: Matrix, y: Matrix) -> Matrix:
    return CREST_DEPTH + RELIEF * ((2 * x / LENGTH - 1) ** 2 + (y / WIDTH) ** 2)


def _rock_quality(x: Matrix, y: Matrix, z: Matrix, seed: int) -> Matrix:
    """A smooth random field of about unit variance, in streaks that run up the flank."""
    draw = random.Random(seed).random  # the one generator whose stream is promised to stay
    total = np.zeros(np.broadcast_shapes(x.shape, y.shape, z.shape))
    for _ in range(_WAVES):
        waves = (2 * draw() - 1) * x / 5000 + (2 * draw() - 1) * y / 9000 + draw() * z / 400
        total += np.cos(2 * math.pi * (waves + draw()))
    return total * math.sqrt(2 / _WAVES)


def _wells(
    prefix: str, rings: tuple[tuple[float, int], ...], cells: tuple[int, int, int], refine: int
) -> list[Well]:
    columns = [
        (cells[0] / 2 * (1 - radius * math.cos(angle)), cells[1] * radius * math.sin(angle))
        for radius, count in rings
        for angle in (math.pi * (n + 0.5) / count for n in range(count))
    ]
    middles = [[int(c + 1e-6) * refine + refine // 2 for c in column] for column in columns]
    return [Well(f"{prefix}{n + 1}", i, j, prefix == "I") for n, (i, j) in enumerate(middles)]


def half_dome(
    refine: int = 1,
    seed: int = 1,
    cells: tuple[int, int, int] = CELLS,
    thickness: float = THICKNESS,
) -> Dome:
    """The dome with each of its `cells` cut `refine` times along every axis."""
    x, y, z = (
        np.linspace(0, size, count * refine + 1)
        for size, count in zip((LENGTH, WIDTH, thickness), cells, strict=True)
    )
    mid_x, mid_y, mid_z = ((edges[1:] + edges[:-1]) / 2 for edges in (x, y, z))
    quality = _rock_quality(mid_x, mid_y[:, None], mid_z[:, None, None], seed)
    return Dome(
        x=x,
        y=y,
        surfaces=_top(x, y[:, None]) + z[:, None, None],
        depth=_top(mid_x, mid_y[:, None]) + mid_z[:, None, None],
        porosity=POROSITY * np.exp(0.08 * quality),
        permeability=PERMEABILITY * np.exp(0.5 * quality),
        wells=(*_wells("I", _INJECTORS, cells, refine), *_wells("P", _PRODUCERS, cells, refine)),
    )

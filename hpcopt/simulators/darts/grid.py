"""A block-centred grid, as Eclipse's DX, DY, DZ and TOPS make one, and the wells through it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.errors import ErrorList, InputError
from hpcopt.simulators.darts import description
from hpcopt.simulators.darts.data_files import read_numbers
from hpcopt.simulators.darts.reservoir import Mesh, Well
from hpcopt.units import Dimension, Units, amount

# m3 a day through a metre of rock of 1 mD, under 1 bar, at 1 cP.
_DARCY = 9.869233e-16 * 1e5 / 1e-3 * 86400


@dataclass(frozen=True)
class Grid:
    """In metres and mD. Cell arrays are (nz, ny, nx), and triples run in the same order."""

    sizes: tuple[Matrix, Matrix, Matrix]
    permeability: tuple[Matrix, Matrix, Matrix]
    depth: Matrix
    porosity: Matrix

    @property
    def active(self) -> Mask:
        return self.porosity > 0

    @property
    def pore_volume(self) -> Matrix:
        return self.porosity * self.sizes[0] * self.sizes[1] * self.sizes[2]

    def _numbers(self) -> Indices:
        """Each cell's place among the active ones, or -1."""
        return np.where(self.active, self.active.cumsum().reshape(self.active.shape) - 1, -1)

    def _connections(self, axis: int) -> tuple[Indices, Vector]:
        def sides(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return np.delete(values, -1, axis).ravel(), np.delete(values, 0, axis).ravel()

        area = math.prod(size for other, size in enumerate(self.sizes) if other != axis)
        near, far = sides(2 * _DARCY * self.permeability[axis] * area / self.sizes[axis])
        pairs = np.column_stack(sides(self._numbers()))
        open_ = (pairs >= 0).all(axis=1) & (near > 0) & (far > 0)
        return pairs[open_], 1 / (1 / near[open_] + 1 / far[open_])

    def mesh(self) -> Mesh:
        pairs, transmissibility = map(
            np.concatenate, zip(*map(self._connections, range(3)), strict=True)
        )
        if not len(pairs):
            raise InputError("rock: no two neighbouring cells have porosity and permeability.")
        volume, depth, thickness = (
            a[self.active] for a in (self.pore_volume, self.depth, self.sizes[0])
        )
        return Mesh(volume, depth, thickness, pairs, transmissibility)

    def well(self, well: description.Well, units: Units) -> Well:
        """A vertical well, with Peaceman's index in each layer that can flow."""
        nz, ny, nx = self.depth.shape
        layers = sorted(set(well.layers or range(1, nz + 1)))
        if well.i > nx or well.j > ny or layers[-1] > nz:
            raise InputError(
                f"cell ({well.i}, {well.j}, {layers[-1]}) is outside the {nx} x {ny} x {nz} grid."
            )
        column = (np.array(layers) - 1, well.j - 1, well.i - 1)
        cells = self._numbers()[column]
        values = np.array([each[column] for each in (*self.sizes, *self.permeability[1:])])
        open_ = (cells >= 0) & (values > 0).all(axis=0)
        if not open_.any():
            raise InputError("none of its cells has both porosity and permeability.")
        dz, dy, dx, ky, kx = values[:, open_]
        radius = 0.28 * np.sqrt(ky * dx**2 + kx * dy**2) / (np.sqrt(kx) + np.sqrt(ky))
        metres = Dimension.LENGTH.factor(units, "metric")
        diameter = amount(well.diameter, Dimension.LENGTH, units) * metres
        if diameter <= 0:
            raise InputError("its diameter should be greater than 0.")
        if ((resistance := np.log(2 * radius / diameter) + well.skin) <= 0).any():
            raise InputError("its diameter is too large, or its skin too negative, for its cells.")
        indices = 2 * np.pi * _DARCY * np.sqrt(kx * ky) * dz / resistance
        return Well(well.name, well.role == "injector", cells[open_], indices)


def _spread(
    given: str | list[float], key: str, shape: list[int], files: Mapping[str, Path]
) -> Matrix:
    """A file has all of a key's values. A list may instead have one, or one for each layer."""
    nz, ny, nx = shape
    full = {"dx": (1, 1, nx), "dy": (1, ny, 1), "tops": (1, ny, nx)}.get(key, (nz, ny, nx))
    forms = {math.prod(form): form for form in ((1, 1, 1), (full[0], 1, 1), full)}
    from_file = isinstance(given, str)
    values = (
        read_numbers(files[given], math.prod(full)) if isinstance(given, str) else np.array(given)
    )
    if len(values) not in forms:
        raise InputError(f"has {len(values):,} numbers, but needs {' or '.join(map(str, forms))}.")
    allowed, expected = {
        "tops": (np.isfinite(values), "finite"),
        "porosity": ((values >= 0) & (values <= 1), "from 0 to 1"),
        **dict.fromkeys(("dx", "dy", "dz"), (values > 0, "greater than 0")),
    }.get(key, (values >= 0, "0 or more"))
    if not allowed.all():
        at = int(allowed.argmin())
        place = f" of {files[str(given)]}" if from_file else ""
        raise InputError(f"should be {expected}, but number {at + 1:,}{place} is {values[at]:g}.")
    return np.broadcast_to(values.reshape(forms[len(values)]), shape)


def read_grid(model: description.Description, files: Mapping[str, Path]) -> Grid:
    problems, rock, shape = ErrorList(), model.rock, model.grid.cells[::-1]
    found = {}
    for name, table in (("grid", model.grid), ("rock", rock)):
        for key, given in table:
            if key != "cells" and isinstance(given, str | list):
                with problems.at(f"{name}.{key}"):
                    found[key] = _spread(given, key, shape, files)
    if rock.permz is not None and rock.kv_kh is not None:
        problems.add("rock", "give permz or kv_kh, not both.")
    if rock.permz is None and rock.kv_kh is None and shape[0] > 1:
        problems.add("rock.permz", "is missing. Give it, or its ratio to permx as kv_kh.")
    problems.raise_any()
    metres = Dimension.LENGTH.factor(model.units, "metric")
    dz, dy, dx, tops = (found[key] * metres for key in ("dz", "dy", "dx", "tops"))
    kx = found["permx"]
    return Grid(
        sizes=(dz, dy, dx),
        permeability=(found.get("permz", kx * (rock.kv_kh or 0)), found.get("permy", kx), kx),
        depth=tops + dz.cumsum(axis=0) - dz / 2,
        porosity=found["porosity"],
    )

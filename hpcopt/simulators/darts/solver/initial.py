"""The hydrostatic start: oil of one composition and connate water, over a water zone."""

from collections.abc import Callable

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.darts.dual import Dual
from hpcopt.simulators.darts.pvt.fluid import ATMOSPHERE
from hpcopt.simulators.darts.pvt.tables import Hydrocarbons, Tables
from hpcopt.simulators.darts.reservoir import GRAVITY, Reservoir
from hpcopt.simulators.darts.solver.properties import WATER_UNIT

# No fraction is ever less, so that ratios of fractions exist.
LEAST_FRACTION = 1e-12
# The oil left in the water zone, which gives its cells a composition to look up.
_TRACE_OF_OIL = 1e-4


def _hydrostatic(depths: Vector, pressure: float, density: Callable[[Vector], Vector]) -> Vector:
    """The pressures along a path that has `pressure` at its first depth."""
    pressures = np.full(len(depths), pressure)
    for _ in range(6):
        weight = density(pressures) * GRAVITY
        gains = np.diff(depths) * (weight[1:] + weight[:-1]) / 2
        pressures = pressure + np.concatenate([[0.0], gains.cumsum()])
        if pressures.min() < ATMOSPHERE:
            raise SimulationFailure(
                "the initial pressure is below one atmosphere at the top of the grid. Check"
                " initial.pressure and initial.datum_depth."
            )
    return pressures


def initial_state(reservoir: Reservoir, tables: Tables) -> Matrix:
    oil = np.maximum(reservoir.oil, LEAST_FRACTION)[:, None]
    depth, contact = reservoir.mesh.depth, reservoir.water_contact

    def oil_at(pressure: Vector) -> Hydrocarbons:
        rows = (pressure[None], oil.repeat(len(pressure), axis=1))
        return tables(*(Dual(row, np.zeros((1, *row.shape))) for row in rows))

    def squeeze(pressure: Vector) -> Vector:
        return np.exp(reservoir.water.compressibility * (pressure - ATMOSPHERE))

    def down_to(end: float) -> tuple[Vector, Vector]:
        path = np.linspace(reservoir.datum_depth, end, 400)

        def density(pressure: Vector) -> Vector:
            each = oil_at(pressure)
            mean = each.mass.value.sum(axis=0) / each.volume.value.sum(axis=0)
            return np.where(path > contact, reservoir.water.density * squeeze(pressure), mean)

        return path, _hydrostatic(path, reservoir.pressure, density)

    columns = np.hstack([down_to(depth.min()), down_to(depth.max())])
    pressure = np.interp(depth, *columns[:, np.argsort(columns[0], kind="stable")])
    above = np.clip(0.5 + (contact - depth) / reservoir.mesh.thickness, 0, 1)
    saturation = np.maximum(above * (1 - reservoir.water_oil[0, 0]), _TRACE_OF_OIL)
    moles = saturation / oil_at(pressure).volume.value.sum(axis=0)
    water = (1 - saturation) * squeeze(pressure) / WATER_UNIT
    return np.vstack([pressure, np.maximum(oil * moles / (moles + water), LEAST_FRACTION)])

"""The operator tables: flash results on a grid of pressure and composition, filled as needed.

The first axis is the logarithm of pressure. Each other axis is one component's share of itself and
all that follow it. So every corner of the unit cube is a real mixture, and CO2 that dilutes an oil
moves it along one axis only. Water and relative permeability stay out of the tables: they are
cheap to compute exactly.
"""

import hashlib
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
from darts import interpolators
from darts.interpolators import index_vector, value_vector

from hpcopt.arrays import Matrix
from hpcopt.simulators.darts.dual import Dual
from hpcopt.simulators.darts.pvt.flash import flash
from hpcopt.simulators.darts.pvt.fluid import mix
from hpcopt.simulators.darts.pvt.peng_robinson import PengRobinson
from hpcopt.simulators.darts.pvt.table_cache import TableCache

# The one width for which open-darts has an interpolator in every dimension, and which holds six
# phase properties and seven components.
_WIDTH = 14
# Bounds the interpolator's memory, at 14 kB a cell.
_CELLS_KEPT = 20_000
# Keeps the top of an axis inside its last cell.
_INSIDE = 1 - 1e-12


@dataclass(frozen=True)
class Hydrocarbons:
    """For one kmol of hydrocarbons and CO2. Two rows are oil, then gas."""

    volume: Dual
    volume_over_viscosity: Dual
    mass: Dual
    in_gas: Dual  # kmol of each component


class _Points(interpolators.operator_set_evaluator_iface):
    """Computes the points that the interpolator lacks."""

    def __init__(self, equation: PengRobinson) -> None:
        super().__init__()
        self.equation = equation
        self.count = 0

    def at(self, coordinates: Matrix) -> Matrix:
        fluid, temperature = self.equation.fluid, self.equation.temperature
        pressure = np.exp(coordinates[:, 0].copy())
        shares, one = coordinates[:, 1:].clip(0, 1), np.ones((len(coordinates), 1))
        z = np.hstack([shares, one]) * np.hstack([one, np.cumprod(1 - shares, axis=1)])
        split = flash(self.equation, pressure, z)
        values = np.zeros((len(z), _WIDTH))
        for phase, x in enumerate((split.oil, split.gas)):
            volume = self.equation.molar_volume(pressure, x)
            fraction = split.gas_fraction if phase else 1 - split.gas_fraction
            values[:, phase] = volume * fraction
            values[:, 2 + phase] = values[:, phase] / fluid.viscosity(volume, temperature, x)
            values[:, 4 + phase] = mix(x, fluid.molar_weight) * fraction
        values[:, 6 : 6 + z.shape[1]] = z * split.gas_share
        return values

    def evaluate(self, state: value_vector, values: value_vector) -> int:
        return self.evaluate_batch(state, 1, values, _WIDTH)

    def evaluate_batch(self, states: value_vector, count: int, values: value_vector, _: int) -> int:
        np.asarray(values)[:] = self.at(np.asarray(states).reshape(count, -1)).ravel()
        self.count += count
        return 0


def _key(points: _Points, intervals: int) -> str:
    """Names a table by its fluid, its step and the very bits of some of its points.

    The points tell apart temperatures, and also processors and libraries that round differently.
    """
    fluid = points.equation.fluid
    axes = len(fluid.names)
    probes = np.arange(1, 1 + 32 * axes).reshape(32, axes) * (5**0.5 - 1) / 2 % 1
    probes[:, 0] += 4.5
    checksum = hashlib.sha256(str(intervals).encode() + points.at(probes).tobytes())
    for constants in astuple(fluid)[1:]:
        checksum.update(constants.tobytes())
    return checksum.hexdigest()[:16]


def _shares(amounts: Dual) -> Dual:
    """Each component's share of itself and all that follow it."""
    rest = Dual(amounts.value[::-1].cumsum(0)[::-1], amounts.slope[:, ::-1].cumsum(1)[:, ::-1])
    return amounts[:-1] / rest[:-1] * _INSIDE


class Tables:
    def __init__(self, equation: PengRobinson, step: float, cache: Path) -> None:
        axes, intervals = len(equation.fluid.names), round(1 / step)
        self._points = _Points(equation)
        kind = getattr(interpolators, f"multilinear_cpu_interpolator_d_{axes}_{_WIDTH}")
        origin, steps = value_vector([0.0] * axes), value_vector([1 / intervals] * axes)
        self._timer = interpolators.timer_node()
        self._table = kind(self._points, origin, steps)
        self._table.set_hypercube_cap(_CELLS_KEPT)
        self._table.init()
        self._table.init_timer_node(self._timer)
        self._record = np.dtype([("node", "<i4", (axes,)), ("values", "<f8", (_WIDTH,))])
        self._cache = TableCache(cache / _key(self._points, intervals), self._record)
        self._shared = 0
        self.share()

    @property
    def points_computed(self) -> int:
        return self._points.count

    def share(self, at_least: int = 0) -> None:
        """Swap new points with the cache, if so many were computed since the last time."""
        if self._points.count - self._shared < at_least:
            return
        self._shared = self._points.count
        nodes, values = self._table.point_data_delta_arrays()
        self._table.clear_point_data_delta()
        fresh = np.empty(len(nodes), self._record)
        fresh["node"], fresh["values"] = nodes, values
        for points in self._cache.unseen():
            self._table.add_point_data_arrays(points["node"].copy(), points["values"].copy())
        self._cache.add(fresh)

    def __call__(self, pressure: Dual, amounts: Dual) -> Hydrocarbons:
        axes, cells = amounts.value.shape
        shares = _shares(amounts)
        coordinates = np.vstack([np.log(pressure.value), shares.value])
        chain = np.concatenate([pressure.slope / pressure.value, shares.slope], axis=1)
        values, slopes = value_vector(), value_vector()
        values.resize(cells * _WIDTH)
        slopes.resize(cells * _WIDTH * axes)
        every = index_vector(np.arange(cells, dtype=np.int32))
        self._table.evaluate_with_derivatives(
            value_vector(coordinates.T.ravel()), every, values, slopes
        )
        slope = np.asarray(slopes).reshape(cells, _WIDTH, axes) @ chain.T.copy()
        found = Dual(np.asarray(values).reshape(cells, _WIDTH).T.copy(), slope.T.copy())
        return Hydrocarbons(found[0:2], found[2:4], found[4:6], found[6 : 6 + axes])

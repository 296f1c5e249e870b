"""Wells as sources in their cells. Nothing flows the wrong way through a perforation.

The bottom-hole pressure that meets a rate is solved for in each Newton iteration, and then held to
its limit, so a well has no mode to switch. Pressures here are `signed`, negated for injectors,
which lets one set of formulas serve both roles.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Mask, Matrix, Vector
from hpcopt.simulators.darts.dual import Dual, stack
from hpcopt.simulators.darts.pvt.flash import surface_yields
from hpcopt.simulators.darts.pvt.fluid import ATMOSPHERE, SURFACE_GAS_VOLUME, Fluid, mix
from hpcopt.simulators.darts.pvt.peng_robinson import PengRobinson
from hpcopt.simulators.darts.reservoir import GRAVITY, Control, Reservoir
from hpcopt.simulators.darts.solver.properties import WATER_UNIT, Properties

# An injector's limit where none is given, in bar.
HIGHEST_BHP = 2000.0


@dataclass(frozen=True)
class Flows:
    """Amounts a day out of the reservoir; injection is negative."""

    by_perforation: Matrix
    slopes: Matrix  # a block for each of `Wells.coupled`
    by_well: Matrix
    bhp: Vector


class Wells:
    def __init__(self, reservoir: Reservoir, equation: PengRobinson) -> None:
        wells = reservoir.wells
        self._reservoir, self._equation = reservoir, equation
        self.cells = np.concatenate([well.cells for well in wells])
        self._index = np.concatenate([well.indices for well in wells])
        counts = [len(well.cells) for well in wells]
        self._well = np.repeat(np.arange(len(wells)), counts)
        self._first = np.cumsum([0, *counts[:-1]])
        self._injector = np.array([well.injector for well in wells])
        self._sign = np.where(self._injector, -1.0, 1.0)
        depth = reservoir.mesh.depth[self.cells]
        self._below_top = depth - np.minimum.reduceat(depth, self._first)[self._well]
        spans = zip(self._first, counts, strict=True)
        self._pairs = np.hstack([np.indices((n, n)).reshape(2, -1) + at for at, n in spans])
        #: Every two cells of one well, a cell with itself too.
        self.coupled = self.cells[self._pairs].T
        # The sm3 that a unit of each amount adds to the rate that controls the well.
        self._yields = np.ones((1 + len(reservoir.oil), len(wells)))

    def _sum(self, by_perforation: Matrix) -> Matrix:
        return np.add.reduceat(by_perforation, self._first, axis=-1)

    def set_controls(self, controls: Sequence[Control]) -> None:
        types = np.array([control.type for control in controls])
        target = np.array([control.target for control in controls])
        widest = np.where(self._injector, HIGHEST_BHP, ATMOSPHERE)
        limit = self._sign * [c.bhp_limit or w for c, w in zip(controls, widest, strict=True)]
        self._floor = np.where(types == "bhp", np.maximum(target, limit), limit)
        self._rate = np.where(types == "bhp", np.inf, target)
        self._injects_water = types == "water_injection"
        self._counts_oil = np.isin(types, ["oil_rate", "liquid_rate"]) & (target > 0)
        self._yields[0] = WATER_UNIT * (types != "oil_rate")
        self._yields[1:, self._injector] = SURFACE_GAS_VOLUME

    def begin_step(self, pressure: Vector, cells: Properties) -> None:
        """Fix the density of what is in each wellbore for the time step."""
        reservoir, fluid = self._reservoir, self._reservoir.fluid
        gas = np.tile(reservoir.injected_gas, (len(self.cells), 1))
        volume = self._equation.molar_volume(pressure[self.cells], gas)
        water, injector = self._injects_water[self._well], self._injector[self._well]
        in_water = cells.in_phase[0].value[:, self.cells]
        self._injected = np.vstack([in_water * water, gas.T / volume * ~water]) * injector

        density = cells.density[:, self.cells]
        inflow = cells.mobility.value[:, self.cells] * self._index + 1e-30
        injected = np.where(water, density[0], mix(gas, fluid.molar_weight) / volume)
        mass = (np.where(injector, injected, density) * inflow).sum(axis=0)
        mean = self._sum(mass) / self._sum(inflow.sum(axis=0))
        self._head = GRAVITY * mean[self._well] * self._below_top

    def _conductance(self, cells: Properties) -> Dual:
        """Amounts a day through each perforation, for each bar of drawdown."""
        mobility = cells.mobility.at(self.cells)
        water, oil, gas = (cells.in_phase[n].at(self.cells) * mobility[n] for n in range(3))
        produced = stack(water, oil + gas) * ~self._injector[self._well]
        return (produced + mobility.total() * self._injected) * self._index

    def _signed_bhp(self, signed: Vector, conductance: Matrix) -> tuple[Vector, Mask]:
        """The pressure in each well, and whether it is the well's rate that decides it."""
        weight = (conductance * self._yields[:, self._well]).sum(axis=0)
        flowing = weight > 0
        while True:
            total = self._sum(weight * flowing)
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                needed = (self._sum(weight * flowing * signed) - self._rate) / total
            if not (closing := flowing & (signed < needed[self._well] - 1e-9)).any():
                break
            flowing &= ~closing
        on_rate = (needed > self._floor) & (self._rate > 0)
        at_rest = np.maximum.reduceat(signed, self._first)
        bhp = np.where(on_rate, needed, self._floor)
        return np.where(self._rate > 0, bhp, at_rest), on_rate

    def _update_yields(self, signed: Vector, conductance: Matrix) -> None:
        """Flash what the wells under an oil or liquid rate would now produce."""
        bhp, _ = self._signed_bhp(signed, conductance)
        stream = self._sum(conductance[1:] * np.maximum(signed - bhp[self._well], 0))
        if (wells := self._counts_oil & (stream.sum(axis=0) > 0)).any():
            self._yields[1:, wells] = surface_yields(self._reservoir.fluid, stream[:, wells].T)[0].T

    def flows(self, pressure: Vector, cells: Properties) -> Flows:
        sign = self._sign[self._well]
        signed = sign * (pressure[self.cells] - self._head)
        conductance = self._conductance(cells)
        if self._counts_oil.any():
            self._update_yields(signed, conductance.value)
        bhp, on_rate = self._signed_bhp(signed, conductance.value)
        flowing = (signed >= bhp[self._well]) & (self._rate > 0)[self._well]
        conductance = conductance * flowing
        slope = np.zeros((len(conductance.slope), 1, len(sign)))
        slope[0] = sign
        through = conductance * Dual((signed - bhp[self._well])[None], slope)

        # Under a rate, more flow through one perforation moves the well's pressure against all.
        yields = self._yields[:, self._well]
        total = self._sum((conductance.value * yields).sum(axis=0))
        response = np.divide(1, total, out=np.zeros(len(total)), where=on_rate)[self._well]
        bhp_slope = (through.slope * yields).sum(axis=1) * response
        own, other = self._pairs
        slopes = through.slope.T[own] * (own == other)[:, None, None]
        slopes -= conductance.value.T[own, :, None] * bhp_slope.T[other, None, :]
        outflow = through.value * sign
        return Flows(outflow, slopes * sign[own, None, None], self._sum(outflow), bhp * self._sign)


def surface_rates(fluid: Fluid, outflow: Matrix) -> Matrix:
    """A row for each of `STREAMS`, from wells' amounts a day. All the CO2 is counted as gas."""
    produced, injected = np.maximum(outflow, 0), np.maximum(-outflow, 0)
    oil, gas = np.zeros((2, outflow.shape[1]))
    if (wells := produced[1:].sum(axis=0) > 0).any():
        stream = produced[1:, wells].T
        as_oil, as_gas = surface_yields(fluid, stream)
        oil[wells], gas[wells] = (stream * as_oil).sum(axis=1), (stream * as_gas)[:, 1:].sum(axis=1)
    co2_and_gas = np.array([produced[1], injected[1:].sum(axis=0), injected[1]])
    return np.vstack(
        [
            oil,
            produced[0] * WATER_UNIT,
            gas,
            co2_and_gas * SURFACE_GAS_VOLUME,
            injected[0] * WATER_UNIT,
        ]
    )

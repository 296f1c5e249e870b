"""Splits mixtures into oil and gas, with open-darts' flash."""

from dataclasses import dataclass

import numpy as np
from dartsflash import libflash

from hpcopt.arrays import Matrix, Vector
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.darts.fluid import (
    ATMOSPHERE,
    SURFACE_GAS_VOLUME,
    SURFACE_TEMPERATURE,
    Fluid,
)

# The library is given no mole fraction below this.
_TRACE = 1e-8


@dataclass(frozen=True)
class Split:
    """A row for each mixture. An absent phase has the other's composition and no share."""

    gas_fraction: Vector
    oil: Matrix
    gas: Matrix

    @property
    def gas_share(self) -> Matrix:
        """How much of each component is in the gas."""
        in_gas = self.gas_fraction[:, None] * self.gas
        return in_gas / (in_gas + (1 - self.gas_fraction[:, None]) * self.oil)


class Flash:
    """A stability test, then a two-phase split. Water takes no part."""

    def __init__(self, fluid: Fluid) -> None:
        self.fluid = fluid
        # Numbered, because the library gives some names a meaning.
        self._data = libflash.CompData([f"#{i}" for i in range(len(fluid.names))], [])
        self._data.Pc, self._data.Tc = fluid.critical_pressure, fluid.critical_temperature
        self._data.ac, self._data.Mw = fluid.acentric_factor, fluid.molar_weight
        self._data.kij = fluid.interaction.ravel()
        self._equation = libflash.CubicEoS(self._data, libflash.CubicEoS.PR)
        # The second, slower one stays longer with successive substitution.
        self._solvers = [self._solver(1e-3, 1e-15), self._solver(1e-9, 1e-12)]

    def _solver(self, newton_below: float, tolerance: float) -> libflash.Flash:
        options = libflash.FlashParams(self._data)
        options.verbose = libflash.FlashParams.VerboseLevel.NONE
        options.split_switch_tol, options.split_tol = newton_below, tolerance
        options.add_eos("PR", self._equation)
        stability = options.eos_params["PR"]
        stability.trial_comps = [libflash.EoSParams.Yi.Wilson, 0]  # and nearly pure CO2
        stability.root_order = [libflash.EoS.MAX, libflash.EoS.MIN]
        stability.stability_switch_tol, stability.stability_tol = newton_below, tolerance
        options.set_eos_order(["PR"], [])
        return libflash.Flash(options)

    def _as_two(self, fractions: list[float], x: list[float], z: list[float]) -> list[float]:
        """The first phase's fraction, then both compositions. A second liquid joins the gas."""
        count = len(z)
        phases = [(f, x[n * count : (n + 1) * count]) for n, f in enumerate(fractions) if f > 0]
        if len(phases) == 1:
            return [1.0, *z, *z]
        if len(phases) == 2:
            return [phases[0][0], *phases[0][1], *phases[1][1]]
        shares, rows = (np.array(column) for column in zip(*phases, strict=True))
        oil = self.fluid.pseudocritical_temperature(rows).argmax()
        rest = np.average(np.delete(rows, oil, 0), axis=0, weights=np.delete(shares, oil))
        return [shares[oil], *rows[oil], *rest]

    def _phases(self, pressure: float, temperature: float, z: list[float]) -> list[float]:
        for solver in self._solvers:
            if solver.evaluate(pressure, temperature, z) == 0:
                found = solver.get_flash_results()
                if min(found.nu) >= 0 and abs(sum(found.nu) - 1) < 1e-6:
                    return self._as_two(found.nu, found.X, z)
        mixture = ", ".join(f"{n} {f:.3g}" for n, f in zip(self.fluid.names, z, strict=True))
        raise SimulationFailure(
            f"the flash failed at {pressure:.4g} bar and {temperature:.1f} K for {mixture}."
        )

    def split(self, pressure: Vector, temperature: float, amounts: Matrix) -> Split:
        z = np.maximum(amounts / amounts.sum(axis=1, keepdims=True), _TRACE)
        z /= z.sum(axis=1, keepdims=True)
        points = zip(pressure.tolist(), z.tolist(), strict=True)
        found = np.array([self._phases(p, temperature, row) for p, row in points])
        first, second = np.hsplit(found[:, 1:], 2)
        # Dense CO2 can outweigh oil, so density would not tell them apart.
        critical = [self.fluid.pseudocritical_temperature(x) for x in (first, second)]
        first_is_gas = critical[0] < critical[1]
        fraction = np.where(first_is_gas, found[:, 0], 1 - found[:, 0])
        return Split(
            gas_fraction=np.where(found[:, 0] == 1, critical[0] < temperature, fraction),
            oil=np.where(first_is_gas[:, None], second, first),
            gas=np.where(first_is_gas[:, None], first, second),
        )

    def surface_yields(self, amounts: Matrix) -> tuple[Matrix, Matrix]:
        """The sm3 of oil and of gas that a kmol of each component gives, in one separator stage."""
        pressure = np.full(len(amounts), ATMOSPHERE)
        split = self.split(pressure, SURFACE_TEMPERATURE, amounts)
        volume = self.fluid.molar_volume(pressure, SURFACE_TEMPERATURE, split.oil)
        # A lone phase that fills a gas's volume is a gas, whatever its critical temperature.
        share = np.where(volume[:, None] > SURFACE_GAS_VOLUME / 2, 1.0, split.gas_share)
        return (1 - share) * volume[:, None], share * SURFACE_GAS_VOLUME

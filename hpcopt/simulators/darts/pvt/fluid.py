"""A fluid's components, and the viscosity of one phase of it.

Units are bar, K, kmol, kg, m3 and cP. A composition is a row of mole fractions. No row's result
depends on the other rows, to the last bit, here or in the flash: hence no matrix products.
"""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Matrix, Vector

GAS_CONSTANT = 0.0831446261815324
ATMOSPHERE = 1.01325
SURFACE_TEMPERATURE = (60 + 459.67) / 1.8
SURFACE_GAS_VOLUME = GAS_CONSTANT * SURFACE_TEMPERATURE / ATMOSPHERE

_DENSE_FLUID_POLYNOMIAL = (0.0093324, -0.040758, 0.058533, 0.023364, 0.1023)


def mix(x: Matrix, values: Vector) -> Vector:
    """The mole-fraction average of a property of the components."""
    return (x * values).sum(axis=1)


@dataclass(frozen=True)
class Fluid:
    """CO2 comes first, then the other components from the lightest to the heaviest."""

    names: tuple[str, ...]
    critical_pressure: Vector
    critical_temperature: Vector
    critical_volume: Vector
    molar_weight: Vector
    acentric_factor: Vector
    volume_shift: Vector
    interaction: Matrix

    def viscosity(self, molar_volume: Vector, temperature: float, x: Matrix) -> Vector:
        """Lohrenz, Bray and Clark's correlation, on Stiel and Thodos's dilute gases."""

        def scale(critical_temperature: Vector, weight: Vector, pressure: Vector) -> Vector:
            in_atmospheres = pressure / ATMOSPHERE
            return np.sqrt(weight) * in_atmospheres ** (2 / 3) / critical_temperature ** (1 / 6)

        constants = (self.critical_temperature, self.molar_weight, self.critical_pressure)
        reduced = temperature / self.critical_temperature
        hot = 17.78e-5 * np.abs(4.58 * reduced - 1.67) ** 0.625
        dilute = np.where(reduced <= 1.5, 34e-5 * reduced**0.94, hot) * scale(*constants)
        root_weight = np.sqrt(self.molar_weight)
        dense = np.polyval(_DENSE_FLUID_POLYNOMIAL, mix(x, self.critical_volume) / molar_volume)
        excess = (dense**4 - 1e-4) * scale(*(mix(x, values) for values in constants))
        return mix(x, dilute * root_weight) / mix(x, root_weight) + excess

    def pseudocritical_temperature(self, x: Matrix) -> Vector:
        """Li's estimate. A lone phase above it is called gas."""
        volume = self.critical_volume
        return mix(x, volume * self.critical_temperature) / mix(x, volume)

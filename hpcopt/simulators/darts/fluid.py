"""A Peng-Robinson fluid, and the volume and viscosity of one phase of it.

Units are bar, K, kmol, kg, m3 and cP. A composition is a row of mole fractions. No row's result
depends on the other rows, to the last bit, which is why there is no matrix product here.
"""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Matrix, Vector

GAS_CONSTANT = 0.0831446261815324
ATMOSPHERE = 1.01325
SURFACE_TEMPERATURE = (60 + 459.67) / 1.8
SURFACE_GAS_VOLUME = GAS_CONSTANT * SURFACE_TEMPERATURE / ATMOSPHERE

_OMEGA_A, _OMEGA_B = 0.4572355289213822, 0.07779607390388846
_DENSE_FLUID_POLYNOMIAL = (0.0093324, -0.040758, 0.058533, 0.023364, 0.1023)


def mix(x: Matrix, values: Vector) -> Vector:
    """The mole-fraction average of a property of the components."""
    return sum((x[:, i] * value for i, value in enumerate(values)), np.zeros(len(x)))


def _extreme_roots(c2: Vector, c1: Vector, c0: Vector) -> tuple[Vector, Vector]:
    """The least and the greatest real root of z^3 + c2 z^2 + c1 z + c0."""
    q = (c2 * c2 - 3 * c1) / 9
    r = (2 * c2 * c2 * c2 - 9 * c2 * c1 + 27 * c0) / 54
    excess = r * r - q * q * q
    gap, radius = np.sqrt(np.abs(excess)), np.sqrt(np.abs(q))
    only = np.cbrt(gap - r) - np.cbrt(gap + r)
    angle = np.arctan2(gap, r) / 3
    least = np.where(excess < 0, -2 * radius * np.cos(angle), only)
    greatest = np.where(excess < 0, -2 * radius * np.cos(angle + 2 * np.pi / 3), only)
    return least - c2 / 3, greatest - c2 / 3


def _compressibility_factor(a: Vector, b: Vector) -> Vector:
    """The equation's root of least Gibbs energy, from its dimensionless A and B."""

    def gibbs(z: Vector) -> Vector:
        spread = np.log((z + (1 + 2**0.5) * b) / (z + (1 - 2**0.5) * b))
        return z - np.log(z - b) - a / (8**0.5 * b) * spread

    liquid, vapour = _extreme_roots(b - 1, a - b * (3 * b + 2), b * (b * b + b - a))
    liquid = np.where(liquid > b, liquid, vapour)
    return np.where(gibbs(liquid) < gibbs(vapour), liquid, vapour)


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

    def molar_volume(self, pressure: Vector, temperature: float, x: Matrix) -> Vector:
        """Peng and Robinson's equation in its 1978 form, with Peneloux's shift."""
        w = self.acentric_factor
        slope = np.where(
            w <= 0.49,
            0.37464 + w * (1.54226 - 0.26992 * w),
            0.379642 + w * (1.48503 + w * (0.016666 * w - 0.164423)),
        )
        reduced = temperature / self.critical_temperature
        root_a = (1 + slope * (1 - np.sqrt(reduced))) / reduced
        root_a = np.abs(root_a) * np.sqrt(_OMEGA_A / self.critical_pressure)
        pairs = np.outer(root_a, root_a) * (1 - self.interaction)
        a = sum((x[:, i] * mix(x, row) for i, row in enumerate(pairs)), np.zeros(len(x)))
        b = _OMEGA_B / (reduced * self.critical_pressure)
        z = _compressibility_factor(a * pressure, mix(x, b) * pressure)
        return GAS_CONSTANT * temperature * (z / pressure - mix(x, b * self.volume_shift))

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

"""Peng and Robinson's equation of state in its 1978 form, with Peneloux's volume shift."""

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.simulators.darts.pvt.fluid import GAS_CONSTANT, Fluid, mix

_OMEGA_A, _OMEGA_B = 0.4572355289213822, 0.07779607390388846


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


def _attraction(z: Vector, a: Vector, b: Vector) -> Vector:
    return a / (8**0.5 * b) * np.log((z + (1 + 2**0.5) * b) / (z + (1 - 2**0.5) * b))


def _compressibility_factor(a: Vector, b: Vector) -> Vector:
    """The root of least Gibbs energy, from the dimensionless A and B."""
    liquid, vapour = _extreme_roots(b - 1, a - b * (3 * b + 2), b * (b * b + b - a))
    liquid = np.where(liquid > b, liquid, vapour)
    energy = [z - np.log(z - b) - _attraction(z, a, b) for z in (liquid, vapour)]
    return np.where(energy[0] < energy[1], liquid, vapour)


class PengRobinson:
    """A fluid at one temperature. Each method takes a pressure and a composition for each row."""

    def __init__(self, fluid: Fluid, temperature: float) -> None:
        self.fluid, self.temperature = fluid, temperature
        w, reduced = fluid.acentric_factor, temperature / fluid.critical_temperature
        slope = np.where(
            w <= 0.49,
            0.37464 + w * (1.54226 - 0.26992 * w),
            0.379642 + w * (1.48503 + w * (0.016666 * w - 0.164423)),
        )
        root_a = np.abs(1 + slope * (1 - np.sqrt(reduced))) / reduced
        root_a *= np.sqrt(_OMEGA_A / fluid.critical_pressure)
        # A and B for one bar.
        self._a = np.outer(root_a, root_a) * (1 - fluid.interaction)
        self._b = _OMEGA_B / (reduced * fluid.critical_pressure)

    def _solve(self, pressure: Vector, x: Matrix) -> tuple[Vector, Vector, Vector, Matrix]:
        """Z, A, B, and each component's part in A relative to A."""
        partial = sum((x[:, [i]] * row for i, row in enumerate(self._a)), np.zeros(x.shape))
        mean = mix(x, partial)
        a, b = mean * pressure, mix(x, self._b) * pressure
        return _compressibility_factor(a, b), a, b, partial / mean[:, None]

    def molar_volume(self, pressure: Vector, x: Matrix) -> Vector:
        shift = mix(x, self._b * self.fluid.volume_shift)
        return GAS_CONSTANT * self.temperature * (self._solve(pressure, x)[0] / pressure - shift)

    def log_fugacity_coefficients(self, pressure: Vector, x: Matrix) -> Matrix:
        z, a, b, of_a = self._solve(pressure, x)
        of_b = self._b * (pressure / b)[:, None]
        repulsion = of_b * (z - 1)[:, None] - np.log(z - b)[:, None]
        return repulsion - _attraction(z, a, b)[:, None] * (2 * of_a - of_b)

"""Splits mixtures into oil and gas: Michelsen's stability test, then a two-phase flash.

It takes a bounded number of iterations, each of which conserves every component, and works on many
mixtures at once, which open-darts' own flash does not. Water takes no part.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.simulators.darts.pvt.fluid import (
    ATMOSPHERE,
    SURFACE_GAS_VOLUME,
    SURFACE_TEMPERATURE,
    Fluid,
    mix,
)
from hpcopt.simulators.darts.pvt.peng_robinson import PengRobinson

_TRACE = 1e-10  # no mole fraction is taken to be less
_TOLERANCE = 1e-8  # on logarithms of mole fractions
_MAX_ITERATIONS = 300
_LARGEST_LOG = 200.0

# From some rows and their iterates: the next iterates, the present energies, and which may stop.
Substitution = Callable[[Indices, Matrix], tuple[Matrix, Vector, Mask]]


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


def _normalized(amounts: Matrix) -> Matrix:
    return amounts / amounts.sum(axis=1, keepdims=True)


def _fixed_point(substitute: Substitution, start: Matrix) -> Matrix:
    """Successive substitution. Every fifth step leaps along the dominant eigenvector."""
    found, rows, now = start.copy(), np.arange(len(start)), start
    change, energy = np.zeros(start.shape), np.zeros(len(start))
    for iteration in range(_MAX_ITERATIONS):
        if not len(rows):
            break
        after, new_energy, may_stop = substitute(rows, now.clip(-_LARGEST_LOG, _LARGEST_LOG))
        # A leap that raised the energy is taken back.
        undone = (new_energy > energy + 1e-13) & (iteration > 0 and iteration % 5 == 0)
        after = np.where(undone[:, None], found[rows], after)
        found[rows], last, change = after, change, after - now
        going = undone | ~(may_stop | (np.abs(change).max(axis=1) < _TOLERANCE))
        if iteration % 5 == 4:
            size, overlap = mix(change, change), mix(change, last)
            leap = np.divide(size, overlap - size, out=np.zeros(len(rows)), where=overlap > size)
            after = after + np.minimum(leap, 100)[:, None] * change
        rows, now, change, energy = rows[going], after[going], change[going], new_energy[going]
    return found.clip(-_LARGEST_LOG, _LARGEST_LOG)


def _rachford_rice(z: Matrix, ratios: Matrix) -> Vector:
    """The fraction, from 0 to 1, of the phase whose composition is `ratios` times the other's."""
    excess = ratios - 1
    none, whole = mix(z, excess) <= 0, mix(z, excess / ratios) >= 0
    going = ~(none | whole)
    fraction = np.where(going, 0.5, np.where(none, 0.0, 1.0))
    low, high = np.zeros(len(z)), np.ones(len(z))
    for _ in range(60):
        if not going.any():
            break
        terms = excess / ((1 - fraction)[:, None] + fraction[:, None] * ratios)
        value = mix(z, terms)
        low, high = np.where(value > 0, fraction, low), np.where(value < 0, fraction, high)
        # Newton's step, on the function with its two nearest poles multiplied out.
        slope = value * (terms.max(axis=1) + terms.min(axis=1)) - mix(z, terms * terms)
        guess = fraction - np.divide(value, slope, out=np.full(len(z), 2.0), where=slope < 0)
        guess = np.where((low <= guess) & (guess <= high), guess, (low + high) / 2)
        moving = np.abs(guess - fraction) > 1e-7 * guess * (1 - guess) + 1e-15
        fraction, going = np.where(going, guess, fraction), going & moving
    return fraction


def _phases(z: Matrix, log_ratios: Matrix) -> tuple[Vector, Matrix, Matrix]:
    """The second phase's fraction, and both compositions."""
    ratios = np.exp(log_ratios)
    fraction = _rachford_rice(z, ratios)
    first = z / ((1 - fraction)[:, None] + fraction[:, None] * ratios)
    return fraction, _normalized(first), _normalized(first * ratios)


def _new_phase(equation: PengRobinson, pressure: Vector, z: Matrix) -> tuple[Mask, Matrix]:
    """Which mixtures are unstable, and the log of the new phase's composition over theirs."""
    fluid, log_z = equation.fluid, np.log(z)
    potential = log_z + equation.log_fugacity_coefficients(pressure, z)
    volatility = (1 + fluid.acentric_factor) * (
        1 - fluid.critical_temperature / equation.temperature
    )
    wilson = np.log(fluid.critical_pressure / pressure[:, None]) + 5.373 * volatility
    mostly_co2 = np.log(0.01 * z + 0.99 * (np.arange(z.shape[1]) == 0))

    def substitute(rows: Indices, log_trial: Matrix) -> tuple[Matrix, Vector, Mask]:
        own, trial = rows % len(z), _normalized(np.exp(log_trial))
        after = potential[own] - equation.log_fugacity_coefficients(pressure[own], trial)
        tangent_distance = mix(trial, np.log(trial) - after)
        same = np.abs(after - log_z[own]).max(axis=1) < 1e-3
        return after, tangent_distance, same | (tangent_distance < -1e-3)

    starts = np.vstack([log_z + wilson, log_z - wilson, mostly_co2])
    trials = _fixed_point(substitute, starts).reshape(3, *z.shape)
    totals = np.exp(trials).sum(axis=2) * (np.abs(trials - log_z).max(axis=2) >= 1e-3)
    return totals.max(axis=0) > 1 + 1e-7, trials[totals.argmax(axis=0), np.arange(len(z))] - log_z


def _equilibrium(equation: PengRobinson, pressure: Vector, z: Matrix, start: Matrix) -> Matrix:
    """The logarithms of the ratios at which each component's fugacity is one in both phases."""

    def substitute(rows: Indices, log_ratios: Matrix) -> tuple[Matrix, Vector, Mask]:
        fraction, *compositions = _phases(z[rows], log_ratios)
        both = np.vstack(compositions)
        logs = equation.log_fugacity_coefficients(np.tile(pressure[rows], 2), both)
        first, second = mix(both, np.log(both) + logs).reshape(2, -1)
        after = logs[: len(rows)] - logs[len(rows) :]
        return after, first + fraction * (second - first), np.abs(after).max(axis=1) < 1e-4

    return _fixed_point(substitute, start)


def flash(equation: PengRobinson, pressure: Vector, amounts: Matrix) -> Split:
    z = _normalized(np.maximum(_normalized(np.ascontiguousarray(amounts)), _TRACE))
    unstable, log_ratios = _new_phase(equation, pressure, z)
    log_ratios[~unstable] = 0
    log_ratios[unstable] = _equilibrium(
        equation, pressure[unstable], z[unstable], log_ratios[unstable]
    )
    fraction, *phases = _phases(z, log_ratios)
    alone = (fraction == 0) | (fraction == 1) | (np.abs(log_ratios).max(axis=1) < 1e-4)
    first, second = (np.where(alone[:, None], z, x) for x in phases)
    # Dense CO2 can outweigh oil, so density would not tell which phase is which.
    critical = [equation.fluid.pseudocritical_temperature(x) for x in (first, second)]
    first_is_gas = critical[0] < critical[1]
    fraction = np.where(first_is_gas, 1 - fraction, fraction)
    return Split(
        gas_fraction=np.where(alone, critical[0] < equation.temperature, fraction),
        oil=np.where(first_is_gas[:, None], second, first),
        gas=np.where(first_is_gas[:, None], first, second),
    )


def surface_yields(fluid: Fluid, amounts: Matrix) -> tuple[Matrix, Matrix]:
    """The sm3 of oil and of gas that a kmol of each component gives, in one separator stage."""
    equation, pressure = PengRobinson(fluid, SURFACE_TEMPERATURE), np.full(len(amounts), ATMOSPHERE)
    split = flash(equation, pressure, amounts)
    volume = equation.molar_volume(pressure, split.oil)
    # A lone phase that fills a gas's volume is a gas, whatever its critical temperature.
    share = np.where(volume[:, None] > SURFACE_GAS_VOLUME / 2, 1.0, split.gas_share)
    return (1 - share) * volume[:, None], share * SURFACE_GAS_VOLUME

"""The fluids in each cell, as functions of its unknowns.

A state has a column for each cell: pressure, then the overall fraction of each component. Water
makes up the rest. Amounts have water in their first row, then the components.
"""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.simulators.darts.dual import Dual, stack
from hpcopt.simulators.darts.pvt.fluid import ATMOSPHERE
from hpcopt.simulators.darts.pvt.tables import Tables
from hpcopt.simulators.darts.reservoir import Reservoir

# Water is counted in units of this many sm3, about the volume of a kmol of oil. Fractions are then
# close to saturations, which Newton's method needs.
WATER_UNIT = 0.15
# Added to a divisor that vanishes with its phase.
_TINY = 1e-14
_ALL_BUT_ABSENT = 0.02


@dataclass(frozen=True)
class Properties:
    """Three rows, or three items, are water, oil and gas."""

    in_pores: Dual  # amounts in a m3 of the initial pore volume
    saturation: Dual
    mobility: Dual
    density: Matrix
    in_phase: tuple[Dual, Dual, Dual]  # amounts in a m3: of water alone, and twice the components


def _relative_permeabilities(reservoir: Reservoir, saturation: Dual) -> Dual:
    """Oil's is the mean of its two curves, weighted by mobile water and gas, as in Eclipse."""
    (sw, krw, krow), (sg, krg, krog) = reservoir.water_oil.T, reservoir.gas_oil.T
    water, gas = saturation[0], saturation[2]
    mobile = water.look_up(np.array([sw[0], 2.0]), np.array([0.0, 2.0 - sw[0]])) + 1e-5
    not_oil = water + gas
    by_water, by_gas = not_oil.look_up(sw, krow), not_oil.look_up(sg + sw[0], krog)
    oil = (mobile * by_water + gas * by_gas) / (mobile + gas)
    return stack(water.look_up(sw, krw), oil, gas.look_up(sg, krg))


def _densities(own: Matrix, saturation: Matrix) -> Matrix:
    """Where a phase is all but absent it takes its mean density, since it may be about to enter."""
    mean = (own * saturation).sum(axis=1) / (saturation.sum(axis=1) + _TINY)
    return own + (mean[:, None] - own) * np.maximum(1 - saturation / _ALL_BUT_ABSENT, 0)


def properties(reservoir: Reservoir, tables: Tables, state: Matrix) -> Properties:
    size, cells = state.shape
    unknowns = Dual(state, np.repeat(np.eye(size)[:, :, None], cells, axis=2))
    pressure, fractions = unknowns[0], unknowns[1:]
    moles = fractions.total()
    water = moles * -1.0 + 1.0
    each = tables(pressure, fractions)

    squeeze = ((pressure - ATMOSPHERE) * reservoir.water.compressibility).exp()
    in_water = squeeze * (1 / WATER_UNIT)
    volumes = stack(water / in_water, each.volume * moles)
    volume = volumes.total()
    saturation = volumes / volume
    pores = ((pressure - reservoir.pressure) * reservoir.rock_compressibility).exp()

    phase_volume = each.volume + _TINY
    relative = _relative_permeabilities(reservoir, saturation)
    fluidity = each.volume_over_viscosity / phase_volume
    in_oil = fractions / moles - each.in_gas
    return Properties(
        in_pores=stack(water, fractions) * (pores / volume),
        saturation=saturation,
        mobility=stack(relative[0] * (1 / reservoir.water.viscosity), relative[1:] * fluidity),
        density=np.vstack(
            [
                squeeze.value * reservoir.water.density,
                _densities(each.mass.value / phase_volume.value, saturation.value[1:]),
            ]
        ),
        in_phase=(in_water, in_oil / phase_volume[0], each.in_gas / phase_volume[1]),
    )

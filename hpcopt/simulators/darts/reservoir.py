"""What the simulating process is given and what it gives back, in m, bar, K, kg, cP and days."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.simulators.controls import ControlType
from hpcopt.simulators.darts.pvt.fluid import Fluid

GRAVITY = 9.80665e-5  # bar for a kg/m3 over a metre
# A well's streams, in sm3/d, under the endings of their summary names. Gas produced is without
# CO2, gas injected is with it, and N is the CO2 alone.
STREAMS = ("OPR", "WPR", "GPR", "NPR", "GIR", "NIR", "WIR")
# An error in a component with less than this share of the whole is measured against this share.
TRACE = 1e-5


@dataclass(frozen=True)
class Mesh:
    """The active cells, and each pair of them that fluid can pass between."""

    pore_volume: Vector  # at the initial pressure
    depth: Vector  # of the centre
    thickness: Vector
    pairs: Indices  # (connections, 2), the lower number first
    transmissibility: Vector


@dataclass(frozen=True)
class Well:
    name: str
    injector: bool
    cells: Indices
    indices: Vector  # each perforation's transmissibility


@dataclass(frozen=True)
class Water:
    """Density is that at the surface."""

    density: float
    viscosity: float
    compressibility: float


@dataclass(frozen=True)
class Reservoir:
    mesh: Mesh
    wells: tuple[Well, ...]
    fluid: Fluid
    oil: Vector  # the initial mole fractions
    injected_gas: Vector
    water: Water
    temperature: float
    rock_compressibility: float
    water_oil: Matrix  # rows of Sw, krw, krow
    gas_oil: Matrix  # rows of Sg, krg, krog
    pressure: float
    datum_depth: float
    water_contact: float
    table_step: float
    time_step: float


@dataclass(frozen=True)
class Control:
    type: ControlType
    target: float
    bhp_limit: float | None


@dataclass(frozen=True)
class SimulationInput:
    reservoir: Reservoir
    step_days: tuple[float, ...]
    controls: tuple[tuple[Control, ...], ...]  # for each step, one for each well
    cache: Path


@dataclass(frozen=True)
class SimulationHistory:
    """The first five have a row for each time step. Amounts are water, then the components."""

    step: Indices  # the control step that it lies in
    days: Vector
    rates: NDArray[np.float64]  # (time steps, STREAMS, wells)
    bhp: Matrix
    mean_pressure: Vector  # over the hydrocarbons' pore volume
    co2_saturation: Vector  # at the end: the pores that oil and gas fill, times their share of CO2
    initial: Vector
    injected: Vector
    produced: Vector
    final: Vector

    @property
    def imbalance(self) -> Vector:
        """What each component gained from nowhere, over all of it that there was."""
        supplied = self.initial + self.injected
        return (self.final + self.produced - supplied) / np.maximum(
            supplied, TRACE * supplied.sum()
        )

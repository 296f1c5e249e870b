"""A small CO2 flood, and the example of a simulator in Python: hpcopt calls `simulate(case)`.

One layer of a half dome, with oil at the crest and water on the flanks. Oil, water and CO2 are
compressible and flow by Darcy's law; there is no gravity and nothing dissolves. Each time step
solves for pressure, then moves the fluids downstream. It is a toy, good for trying things out.
"""

from functools import cache
from math import ceil, cos, pi, sin
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpbsv
from scipy.ndimage import gaussian_filter

Array = NDArray[np.float64]

# One row for each phase: oil, water, CO2. Field units throughout.
OIL, WATER, CO2 = range(3)
VOLUME_FACTOR = np.array([[1.3], [1.02], [0.49]])  # rb/stb, rb/stb, rb/Mscf, at INITIAL_PRESSURE
COMPRESSIBILITY = np.array([[1.8e-5], [6e-6], [1.5e-4]])  # 1/psi, the rock's included
VISCOSITY = np.array([[0.9], [1.2], [0.06]])  # cP, over the end-point relative permeability
IMMOBILE = np.array([[0.15], [0.2], [0.0]])  # saturation
INITIAL_PRESSURE = 3500.0  # psia
LOWEST_BHP = 500.0  # psia, for a producer on rate control
CELL = 1375.0  # ft, each side
TIME_STEP = 185.0  # days, at most
DARCY = 0.001127  # rb cP / (day psi mD ft)

# What a well does if the study does not control it.
TYPES = ("gas_injection", "water_injection", "bhp", "liquid_rate", "oil_rate")
DEFAULT = {"I": ("gas_injection", 12500.0), "P": ("bhp", 2000.0)}
# One stb, Mscf or psi in metric units, by a control's type or a summary name.
METRIC = dict.fromkeys(["gas_injection", "WGIR", "WGPR"], 28.316846592)
METRIC |= dict.fromkeys(["bhp", "WBHP", "FPR"], 0.0689475729316836)
STB = 0.158987294928


class Field(NamedTuple):
    """A half dome. Radii run from 0 at the crest to 1 at the edge; a ring is (radius, wells)."""

    nx: int = 24
    ny: int = 8
    thickness: float = 120.0  # ft
    porosity: float = 0.19
    permeability: float = 260.0  # mD, the median
    heterogeneity: float = 0.6  # the standard deviation of its logarithm
    water_contact: float = 0.72
    injectors: tuple[tuple[float, int], ...] = ((0.85, 10),)
    producers: tuple[tuple[float, int], ...] = ((0.22, 4), (0.43, 7), (0.63, 9))
    well_index: float = 0.25  # as a share of the transmissibility between two cells


class Reservoir:
    """The grid, rock and wells of one realization. Cells are numbered along y first."""

    def __init__(self, field: Field, seed: int) -> None:
        nx, ny = field.nx, field.ny
        noise = gaussian_filter(np.random.default_rng(seed).standard_normal((nx, ny)), 1.2)
        noise = (noise.ravel() - noise.mean()) / noise.std()
        conductance = DARCY * field.thickness * field.permeability
        conductance = conductance * np.exp(field.heterogeneity * noise)
        self.pore_volume = CELL**2 * field.thickness * field.porosity / 5.615 * np.exp(0.1 * noise)

        # Faces join cell `left` to cell `right`: first the neighbours along y, then along x.
        cell = np.arange(nx * ny).reshape(nx, ny)
        self.left = np.concatenate([cell[:, :-1].ravel(), cell[:-1].ravel()])
        self.right = np.concatenate([cell[:, 1:].ravel(), cell[1:].ravel()])
        self.transmissibility = 2 / (1 / conductance[self.left] + 1 / conductance[self.right])
        self.band_shape = (nx * ny, ny + 1)
        self.band_place = self.left * (ny + 1) + self.right - self.left

        self.injectors, self.producers = (
            np.array([
                cell[int(nx / 2 * (1 - radius * cos(angle))), int(ny * radius * sin(angle))]
                for radius, count in rings
                for angle in pi * (np.arange(count) + 0.5) / count
            ])
            for rings in (field.injectors, field.producers)
        )  # fmt: skip
        self.injector_names = [f"I{n + 1}" for n in range(len(self.injectors))]
        self.producer_names = [f"P{n + 1}" for n in range(len(self.producers))]
        self.injector_index = field.well_index * conductance[self.injectors]
        self.producer_index = field.well_index * conductance[self.producers]

        radius = np.hypot((cell // ny + 0.5) * 2 / nx - 1, (cell % ny + 0.5) / ny).ravel()
        water = 0.2 + 0.8 / (1 + np.exp((field.water_contact - radius) / 0.04))
        saturation = np.array([1 - water, water, np.zeros_like(water)])
        self.start = State(
            np.full(nx * ny, INITIAL_PRESSURE), saturation * self.pore_volume / VOLUME_FACTOR
        )


class State(NamedTuple):
    pressure: Array  # (cells,)
    fluid: Array  # (phases, cells), as volumes at the surface


class Targets(NamedTuple):
    """What the wells are told to do in one control step."""

    injection: Array  # (phases, injectors), surface rates
    bhp: Array  # (producers,)
    rate: Array  # (producers,) the most that each may give, or inf
    counts_water: Array  # (producers,) 1 if that rate is of liquid, 0 if of oil


def volume_factors(pressure: Array) -> Array:
    return VOLUME_FACTOR * np.exp(COMPRESSIBILITY * (INITIAL_PRESSURE - pressure))


def mobilities(volume: Array) -> Array:
    """Each phase's relative permeability (Corey's, quadratic) over its viscosity."""
    return np.maximum(volume / volume.sum(axis=0) - IMMOBILE, 0) ** 2 / VISCOSITY


def solve_pressure(
    rock: Reservoir, state: State, targets: Targets, days: float
) -> tuple[Array, Array, Array, Array]:
    """The pressure at which the fluids fit the pores after `days`.

    Also the reservoir rates through the faces and into the producers, and every well's pressure.
    """
    left, right, injectors, producers = rock.left, rock.right, rock.injectors, rock.producers
    pressure, cells = state.pressure, len(state.pressure)
    factor = volume_factors(pressure)
    volume = state.fluid * factor
    mobility = mobilities(volume)
    total = mobility.sum(axis=0)

    faces = rock.transmissibility * np.sqrt(total[left] * total[right])
    storage = (volume * COMPRESSIBILITY).sum(axis=0) / days
    injected = (targets.injection * factor.take(injectors, 1)).sum(axis=0)
    known = storage * pressure + (volume.sum(axis=0) - rock.pore_volume) / days
    known[injectors] += injected
    matrix = np.zeros(rock.band_shape)
    matrix.reshape(-1)[rock.band_place] = -faces
    matrix[:, 0] = storage + np.bincount(left, faces, cells) + np.bincount(right, faces, cells)

    index = rock.producer_index * total[producers]
    oil, water, _ = (mobility / (total * factor)).take(producers, 1)
    most = targets.rate / (oil + targets.counts_water * water + 1e-9)
    flow, slope = inflow(pressure[producers] - targets.bhp, index, most)
    for _ in range(2):  # Newton's method, for the producers that stop or reach their rate
        band, right_side = matrix.copy(), known.copy()
        band[:, 0][producers] += slope
        right_side[producers] += slope * pressure[producers] - flow
        pressure = dpbsv(band.T, right_side, lower=1, overwrite_ab=1, overwrite_b=1)[1]
        flow, slope = inflow(pressure[producers] - targets.bhp, index, most)

    injector_bhp = pressure[injectors] + injected / (rock.injector_index * total[injectors])
    producer_bhp = np.where(flow < most, targets.bhp, pressure[producers] - flow / index)
    flux = faces * (pressure[left] - pressure[right])
    return pressure, flux, flow, np.concatenate([injector_bhp, producer_bhp])


def time_step(
    rock: Reservoir, state: State, targets: Targets, days: float
) -> tuple[State, Array, Array]:
    """The new state, the producers' rates (phases, producers) and every well's pressure."""
    pressure, flux, flow, bhp = solve_pressure(rock, state, targets, days)
    factor, fluid, cells = volume_factors(pressure), state.fluid, len(pressure)
    upstream = np.where(flux > 0, rock.left, rock.right)
    downstream = rock.left + rock.right - upstream
    moved = np.abs(flux) * (days / 2)
    leaving = np.bincount(upstream, moved, cells)
    leaving[rock.producers] += flow * (days / 2)
    injected = np.zeros_like(fluid)
    injected[:, rock.injectors] = targets.injection * (days / 2)

    rates = np.zeros((3, len(flow)))
    for _ in range(2):  # the fluids move downstream in two halves
        mobility = mobilities(fluid * factor)
        yields = mobility / (mobility.sum(axis=0) * factor)  # surface volume in a barrel that flows
        share = (leaving * yields / (fluid + 1e-9)) ** 2
        yields /= np.sqrt(np.sqrt(1 + share * share))  # no cell gives more than it holds
        arriving = [np.bincount(downstream, phase[upstream] * moved, cells) for phase in yields]
        fluid = fluid + injected + arriving - leaving * yields
        rates += yields.take(rock.producers, 1) * (flow / 2)
    return State(pressure, fluid), rates, bhp


def inflow(drawdown: Array, index: Array, most: Array) -> tuple[Array, Array]:
    """The producers' reservoir rates, which fade smoothly to none, and their slope in pressure."""
    rounded = np.hypot(drawdown, 50.0)
    flow = 0.5 * index * (drawdown + rounded)
    return np.minimum(flow, most), (flow < most) * flow / rounded


def control_step(
    rock: Reservoir, state: State, targets: Targets, days: float
) -> tuple[State, Array, Array]:
    """As `time_step`, for a step of any length; rates and pressures are averages over it."""
    count = ceil(days / TIME_STEP)
    rates, bhps = [], []
    for _ in range(count):
        state, rate, bhp = time_step(rock, state, targets, days / count)
        rates.append(rate)
        bhps.append(bhp)
    return state, sum(rates[1:], rates[0]) / count, sum(bhps[1:], bhps[0]) / count


def read_targets(rock: Reservoir, case: Any) -> list[Targets]:
    """The case's controls, step by step and in field units."""
    names, steps = rock.injector_names + rock.producer_names, len(case.step_days)
    values = np.array([[DEFAULT[name[0]][1]] * steps for name in names])
    types = np.array([[DEFAULT[name[0]][0]] * steps for name in names], dtype=object)
    for well, controls in case.controls.items():
        if well.upper() not in names:
            raise ValueError(f'There is no well "{well}". The wells are {", ".join(names)}.')
        row, kinds = names.index(well.upper()), case.types[well]
        if unknown := set(kinds) - set(TYPES):
            raise ValueError(f'Well "{well}": this model has no {unknown.pop()} control.')
        if any(kind.endswith("injection") != (row < len(rock.injectors)) for kind in set(kinds)):
            raise ValueError(
                f'Well "{well}": only the I wells inject, and only the P wells produce.'
            )
        types[row], values[row] = kinds, controls
        if case.units == "metric":
            values[row] /= [METRIC.get(kind, STB) for kind in kinds]

    injectors, producers = slice(len(rock.injectors)), slice(len(rock.injectors), None)
    phases = np.array(["", "water_injection", "gas_injection"], dtype=object)[:, None]
    injection = values[injectors].T[:, None] * (types[injectors].T[:, None] == phases)
    on_bhp = types[producers].T == "bhp"
    bhp = np.where(on_bhp, values[producers].T, LOWEST_BHP)
    rate = np.where(on_bhp, np.inf, values[producers].T)
    counts_water = 1.0 * (types[producers].T != "oil_rate")
    return [Targets(*step) for step in zip(injection, bhp, rate, counts_water, strict=True)]


@cache
def reservoir(realization: int) -> Reservoir:
    """Built once for each realization: hpcopt imports this file once in each worker."""
    return Reservoir(Field(), seed=realization)


def simulate(case: Any) -> dict[str, Array]:
    """Each well's average rates and pressure in each control step, by Eclipse summary name."""
    rock = reservoir(case.realization)
    schedule = read_targets(rock, case)
    state, steps = rock.start, []
    for targets, days in zip(schedule, case.step_days, strict=True):
        state, rates, bhp = control_step(rock, state, targets, days)
        steps.append((targets.injection, rates, bhp, state.pressure @ rock.pore_volume))
    injection, production, bhps, pressure = (
        np.stack(part, -1) for part in zip(*steps, strict=True)
    )

    def in_study_units(name: str, values: Array) -> Array:
        return values * METRIC.get(name, STB) if case.units == "metric" else values

    summary = {"FPR": in_study_units("FPR", pressure / rock.pore_volume.sum())}
    for name, wells, values in [
        ("WOPR", rock.producer_names, production[OIL]),
        ("WWPR", rock.producer_names, production[WATER]),
        ("WGPR", rock.producer_names, production[CO2]),
        ("WWIR", rock.injector_names, injection[WATER]),
        ("WGIR", rock.injector_names, injection[CO2]),
        ("WBHP", rock.injector_names + rock.producer_names, bhps),
    ]:
        rows = in_study_units(name, values)
        summary |= {f"{name}:{well}": row for well, row in zip(wells, rows, strict=True)}
    return summary

"""Checks that a model's parts fit together, and converts them to the engine's units."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.errors import ErrorList, InputError, suggestion
from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.darts import description
from hpcopt.simulators.darts.grid import Grid, read_grid
from hpcopt.simulators.darts.pvt.fluid import Fluid
from hpcopt.simulators.darts.reservoir import Control, Reservoir, Water, Well
from hpcopt.units import Dimension, amount, split_amount

# What to add to a temperature, and then divide it by, to have kelvins.
_SCALES = {"K": (0.0, 1.0), "C": (273.15, 1.0), "F": (459.67, 1.8), "R": (0.0, 1.8)}
_POUNDS_PER_CUBIC_FOOT = 0.45359237 / 0.3048**3


TYPES = ("gas_injection", "water_injection", "bhp", "liquid_rate", "oil_rate")


class _Resolver:
    """Notes each fault and goes on with a stand-in, so that all are reported together."""

    def __init__(self, model: description.Description) -> None:
        self.model, self.problems = model, ErrorList()

    def metric(
        self, place: str, value: float | str, kind: Dimension, least: float = -math.inf
    ) -> float:
        with self.problems.at(place):
            factor = kind.factor(self.model.units, "metric")
            if (found := amount(value, kind, self.model.units) * factor) < least:
                unit = kind.label(self.model.units)
                raise InputError(f"should be at least {least / factor:.3g} {unit}; found {value}.")
            return found
        return math.nan

    def pressure(self, place: str, value: float | str) -> float:
        return self.metric(place, value, Dimension.PRESSURE, least=1.0)

    def kelvins(self, place: str, value: float | str, low: float, high: float) -> float:
        with self.problems.at(place):
            number, unit = split_amount(value) if isinstance(value, str) else (value, "")
            scale = unit.upper().removeprefix("DEG").strip("\N{DEGREE SIGN} ")
            scale = scale or {"field": "F", "metric": "C"}[self.model.units]
            if scale not in _SCALES:
                raise InputError(f'"{unit}" is not one of the scales {", ".join(_SCALES)}.')
            offset, size = _SCALES[scale]
            if not low <= (found := (number + offset) / size) <= high:
                raise InputError(
                    f"{number:g} {scale} is {found:.0f} K, outside {low:g} to {high:g} K."
                )
            return found
        return math.nan

    def _fractions(self, place: str, values: list[float]) -> Vector:
        if abs(sum(values) - 1) > 0.005:
            self.problems.add(place, f"the fractions add up to {sum(values):.4g}, not 1.")
        return np.array(values) / (sum(values) or 1)

    def _interaction(self, count: int) -> Matrix:
        rows = self.model.fluid.interaction
        if rows is None:
            return np.zeros((count, count))
        if [len(row) for row in rows] != [count] * count:
            self.problems.add("fluid.interaction", f"needs {count} rows of {count} numbers.")
            return np.zeros((count, count))
        matrix = np.array(rows)
        if len(wrong := np.argwhere((matrix != matrix.T) | (np.eye(count) * matrix != 0))):
            row, column = wrong[0]
            cause = "should be symmetric, with zeros on its diagonal."
            self.problems.add(f"fluid.interaction[{row}][{column}]", f"the table {cause}")
        return matrix

    def _injected_gas(self, names: list[str]) -> Vector:
        fractions = dict.fromkeys(names, 0.0)
        given = self.model.fluid.injected_gas
        for name, fraction in (given or {}).items():
            if name.upper() in fractions:
                fractions[name.upper()] += fraction
            else:
                cause = f'no component "{name}".{suggestion(name, names)}'
                self.problems.add("fluid.injected_gas", cause)
        if given is None:
            return np.array([float(name == "CO2") for name in names])
        return self._fractions("fluid.injected_gas", list(fractions.values()))

    def fluid(self) -> tuple[Fluid, Vector, Vector]:
        """The fluid, and the fractions of the initial oil and the injected gas."""
        parts = self.model.fluid.components
        names = [part.name.strip().upper() for part in parts]
        if "CO2" not in names:
            self.problems.add("fluid.components", 'one must be named "CO2"; its fraction may be 0.')
        for name in {name for name in names if names.count(name) > 1}:
            self.problems.add("fluid.components", f'two are named "{name}".')
        order = sorted(range(len(parts)), key=lambda n: (names[n] != "CO2", parts[n].molar_weight))
        pressures, temperatures = [], []
        for n in order:
            place = f"fluid.components[{n}].critical_"
            pressures.append(self.pressure(f"{place}pressure", parts[n].critical_pressure))
            temperatures.append(
                self.kelvins(f"{place}temperature", parts[n].critical_temperature, 5, 2000)
            )
        fluid = Fluid(
            names=tuple(parts[n].name for n in order),
            critical_pressure=np.array(pressures),
            critical_temperature=np.array(temperatures),
            critical_volume=np.array([parts[n].critical_volume for n in order]),
            molar_weight=np.array([parts[n].molar_weight for n in order]),
            acentric_factor=np.array([parts[n].acentric_factor for n in order]),
            volume_shift=np.array([parts[n].volume_shift for n in order]),
            interaction=self._interaction(len(parts))[np.ix_(order, order)],
        )
        oil = self._fractions("fluid.components", [parts[n].fraction for n in order])
        return fluid, oil, self._injected_gas([names[n] for n in order])

    def saturation_tables(self) -> tuple[Matrix, Matrix]:
        tables = self.model.relative_permeability
        water, gas = np.array(tables.water_oil), np.array(tables.gas_oil)
        place = "relative_permeability.gas_oil"
        if gas[0, 0] != 0 or gas[0, 2] != water[0, 2]:
            cause = f"the first row should be [0, 0, {water[0, 2]:g}], to agree with water_oil's."
            self.problems.add(place, cause)
        if gas[-1, 0] > (most := 1 - water[0, 0]) + 1e-6:
            self.problems.add(place, f"goes past {most:g}, which is all that connate water leaves.")
        return water, gas

    def _control(self, place: str, well: description.Well) -> Control:
        """A well without a control is shut."""
        limit = (
            None if well.bhp_limit is None else self.pressure(f"{place}.bhp_limit", well.bhp_limit)
        )
        if well.control is None or well.target is None:
            if (well.control, well.target) != (None, None):
                self.problems.add(place, "give control and target together, or neither.")
            return Control(
                "gas_injection" if well.role == "injector" else "liquid_rate", 0.0, limit
            )
        if well.control not in TYPES:
            self.problems.add(f"{place}.control", f"should be one of {', '.join(TYPES)}.")
        elif CONTROLS[well.control].role != well.role:
            self.problems.add(f"{place}.control", f"{well.control} is not for {well.role}s.")
        kind = CONTROLS[well.control].dimension
        return Control(well.control, self.metric(f"{place}.target", well.target, kind, 0.0), limit)

    def controls(self) -> tuple[Control, ...]:
        return tuple(self._control(f"wells[{n}]", well) for n, well in enumerate(self.model.wells))

    def wells(self, grid: Grid) -> tuple[Well, ...]:
        wells, names = [], set()
        for n, well in enumerate(self.model.wells):
            if well.name.upper() in names:
                self.problems.add(f"wells[{n}].name", f'another well is named "{well.name}".')
            names.add(well.name.upper())
            with self.problems.at(f"wells[{n}] ({well.name})"):
                wells.append(grid.well(well, self.model.units))
        return tuple(wells)

    def water(self, per_bar: float) -> Water:
        water = self.model.water
        size, unit = (_POUNDS_PER_CUBIC_FOOT, "lb/ft3") if per_bar != 1 else (1.0, "kg/m3")
        if not 800 <= water.density * size <= 1500:
            self.problems.add("water.density", f"{water.density:g} {unit} is no water's.")
        return Water(water.density * size, water.viscosity, water.compressibility * per_bar)


def resolve(
    model: description.Description, files: Mapping[str, Path]
) -> tuple[Grid, Reservoir, tuple[Control, ...]]:
    """Also gives each well's control for when the study has none. `files` are the data files."""
    resolver = _Resolver(model)
    initial, per_bar = model.initial, Dimension.PRESSURE.factor("metric", model.units)
    fluid, oil, injected_gas = resolver.fluid()
    water_oil, gas_oil = resolver.saturation_tables()
    temperature = resolver.kelvins("temperature", model.temperature, 273.15, 600)
    pressure = resolver.pressure("initial.pressure", initial.pressure)
    datum = resolver.metric("initial.datum_depth", initial.datum_depth, Dimension.LENGTH)
    contact = math.inf if initial.water_contact is None else initial.water_contact
    contact = resolver.metric("initial.water_contact", contact, Dimension.LENGTH)
    days = resolver.metric("numerics.time_step", model.numerics.time_step, Dimension.DAYS, 0.01)
    water, controls = resolver.water(per_bar), resolver.controls()
    with resolver.problems.at():
        grid = read_grid(model, files)
        mesh, wells = grid.mesh(), resolver.wells(grid)
    resolver.problems.raise_any()
    reservoir = Reservoir(
        mesh=mesh,
        wells=wells,
        fluid=fluid,
        oil=oil,
        injected_gas=injected_gas,
        water=water,
        temperature=temperature,
        rock_compressibility=model.rock.compressibility * per_bar,
        water_oil=water_oil,
        gas_oil=gas_oil,
        pressure=pressure,
        datum_depth=datum,
        water_contact=contact,
        table_step=model.numerics.table_step,
        time_step=days,
    )
    return grid, reservoir, controls

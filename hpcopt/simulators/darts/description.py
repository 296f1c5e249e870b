"""The keys of a compositional model's file. Bare numbers are in the file's `units`."""

import math
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, field_validator

from hpcopt.errors import ErrorList
from hpcopt.formats.toml import Amount, AnyCase, TomlTable, read_toml, validate
from hpcopt.simulators.controls import ControlType
from hpcopt.units import Units

MAX_CELLS = 2_000_000
MAX_WELLS = 2_000
# open-darts' engines solve at most eight equations in a cell, and one is water's.
MAX_COMPONENTS = 7


def _cell_values(value: Any) -> str | list[float]:
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            return str(value)
    numbers = value if isinstance(value, list) else [value]
    if not all(type(number) in (int, float) and math.isfinite(number) for number in numbers):
        raise ValueError("needs a number, a list of numbers or the name of a data file")
    return [float(number) for number in numbers]


CellValues = Annotated[str | list[float], PlainValidator(_cell_values)]
Count = Annotated[int, Field(ge=1)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Compressibility = Annotated[float, Field(ge=0, le=0.01)]
SaturationTable = Annotated[
    list[Annotated[list[Fraction], Field(min_length=3, max_length=3)]], Field(min_length=2)
]


class Grid(TomlTable):
    cells: list[Count] = Field(min_length=3, max_length=3)
    dx: CellValues
    dy: CellValues
    dz: CellValues
    tops: CellValues

    @field_validator("cells")
    @classmethod
    def _within_limit(cls, cells: list[int]) -> list[int]:
        if not 2 <= math.prod(cells) <= MAX_CELLS:
            raise ValueError(f"makes {math.prod(cells):,}; from 2 to {MAX_CELLS:,} are allowed")
        return cells


class Rock(TomlTable):
    porosity: CellValues
    permx: CellValues
    permy: CellValues | None = None
    permz: CellValues | None = None
    kv_kh: float | None = Field(default=None, ge=0)
    compressibility: Compressibility


class Initial(TomlTable):
    pressure: Amount
    datum_depth: Amount
    water_contact: Amount | None = None


class Water(TomlTable):
    density: float = Field(gt=0)
    viscosity: float = Field(gt=0)
    compressibility: Compressibility


class RelativePermeability(TomlTable):
    water_oil: SaturationTable
    gas_oil: SaturationTable

    @field_validator("water_oil", "gas_oil")
    @classmethod
    def _monotonic(cls, rows: list[list[float]]) -> list[list[float]]:
        for number, (above, row) in enumerate(pairwise(rows), 2):
            if row[0] <= above[0] or row[1] < above[1] or row[2] > above[2]:
                raise ValueError(
                    f"row {number}: down the table the saturation must rise, the second column"
                    " must not fall, and oil's must not rise"
                )
        if rows[0][1] != 0 or rows[-1][2] != 0:
            raise ValueError("the second column must start at 0, and oil's must end at 0")
        return rows


class Component(TomlTable):
    name: str = Field(min_length=1)
    fraction: Fraction
    critical_pressure: Amount
    critical_temperature: Amount
    critical_volume: float = Field(gt=0, le=10)
    molar_weight: float = Field(ge=1, le=5000)
    acentric_factor: float = Field(ge=-0.5, le=3)
    volume_shift: float = Field(default=0, gt=-1, lt=1)


class Fluid(TomlTable):
    components: list[Component]
    interaction: list[list[Annotated[float, Field(gt=-1, lt=1)]]] | None = None
    injected_gas: dict[str, Fraction] | None = None

    @field_validator("components")
    @classmethod
    def _within_limit(cls, components: list[Component]) -> list[Component]:
        if not 2 <= len(components) <= MAX_COMPONENTS:
            raise ValueError(
                f"has {len(components)}, but open-darts takes from 2 to {MAX_COMPONENTS} beside"
                " water. A longer list must be lumped"
            )
        return components


class Well(TomlTable):
    name: str = Field(pattern=r"^\S(.*\S)?$")
    role: Annotated[Literal["injector", "producer"], AnyCase]
    i: Count
    j: Count
    layers: list[Count] | None = Field(default=None, min_length=1)
    diameter: Amount = "0.5 ft"
    skin: float = 0
    control: Annotated[ControlType, AnyCase] | None = None
    target: Amount | None = None
    bhp_limit: Amount | None = None


class Numerics(TomlTable):
    table_step: float = Field(default=0.1, ge=0.005, le=0.25)
    time_step: Amount = 45.0


class Description(TomlTable):
    units: Annotated[Units, AnyCase]
    temperature: Amount
    grid: Grid
    rock: Rock
    initial: Initial
    water: Water
    relative_permeability: RelativePermeability
    fluid: Fluid
    wells: list[Well] = Field(min_length=1, max_length=MAX_WELLS)
    numerics: Numerics = Numerics()

    @property
    def data_files(self) -> list[str]:
        """As the model names them."""
        values = (value for table in (self.grid, self.rock) for _, value in table)
        return list(dict.fromkeys(value for value in values if isinstance(value, str)))


def read_description(path: Path) -> Description:
    data, problems = read_toml(path), ErrorList()
    with problems.at(path.name):
        description = validate(Description, data)
    problems.raise_any()
    return description

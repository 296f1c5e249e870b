"""Eclipse's FIELD and METRIC unit systems, and amounts written with their own unit."""

import math
import re
from enum import Enum
from typing import Literal

from hpcopt.errors import InputError, suggestion

Units = Literal["field", "metric"]

_STB = 0.158987294928  # m3
_SCF = 0.028316846592  # m3
_PSI = 0.0689475729316836  # bar
_POUND = 0.45359237  # kg
_ATMOSPHERE = 1.01325  # bar


class Dimension(Enum):
    """A kind of amount: its name, its FIELD and METRIC units, and the first in the second."""

    LIQUID_RATE = ("a liquid rate", "stb/d", "sm3/d", _STB)
    GAS_RATE = ("a gas rate", "Mscf/d", "sm3/d", 1e3 * _SCF)
    RESERVOIR_RATE = ("a reservoir rate", "rb/d", "rm3/d", _STB)
    LIQUID_VOLUME = ("a liquid volume", "stb", "sm3", _STB)
    GAS_VOLUME = ("a gas volume", "Mscf", "sm3", 1e3 * _SCF)
    RESERVOIR_VOLUME = ("a reservoir volume", "rb", "rm3", _STB)
    PRESSURE = ("a pressure", "psia", "bar", _PSI)
    GAS_LIQUID_RATIO = ("a gas-liquid ratio", "Mscf/stb", "sm3/sm3", 1e3 * _SCF / _STB)
    LIQUID_GAS_RATIO = ("a liquid-gas ratio", "stb/Mscf", "sm3/sm3", _STB / (1e3 * _SCF))
    MASS = ("a mass", "lb", "kg", _POUND)
    MOLES = ("an amount of substance", "lbmol", "kmol", _POUND)
    LENGTH = ("a length", "ft", "m", 0.3048)
    DAYS = ("a time", "d", "d", 1.0)
    FRACTION = ("a fraction", "", "", 1.0)

    def __init__(self, description: str, field: str, metric: str, field_in_metric: float) -> None:
        self.description = description
        self._labels = {"field": field, "metric": metric}
        self._sizes = {"field": field_in_metric, "metric": 1.0}

    def label(self, units: Units) -> str:
        return self._labels[units]

    def factor(self, source: Units, target: Units) -> float:
        """What to multiply by to take an amount from one system to the other."""
        return self._sizes[source] / self._sizes[target]


VOLUME_OF = {
    Dimension.LIQUID_RATE: Dimension.LIQUID_VOLUME,
    Dimension.GAS_RATE: Dimension.GAS_VOLUME,
    Dimension.RESERVOIR_RATE: Dimension.RESERVOIR_VOLUME,
}

# Sizes are in the METRIC unit. M is a thousand and MM a million before an oilfield unit only:
# "Msm3" means either, by country, so it is not offered.
_CUBIC = {"sm3": 1.0, "m3": 1.0, "ksm3": 1e3, "e3m3": 1e3, "e6m3": 1e6, "MMsm3": 1e6}
_LIQUID = {"stb": _STB, "bbl": _STB, "Mstb": 1e3 * _STB, "Mbbl": 1e3 * _STB, "MMstb": 1e6 * _STB}
_GAS = {"scf": _SCF, "Mscf": 1e3 * _SCF, "MMscf": 1e6 * _SCF, "Bscf": 1e9 * _SCF}
_GAS |= {"Mcf": 1e3 * _SCF, "MMcf": 1e6 * _SCF, "Bcf": 1e9 * _SCF}
_RESERVOIR = {"rb": _STB, "rm3": 1.0}
# These count from the atmosphere's pressure.
_GAUGE = {"psig": _PSI, "barg": 1.0, "kPag": 0.01, "MPag": 10.0}
_PER_DAY = {"d": 1.0, "day": 1.0}


def _per(above: dict[str, float], below: dict[str, float]) -> dict[str, float]:
    return {f"{a}/{b}": above[a] / below[b] for a in above for b in below}


_SIZES: dict[Dimension, dict[str, float]] = {
    Dimension.LIQUID_RATE: _per(_LIQUID | _CUBIC, _PER_DAY) | {"bpd": _STB},
    Dimension.GAS_RATE: _per(_GAS | _CUBIC, _PER_DAY) | {"Mscfd": 1e3 * _SCF, "MMscfd": 1e6 * _SCF},
    Dimension.RESERVOIR_RATE: _per(_RESERVOIR, _PER_DAY),
    Dimension.LIQUID_VOLUME: _LIQUID | _CUBIC,
    Dimension.GAS_VOLUME: _GAS | _CUBIC,
    Dimension.RESERVOIR_VOLUME: _RESERVOIR,
    Dimension.PRESSURE: {"psia": _PSI, "psi": _PSI, "bar": 1.0, "bara": 1.0, "barsa": 1.0}
    | {"Pa": 1e-5, "kPa": 0.01, "MPa": 10.0, "atm": _ATMOSPHERE}
    | _GAUGE,
    Dimension.GAS_LIQUID_RATIO: _per(_GAS | _CUBIC, _LIQUID | _CUBIC),
    Dimension.LIQUID_GAS_RATIO: _per(_LIQUID | _CUBIC, _GAS | _CUBIC),
    Dimension.MASS: {"kg": 1.0, "lb": _POUND, "t": 1e3, "tonnes": 1e3, "kt": 1e6, "Mt": 1e9},
    Dimension.MOLES: {"kmol": 1.0, "kg-m": 1.0, "lbmol": _POUND, "lb-m": _POUND},
    Dimension.LENGTH: {"ft": 0.3048, "feet": 0.3048, "m": 1.0},
    Dimension.DAYS: {"d": 1.0, "day": 1.0, "days": 1.0, "year": 365.0, "years": 365.0},
    Dimension.FRACTION: {"%": 0.01},
}
_AMOUNT = re.compile(r"([-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)


def _fold(unit: str) -> str:
    return re.sub(r"[\s^()]", "", unit).replace("\N{SUPERSCRIPT THREE}", "3").casefold()


def unit_size(unit: str, dimension: Dimension, units: Units) -> float:
    """One `unit` (in any letter case), expressed in the system's own unit of that dimension."""
    for other in (dimension, *Dimension):
        for name, size in _SIZES[other].items():
            if _fold(name) != _fold(unit):
                continue
            if other is not dimension:
                raise InputError(
                    f'"{unit}" is {other.description}, but {dimension.description} is needed.'
                )
            own = _SIZES[dimension].get(dimension.label(units), 1.0)
            return size / own
    hint = suggestion(unit, _SIZES[dimension])
    raise InputError(f'"{unit}" is not a known unit of {dimension.description}.{hint}')


def atmosphere(units: Units) -> float:
    """A producer's pressure limit where a deck gives none."""
    return round(unit_zero("barg", units), 5)


def unit_zero(unit: str, units: Units) -> float:
    """What 0 in `unit` is in the system's own: one atmosphere for a gauge pressure."""
    is_gauge = _fold(unit) in map(_fold, _GAUGE)
    return is_gauge * _ATMOSPHERE * Dimension.PRESSURE.factor("metric", units)


def convert(number: float, unit: str, dimension: Dimension, units: Units) -> float:
    """A number in `unit`, in the system's own. With no unit, it is in that already."""
    return number * unit_size(unit, dimension, units) + unit_zero(unit, units) if unit else number


def split_amount(text: str) -> tuple[float, str]:
    """The number and the unit of "10 MMscf/d"."""
    match = _AMOUNT.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-"))
    if match is None:
        raise InputError(f'"{text}" is not a number with a unit, such as "10 MMscf/d".')
    if match[2].startswith(","):
        raise InputError(f'"{text}": write the number with a decimal point and no commas.')
    number = float(match[1].replace("_", ""))
    if not math.isfinite(number):
        raise InputError(f'"{text}" is not a finite number.')
    return number, match[2]


def amount(value: float | str, dimension: Dimension, units: Units) -> float:
    """A bare number as it is, or a string with its own unit converted to `units`."""
    if not isinstance(value, str):
        return float(value)
    return convert(*split_amount(value), dimension, units)


def difference(value: float | str, dimension: Dimension, units: Units) -> float:
    """An amount by which something changes, for which psig is psi."""
    zero = unit_zero(split_amount(value)[1], units) if isinstance(value, str) else 0.0
    return amount(value, dimension, units) - zero

"""A study's problem with every name, default and unit resolved: the form that a run stores."""

import datetime
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict

from hpcopt.arrays import Mask, Matrix, Vector
from hpcopt.simulators.base import CONTROL_DIMENSION, ControlType
from hpcopt.study.settings import Objective
from hpcopt.units import Units

OBJECTIVES: tuple[Objective, ...] = get_args(Objective)
OBJECTIVE_LABELS = {"npv": "NPV", "npctc": "NPCTC", "npctc_stored": "NPCTC (stored)"}


class Record(BaseModel):
    """Stored as JSON. A field added later needs a default, so that earlier runs still open."""

    model_config = ConfigDict(frozen=True)


class Well(Record):
    """An optimized well, step by step."""

    name: str
    types: tuple[ControlType, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    initial: tuple[float, ...]
    bhp_limits: tuple[float | None, ...]


class Limit(Record):
    """One side of a constraint on a simulated quantity, in the steps (from 0) where it applies."""

    quantity: str
    side: Literal["min", "max"]
    peak: bool
    steps: tuple[int, ...]
    values: tuple[float, ...]
    scales: tuple[float, ...]
    share: float | None  # of the realizations in which it must hold; None for on the mean

    @property
    def extreme(self) -> str:
        """The name of the quantity's worst value inside each step."""
        return f"{self.side}({self.quantity})"

    @property
    def output(self) -> str:
        """The name of the series that is limited."""
        return self.extreme if self.peak else self.quantity


class LinearRow(Record):
    """low <= the sum of factor times control[well, step] <= high."""

    label: str
    terms: tuple[tuple[int, int, float], ...]
    low: float | None
    high: float | None


class Prices(Record):
    """Dollars in each step, for a unit of volume or, for CO2, a tonne."""

    oil_price: tuple[float, ...]
    gas_price: tuple[float, ...]
    water_production_cost: tuple[float, ...]
    water_injection_cost: tuple[float, ...]
    co2_injection_cost: tuple[float, ...]
    co2_production_cost: tuple[float, ...]
    co2_credit: tuple[float, ...]
    discount_rate: float
    co2_density: float  # tonnes in a unit of gas volume
    co2_rates: tuple[str, str] | None  # the summary names of CO2 injected and produced
    co2_in_gas: bool = True  # whether FGPR counts the produced CO2 too


class Realizations(Record):
    """Those that are optimized over."""

    numbers: tuple[int, ...] = (0,)
    weights: tuple[float, ...] = (1.0,)
    tail: float = 1.0  # the worst share that objectives average over: 1 is the mean
    min_success: int = 1


class Definition(Record):
    units: Units
    step_days: tuple[float, ...]
    start: datetime.date | None = None
    start_day: float | None = None
    wells: tuple[Well, ...]
    limits: tuple[Limit, ...]
    linear: tuple[LinearRow, ...]
    prices: Prices
    order: tuple[Objective, ...]
    gammas: tuple[float, ...]
    realizations: Realizations

    @property
    def well_names(self) -> list[str]:
        return [well.name for well in self.wells]

    @property
    def step_ends(self) -> Vector:
        """Days from the start of the first control step."""
        return np.cumsum(self.step_days)

    @cached_property
    def low(self) -> Matrix:
        return np.array([well.low for well in self.wells])

    @cached_property
    def high(self) -> Matrix:
        return np.array([well.high for well in self.wells])

    @property
    def initial(self) -> Matrix:
        return np.array([well.initial for well in self.wells])

    @property
    def free(self) -> Mask:
        """Which of the (well, step) controls the optimizer may move."""
        return self.low < self.high

    def control_unit(self, well: int, step: int) -> str:
        return CONTROL_DIMENSION[self.wells[well].types[step]].label(self.units)

    def normalize(self, controls: Matrix) -> Vector:
        """The free controls in the unit box (Nguyen et al. 2023, Eq. 5)."""
        return (controls - self.low)[self.free] / (self.high - self.low)[self.free]

    def denormalize(self, x: Vector) -> Matrix:
        controls = self.low.copy()
        controls[self.free] += x * (self.high - self.low)[self.free]
        return np.clip(controls, self.low, self.high)

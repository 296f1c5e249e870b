"""A study's problem with every name, default and unit resolved: the form that a run stores."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.formats import display
from hpcopt.simulators.controls import CONTROLS, ControlType, WellPlan
from hpcopt.simulators.quantities import PURCHASE, dimension
from hpcopt.study.calendar import Calendar
from hpcopt.units import Dimension, Units

# The objectives that every study has, with their labels.
BUILT_IN = {"npv": "NPV", "npctc": "NPCTC", "npctc_stored": "NPCTC (stored)"}
# CO2 injected less CO2 produced, which unlike a purchase still moves when none is bought.
NET_CO2 = "CO2_NET"


# What a study's keys mean. A run keeps the meanings that it began with. Since the first edition: a
# realization has its own main file and restart file, and CO2STORE decides the density of CO2.
EDITION = 2


def label(objective: str) -> str:
    return BUILT_IN.get(objective, objective)


class Record(BaseModel):
    """Stored as JSON. A field added later needs a default, so that earlier runs still open."""

    model_config = ConfigDict(frozen=True)

    def __eq__(self, other: object) -> bool:
        """By the fields alone: pydantic would compare the arrays that properties have cached."""
        fields = type(self).model_fields
        return type(other) is type(self) and all(
            getattr(self, f) == getattr(other, f) for f in fields
        )

    def __hash__(self) -> int:
        return hash(tuple(getattr(self, name) for name in type(self).model_fields))


class Well(Record):
    """A row of controls, step by step: most often a well's. `WellPlan` describes the others."""

    name: str
    types: tuple[ControlType, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    initial: tuple[float, ...]
    bhp_limits: tuple[float | None, ...]
    well: str | None = None
    group: str | None = None
    share: str | None = None
    water_first: bool = False
    held: tuple[int, ...] = ()  # if any are: for each step, the first that has its value
    cap: bool = False  # the row is one of the study's limits, which the simulator keeps
    opens: tuple[int, ...] = ()
    left: tuple[int, ...] = ()

    @property
    def plan(self) -> WellPlan:
        return WellPlan(
            self.name,
            self.types,
            self.bhp_limits,
            self.well,
            self.group,
            self.share,
            self.water_first,
            self.low if self.cap else (),
            opens=self.opens,
            left=self.left,
        )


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
        if self.quantity == PURCHASE and self.side == "min" and min(self.values) > 0:
            return NET_CO2
        return self.extreme if self.peak else self.quantity


class LinearRow(Record):
    """low <= the sum of factor times control[well, step] <= high."""

    label: str
    terms: tuple[tuple[int, int, float], ...]
    low: float | None
    high: float | None


class Prices(Record):
    """Dollars in each step, for a unit of volume, a tonne of CO2 or a well's day.

    Days count from the start of the first step. A price that is not given may be empty.
    """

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
    gas_injection_cost: tuple[float, ...] = ()
    co2_purchase_cost: tuple[float, ...] = ()
    co2_recycle_cost: tuple[float, ...] = ()
    well_cost: tuple[float, ...] = ()
    others: dict[str, tuple[float, ...]] = {}  # by the summary name of a rate
    # For a price that is given by date: each day on which it changes, and what to.
    dated: dict[str, tuple[tuple[float, float], ...]] = {}
    escalation: dict[str, float] = {}
    lump_costs: tuple[tuple[float, float], ...] = ()  # each one's day and dollars
    royalty: float = 0.0
    credit_days: float | None = None
    daily: bool = False
    sells_oil: bool = True  # False if the study gives no oil price, and so needs no FOPR
    oil_is_brine: bool = False
    reference_day: float = 0.0  # to which cash is discounted
    currency: str = "$"
    drilling_costs: dict[str, float] = {}  # by well

    @property
    def sells(self) -> bool:
        """False for a storage site."""
        return (any(self.oil_price) and not self.oil_is_brine) or any(self.gas_price)

    @property
    def credited(self) -> bool:
        return self.co2_rates is not None and any(self.co2_credit)


class Function(Record):
    """An objective that is the user's Python function of the rates."""

    source: str  # "economics.py:late_oil"
    reads: dict[str, str]  # the summary name of each key that it asks for


class Realizations(Record):
    """Those that are optimized over."""

    numbers: tuple[int, ...] = (0,)
    weights: tuple[float, ...] = (1.0,)
    tail: float = 1.0  # the worst share that objectives average over: 1 is the mean
    min_success: int = 1
    names: tuple[str, ...] = ()  # of their folders or files, if they have any

    def describe(self, number: int) -> str:
        """ "1 (realization-2)": a folder's own number need not be its place in the list."""
        name = dict(zip(self.numbers, self.names, strict=False)).get(number)
        return f"{number} ({name})" if name else str(number)


class Drilling(Record):
    wells: tuple[str, ...]
    days: tuple[float, ...]
    optional: tuple[str, ...]
    after: dict[str, tuple[str, ...]]
    rigs: int
    most: int


class Position(Record):
    well: str
    spacing: float
    sites: tuple[tuple[int, int], ...]  # where its head may lie
    reach: tuple[tuple[int, int], ...]  # its columns, from its head's


class Columns(Record):
    """The middles of the grid's columns, by J and I from the `first`."""

    first: tuple[int, int]
    x: tuple[tuple[float, ...], ...]
    y: tuple[tuple[float, ...], ...]


class Parameter(Record):
    name: str
    low: float
    high: float
    is_whole: bool
    choices: tuple[int | float | str, ...]  # if it has any, its numbers are their places
    initial: float

    def value(self, number: float) -> int | float | str:
        if self.choices:
            return self.choices[round(number)]
        return round(number) if self.is_whole else float(number)


class Decisions(Record):
    """What is decided beside the controls."""

    drilling: Drilling | None = None
    positions: tuple[Position, ...] = ()
    columns: Columns | None = None
    parameters: tuple[Parameter, ...] = ()
    heads: dict[str, tuple[int, int]] = {}  # of all the model's wells, where it has them
    roles: dict[str, str] = {}

    @property
    def drilled(self) -> tuple[str, ...]:
        return self.drilling.wells if self.drilling else ()

    @property
    def moved(self) -> tuple[str, ...]:
        return tuple(position.well for position in self.positions)

    @property
    def wells(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.drilled, *self.moved)))


class Definition(Record):
    units: Units
    step_days: tuple[float, ...]
    start: datetime.date | None = None
    start_day: float | None = None
    wells: tuple[Well, ...]
    limits: tuple[Limit, ...]
    linear: tuple[LinearRow, ...]
    prices: Prices
    order: tuple[str, ...]
    gammas: tuple[float, ...]
    realizations: Realizations
    functions: dict[str, Function] = {}
    # Each one's weights on objectives before it, and on the last values of series.
    sums: dict[str, dict[str, float]] = {}
    points: int | None = None  # of the front, in place of `gammas`
    monitored: int = 0  # so many last steps are for monitoring, with every optimized well shut
    decisions: Decisions | None = None
    first_day: datetime.date | None = None  # of the first step, if the model has dates
    edition: int = 1

    def but(self, **changes: object) -> "Definition":
        """With other fields. A plain copy would keep the arrays that this one has cached."""
        fields = {name: getattr(self, name) for name in Definition.model_fields}
        return Definition.model_validate(fields | changes)

    @property
    def objectives(self) -> tuple[str, ...]:
        """All that are reported, in the order of the optimizer's rows."""
        return (*BUILT_IN, *self.functions, *self.sums)

    def in_dollars(self, objective: str) -> bool:
        """A sum is taken to be if any of its terms is."""
        return objective in BUILT_IN or any(map(self.in_dollars, self.sums.get(objective, ())))

    def show(self, objective: str, value: float) -> str:
        return self.money(value) if self.in_dollars(objective) else display.plain(value)

    def money(self, value: float) -> str:
        return display.money(value, self.prices.currency)

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.first_day or self.start, self.step_days)

    @property
    def fixed_steps(self) -> int:
        """How many of the first steps are the same in every simulation."""
        if self.decisions or self.edition == 1 or not self.free.any():
            return 0
        return int(self.free.any(axis=0).argmax())

    def shown_unit(self, quantity: str) -> tuple[float, str]:
        """What to multiply a quantity by for people to read, and its unit then: a mass's is t."""
        if (kind := dimension(quantity)) is Dimension.MASS:
            return kind.factor(self.units, "metric") / 1e3, "t"
        return 1.0, kind.label(self.units)

    @property
    def plans(self) -> tuple[WellPlan, ...]:
        def is_guided(well: Well) -> bool:
            kinds = [CONTROLS[name] for name in well.types]
            return well.plan.is_well and all(kind.is_rate and not kind.phase for kind in kinds)

        capped = bool(self.capped)
        return tuple(
            replace(well.plan, wide_open=well.high) if capped and is_guided(well) else well.plan
            for well in self.wells
        )

    @property
    def capped(self) -> list[str]:
        """The field's rates that the simulator keeps under their limits."""
        return [well.plan.achieved(0) for well in self.wells if well.cap]

    @property
    def well_names(self) -> list[str]:
        return [well.name for well in self.wells]

    @property
    def step_ends(self) -> Vector:
        """Days from the start of the first control step."""
        return np.cumsum(self.step_days)

    def _by_step(self, rows: Sequence[Sequence[float]]) -> Matrix:
        return np.array(rows).reshape(-1, len(self.step_days))

    @cached_property
    def low(self) -> Matrix:
        return self._by_step([well.low for well in self.wells])

    @cached_property
    def high(self) -> Matrix:
        return self._by_step([well.high for well in self.wells])

    @property
    def initial(self) -> Matrix:
        return self._by_step([well.initial for well in self.wells])

    @property
    def free(self) -> Mask:
        """Which of the (well, step) controls the optimizer may move."""
        return self.low < self.high

    @property
    def controlled(self) -> Mask:
        """Which of them are the user's own: no cap, no monitoring, and not left to the deck."""
        steps = range(len(self.step_days))
        own = [
            [t < len(steps) - self.monitored and not (w.cap or t in w.left) for t in steps]
            for w in self.wells
        ]
        return np.array(own, dtype=bool).reshape(-1, len(steps))

    def control_unit(self, well: int, step: int) -> str:
        return CONTROLS[self.wells[well].types[step]].dimension.label(self.units)

    @cached_property
    def ends(self) -> tuple[Matrix, Matrix]:
        """The controls at x = 0 and at x = 1.

        An injector's pressure runs downwards, so that any pressure shuts its well as x rises.
        """
        kinds = [[CONTROLS[kind] for kind in well.types] for well in self.wells]
        down = self._by_step([[k.is_pressure and bool(k.phase) for k in row] for row in kinds])
        return np.where(down, self.high, self.low), np.where(down, self.low, self.high)

    @property
    def span(self) -> Matrix:
        """What a control gains from x = 0 to x = 1."""
        return self.ends[1] - self.ends[0]

    @cached_property
    def blocks(self) -> Indices | None:
        """If any control is held: for each place in x, the first place that has its value."""
        if not any(well.held for well in self.wells):
            return None
        steps = np.array([well.held or range(len(self.step_days)) for well in self.wells])
        place = np.cumsum(self.free).reshape(self.free.shape) - 1
        return np.take_along_axis(place, steps, axis=1)[self.free]

    def normalize(self, controls: Matrix) -> Vector:
        """The free controls in the unit box (Nguyen et al. 2023, Eq. 5)."""
        return (controls - self.ends[0])[self.free] / self.span[self.free] + 0.0

    def denormalize(self, x: Vector) -> Matrix:
        """A plan may follow the controls in x."""
        controls, x = self.ends[0].copy(), x[: self.free.sum()]
        controls[self.free] += (x if self.blocks is None else x[self.blocks]) * self.span[self.free]
        return np.clip(controls, self.low, self.high)

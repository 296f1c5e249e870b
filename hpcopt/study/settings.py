"""The study file's tables, as the user wrote them."""

import contextlib
import datetime
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from hpcopt.formats.toml import Amount, AnyCase, OneOrMore, TomlTable, as_amount
from hpcopt.simulators.controls import ControlType
from hpcopt.units import Units

MAX_STEPS = 1000
MAX_YEARS = 20_000
MAX_CONTROLS = 50_000
MAX_CONSTRAINTS = 20_000
MAX_REALIZATIONS = 1000
MAX_GAMMAS = 50
MAX_DECISIONS = 100  # wells to drill, wells to move and parameters, each
MAX_SITES = 250_000

# One amount, one for each step, or amounts by the date or day from which each holds.
Priced = list[float | str] | dict[str, float | str]


def _date(value: Any) -> datetime.date:
    """A date as TOML has it, between quotes, or as a deck does: "1 JAN 2030"."""
    if isinstance(value, str):
        text = " ".join(value.replace("'", " ").upper().replace("JLY", "JUL").split())
        for form in ("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%d-%b-%Y", "%Y-%m-%d 00:00:00"):
            with contextlib.suppress(ValueError):
                return datetime.datetime.strptime(text, form).date()
        raise ValueError(f'"{value}" is not a date such as 2030-01-31')
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    if type(value) is not datetime.date:
        raise ValueError(f"should be a date such as 2030-01-31; found {value}")
    return value


def _rising(dates: list[datetime.date]) -> list[datetime.date]:
    if len(dates) < 2:
        raise ValueError(
            "needs two or more: the day on which each period begins, and the last's end"
        )
    for before, date in pairwise(dates):
        if date <= before:
            raise ValueError(f"{date} follows {before}, but each date must be later than the last")
    return dates


def _start(value: Any) -> datetime.date | float:
    if type(value) in (int, float) and 0 <= value < float("inf"):
        return float(value)
    if not isinstance(value, str | datetime.date):
        raise ValueError(f"should be a date, or days from the model's start; found {value}")
    return _date(value)


def _option(value: Any) -> float | int | str:
    return value if type(value) is int else as_amount(value)


def _holds(value: Any) -> float | None:
    word = value.strip().lower() if isinstance(value, str) else None
    if word in ("mean", "all"):
        return None if word == "mean" else 1.0
    if type(value) in (int, float) and 0 < value <= 1:
        return float(value)
    raise ValueError(f'should be "mean", "all" or a share such as 0.9; found {value!r}')


def _priced(value: Any) -> Priced:
    if isinstance(value, dict):
        found: Priced = {key: as_amount(each) for key, each in value.items()}
    else:
        found = [as_amount(each) for each in (value if isinstance(value, list) else [value])]
    if not found:
        raise ValueError("is empty")
    return found


def _one_or_each(value: Any) -> float | str | dict[str, float | str]:
    if isinstance(value, dict):
        return {key: as_amount(each) for key, each in value.items()}
    return as_amount(value)


def _name(value: Any) -> Any:
    return str(value) if type(value) is int else value


Count = Annotated[int, Field(ge=1, strict=True)]
Index = Annotated[int, Field(ge=0, strict=True)]
Share = Annotated[float, Field(gt=0, le=1, strict=True)]
# One amount, or one for each step.
Series = Annotated[list[Amount], OneOrMore, Field(min_length=1)]
Wells = Annotated[list[Annotated[str, BeforeValidator(_name)]], OneOrMore, Field(min_length=1)]
Steps = Annotated[list[Count], OneOrMore, Field(min_length=1)]
Type = Annotated[ControlType, AnyCase]
Price = Annotated[Priced | None, PlainValidator(_priced)]
Date = Annotated[datetime.date, PlainValidator(_date)]
Dates = Annotated[list[Date], OneOrMore, Field(max_length=MAX_STEPS + 1), AfterValidator(_rising)]
# One amount, or one for each well.
ByWell = Annotated[float | str | dict[str, float | str], PlainValidator(_one_or_each)]
Span = Annotated[list[Count], OneOrMore, Field(min_length=1, max_length=2)]
Option = Annotated[float | int | str, PlainValidator(_option)]


class Schedule(TomlTable):
    steps: Annotated[Count, Field(le=MAX_STEPS)] | None = None
    step_days: Annotated[Series, Field(max_length=MAX_STEPS)] | None = None
    dates: Dates | None = None
    start: Annotated[datetime.date | float | None, PlainValidator(_start)] = None
    monitor_days: Annotated[Series, Field(max_length=MAX_STEPS)] | None = None


class Cycle(TomlTable):
    on: Count
    off: Count
    offset: Index = 0


class Controls(TomlTable):
    wells: Wells | None = None
    groups: Wells | None = None
    type: Type
    bounds: Annotated[list[Series], Field(min_length=2, max_length=2)] | None = None
    initial: Series | None = None
    bhp_limit: Series | None = None
    steps: Steps | None = None
    cycle: Cycle | None = None
    table: str | None = None
    hold: Steps | None = None
    starts_with: Annotated[Literal["gas", "water"], AnyCase] | None = None
    dates: Dates | None = None
    open: bool = Field(default=False, strict=True)


class Drilling(TomlTable):
    wells: Wells
    days: ByWell
    cost: ByWell = 0.0
    rigs: Count = 1
    optional: Annotated[list[Annotated[str, BeforeValidator(_name)]], OneOrMore] = Field(default=[])
    max_wells: Index | None = None
    after: dict[str, Wells] = Field(default={})


class Position(TomlTable):
    wells: Wells
    i: Span | None = None
    j: Span | None = None
    spacing: Amount = 0.0


class Parameter(TomlTable):
    name: str
    bounds: Annotated[list[Option], Field(min_length=2, max_length=2)] | None = None
    integer: bool = Field(default=False, strict=True)
    choices: Annotated[list[Option], Field(min_length=1, max_length=1000)] | None = None
    initial: Option | None = None


class Constraint(TomlTable):
    quantity: str
    per: str | None = None
    min: Series | None = None
    max: Series | None = None
    scale: Amount | None = None
    on: Annotated[Literal["average", "peak"], AnyCase] = "average"
    steps: Steps | None = None
    holds: Annotated[float | None, PlainValidator(_holds)] = None


class LinearConstraint(TomlTable):
    kind: Annotated[Literal["sum", "total", "change"], AnyCase]
    wells: Wells
    type: Type | None = None
    min: Series | None = None
    max: Series | None = None
    steps: Steps | None = None


class Economics(TomlTable):
    oil_price: Price = None
    gas_price: Price = None
    water_production_cost: Price = None
    water_injection_cost: Price = None
    gas_injection_cost: Price = None
    co2_injection_cost: Price = None
    co2_production_cost: Price = None
    co2_purchase_cost: Price = None
    co2_recycle_cost: Price = None
    co2_credit: Price = None
    well_cost: Price = None
    prices: dict[str, Price] = Field(default={})
    lump_costs: dict[str, Amount] = Field(default={})
    royalty: Amount = 0.0
    credit_years: Amount | None = None
    escalation: Annotated[float | str | dict[str, float | str], PlainValidator(_one_or_each)] = 0.0
    discount_rate: Amount = 0.0
    discounting: Annotated[Literal["step_end", "daily"], AnyCase] = "step_end"
    co2_density: Amount | None = None
    reference_date: Date | None = None
    currency: str = Field(default="$", min_length=1, max_length=8)


class Objectives(TomlTable):
    order: Annotated[list[str], OneOrMore] = Field(default=["npv"], min_length=1)
    sums: dict[str, dict[str, Annotated[float, Field(strict=True)]]] = Field(default={})
    functions: dict[str, str] = Field(default={})
    points: Annotated[int, Field(ge=2, le=MAX_GAMMAS, strict=True)] | None = None
    gamma: Annotated[list[Share], OneOrMore] = Field(
        default=[0.99], min_length=1, max_length=MAX_GAMMAS
    )
    statistic: Annotated[Literal["mean", "cvar"], AnyCase] = "mean"
    cvar_level: Share | None = None


class Realizations(TomlTable):
    count: Annotated[Count, Field(le=MAX_REALIZATIONS)] | None = None
    folders: Annotated[list[str], OneOrMore, Field(min_length=1)] | None = None
    files: Annotated[list[str], OneOrMore, Field(min_length=1)] | None = None
    replaces: str | None = None
    weights: list[Annotated[float, Field(gt=0, strict=True)]] | None = None
    min_success: Count | None = None
    holdout: Annotated[list[Index], OneOrMore] = Field(default=[])


class Outline(TomlTable):
    """The top level. Each table is validated by itself, so that one fault hides no other."""

    name: str | None = None
    units: Annotated[Units, AnyCase]
    simulator: dict[str, Any]
    schedule: dict[str, Any] = Field(default={})
    controls: Annotated[list[dict[str, Any]], OneOrMore] = Field(default=[])
    drilling: dict[str, Any] | None = None
    positions: Annotated[list[dict[str, Any]], OneOrMore] = Field(default=[])
    parameters: Annotated[list[dict[str, Any]], OneOrMore] = Field(default=[])
    constraints: Annotated[list[dict[str, Any]], OneOrMore] = Field(default=[])
    linear_constraints: Annotated[list[dict[str, Any]], OneOrMore] = Field(default=[])
    economics: dict[str, Any] = Field(default={})
    objectives: dict[str, Any] = Field(default={})
    optimizer: dict[str, Any] = Field(default={})
    realizations: dict[str, Any] = Field(default={})
    cluster: dict[str, Any] = Field(default={})

"""`[economics]`: prices as people write them, resolved into dollars for the study's units."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcopt.errors import ErrorList, InputError, suggestion
from hpcopt.simulators import quantities
from hpcopt.simulators.base import Model
from hpcopt.study.constraints import summary_names
from hpcopt.study.context import Context
from hpcopt.study.definition import Prices, Well
from hpcopt.study.settings import Economics, Priced
from hpcopt.units import VOLUME_OF, Dimension, Units, amount, split_amount, unit_size

CO2_TONNES_PER_MSCF = 0.0526  # an ideal gas at 60 F and 14.696 psia

_NEAR_YEARS = 100
_TONNES = {"t": 1.0, "tonne": 1.0, "tonnes": 1.0, "tco2": 1.0, "kg": 1e-3, "lb": 0.45359237e-3}
# Each price's label and what it is paid on; None is a tonne of CO2.
PRICES: dict[str, tuple[str, Dimension | None]] = {
    "oil_price": ("Oil price", Dimension.LIQUID_VOLUME),
    "gas_price": ("Gas price", Dimension.GAS_VOLUME),
    "water_production_cost": ("Water production cost", Dimension.LIQUID_VOLUME),
    "water_injection_cost": ("Water injection cost", Dimension.LIQUID_VOLUME),
    "gas_injection_cost": ("Gas injection cost", Dimension.GAS_VOLUME),
    "co2_injection_cost": ("CO2 injection cost", None),
    "co2_production_cost": ("CO2 production cost", None),
    "co2_purchase_cost": ("CO2 purchase cost", None),
    "co2_recycle_cost": ("CO2 recycling cost", None),
    "co2_credit": ("CO2 credit", None),
    "well_cost": ("Cost of an open well", Dimension.DAYS),
}


def read_price(
    value: float | str, volume: Dimension | None, context: Context, density: float = 1.0
) -> float:
    if not isinstance(value, str):
        return value
    units, name = context.units, context.currency
    currency = r"\$|usd" if name.lower() in ("$", "usd") else re.escape(name)
    number, unit = split_amount(re.sub(rf"^\s*(?:{currency})", "", value, flags=re.IGNORECASE))
    per = re.fullmatch(rf"(?:{currency})?\s*(?:(?:/|per)\s*(.+))?", unit, re.IGNORECASE)
    if per is None:
        raise InputError(f'"{value}" is not a price such as "82 {name}/stb" or "35 {name}/t".')
    if per[1] is None:
        return number
    if volume is not None:
        return number / unit_size(per[1], volume, units)
    if per[1].lower() in _TONNES:
        return number / _TONNES[per[1].lower()]
    return number / (unit_size(per[1], Dimension.GAS_VOLUME, units) * density)


def _density(value: float | str | None, units: Units, known: float | None) -> float:
    """`known` is the simulator's own, in tonnes for a standard cubic metre."""
    usual = CO2_TONNES_PER_MSCF / Dimension.GAS_VOLUME.factor("field", units)
    if value is None:
        return usual if known is None else known * Dimension.GAS_VOLUME.factor(units, "metric")
    density, unit = split_amount(value) if isinstance(value, str) else (value, "")
    if unit:
        mass, _, volume = unit.partition("/")
        if mass.strip().lower() not in _TONNES or not volume:
            raise InputError(f'"{value}" is not a density such as "1.86 kg/sm3".')
        density *= _TONNES[mass.strip().lower()] / unit_size(volume, Dimension.GAS_VOLUME, units)
    if not 0 < density < 30 * usual:
        raise InputError(
            f"{density:g} t/{Dimension.GAS_VOLUME.label(units)} is not a gas at the surface; "
            f'CO2 has {usual:.3g}. A string may carry its unit: "1.86 kg/sm3".'
        )
    return density


def _share(value: float | str, least: float = 0.0, of: str = "") -> float:
    share = amount(value, Dimension.FRACTION, "metric")
    if share >= 1:
        raise InputError(f"{share:g} is {share:.0%}{of}. For {share:g}%, write {share / 100:g}.")
    if share < least:
        raise InputError(f"{share:g} is {f'below {least:g}' if least else 'negative'}.")
    return share


def _credit_days(value: float | str) -> float:
    number, unit = split_amount(value) if isinstance(value, str) else (value, "")
    if number < 0:
        raise InputError(f"{number:g} is negative.")
    return number * unit_size(unit or "years", Dimension.DAYS, "metric")


@dataclass
class _Reader:
    """Reads prices, and keeps those that are given by date."""

    context: Context
    density: float
    dated: dict[str, tuple[tuple[float, float], ...]] = field(default_factory=dict)

    def day(self, key: str) -> float:
        """A date, or days from the start of the first step."""
        if not re.fullmatch(r"\d{4}-\d\d-\d\d", key.strip()):
            try:
                return amount(key, Dimension.DAYS, "metric")
            except InputError:
                raise InputError(f'"{key}" is not a date such as 2030-01-31, nor a day.') from None
        if self.context.first_day is None:
            raise InputError(
                f"the model has no dates, so {key} means nothing. Give days from the first step."
            )
        try:
            return float((datetime.date.fromisoformat(key.strip()) - self.context.first_day).days)
        except ValueError:
            raise InputError(f"there is no such date as {key}.") from None

    def by_day(
        self, given: dict[str, float | str], per: Dimension | None
    ) -> list[tuple[float, float]]:
        if years := [key for key in given if re.fullmatch(r"(19|20|21)\d\d", key.strip())]:
            raise InputError(
                f'{years[0]} may be a year or a day. Write {years[0]}-01-01, or "{years[0]} d".'
            )
        return sorted(
            (self.day(k), read_price(v, per, self.context, self.density)) for k, v in given.items()
        )

    def by_step(self, name: str, given: Priced, per: Dimension | None) -> tuple[float, ...]:
        """For a price by date, its mean over each step."""
        context = self.context
        if isinstance(given, list):
            values = [read_price(value, per, context, self.density) for value in given]
            return tuple(context.spread(values, range(context.steps)).tolist())
        changes = self.dated[name] = tuple(self.by_day(given, per))
        days, prices = np.array(changes).T
        if days[0] > 0:
            raise InputError(f"has no price for the first {days[0]:g} days. Add one for day 0.")
        if len(set(days)) < len(days):
            raise InputError("has two prices for one day.")
        edges = np.cumsum([0.0, *context.step_days])
        knots = np.append(days, max(days[-1], edges[-1]) + 1)
        paid = np.interp(edges, knots, np.cumsum([0.0, *(prices * np.diff(knots))]))
        return tuple((np.diff(paid) / context.step_days).tolist())

    def lumps(self, given: dict[str, float | str]) -> tuple[tuple[float, float], ...]:
        lumps = self.by_day(given, Dimension.FRACTION)
        self._check_near([day for day, _ in lumps])
        return tuple(lumps)

    def reference_day(self, date: datetime.date | None) -> float:
        self._check_near([day := 0.0 if date is None else self.day(date.isoformat())])
        return day

    def _check_near(self, days: list[float]) -> None:
        end = sum(self.context.step_days)
        if far := [day for day in days if not -_NEAR_YEARS * 365 <= day <= end + _NEAR_YEARS * 365]:
            raise InputError(
                f"day {far[0]:g} is over {_NEAR_YEARS} years from the steps, the limit."
            )


def _escalation(table: Economics, names: Sequence[str]) -> dict[str, float]:
    """For the prices that are given, by their keys or their summary names."""
    given = table.escalation
    known = {name.casefold(): name for name in names}
    rates = given if isinstance(given, dict) else dict.fromkeys(names, given)
    for key in rates:
        if key.strip().casefold() not in known:
            raise InputError(f'"{key}" is no price of this study.{suggestion(key, names)}')
    found = {known[k.strip().casefold()]: _share(v, -0.5, " a year") for k, v in rates.items()}
    return {name: rate for name, rate in found.items() if rate}


def _check_streams(prices: dict[str, tuple[float, ...]], model: Model, problems: ErrorList) -> None:
    for key, verb in (("gas_price", "sold too"), ("gas_injection_cost", "priced as gas too")):
        if any(prices.get(key, ())) and model.co2_rates and model.co2_rates[1] == "FGPR":
            problems.add(
                f"economics.{key}",
                f"this model's gas is its CO2, so it cannot be {verb}. If it is no CO2, set"
                ' co2 = "none" in [simulator].',
            )
    for key in ("co2_purchase_cost", "co2_recycle_cost"):
        if any(prices.get(key, ())) and not model.co2_rates:
            problems.add(f"economics.{key}", "the model has no CO2.")


def resolve_prices(
    table: Economics,
    model: Model | None,
    wells: Sequence[Well],
    context: Context,
    density: float | None,
) -> Prices:
    problems, reader = ErrorList(), _Reader(context, 1.0)
    with problems.at("economics.co2_density"):
        reader.density = _density(table.co2_density, context.units, density)
    zero = (0.0,) * context.steps
    prices = {key: zero for key in PRICES if Prices.model_fields[key].is_required()}
    given = [key for key in PRICES if getattr(table, key) is not None]
    for key in given:
        with problems.at(f"economics.{key}"):
            prices[key] = reader.by_step(key, getattr(table, key), PRICES[key][1])
    others: dict[str, tuple[float, ...]] = {}
    for key, priced in table.prices.items():
        with problems.at(f"economics.prices.{key}"):
            for name in summary_names(key, model, wells):
                volume = VOLUME_OF.get(quantities.dimension(name))
                if (
                    volume is None and not quantities.is_user_defined(name)
                ) or quantities.split_extreme(name)[0]:
                    hint = f' Write "{rate}".' if (rate := quantities.rate_of(name)) else ""
                    raise InputError(f"is not a rate, so it has no volume to pay on.{hint}")
                if name in others:
                    raise InputError(f"{name} has a price already.")
                others[name] = reader.by_step(name, priced or [], volume or Dimension.FRACTION)
    found: dict[str, object] = {}
    for key, name, read in (
        ("discount_rate", "discount_rate", lambda value: _share(value, of=" a year")),
        ("royalty", "royalty", _share),
        ("credit_years", "credit_days", lambda v: None if v is None else _credit_days(v)),
        ("reference_date", "reference_day", reader.reference_day),
        ("lump_costs", "lump_costs", reader.lumps),
        ("escalation", "escalation", lambda _: _escalation(table, [*given, *others])),
    ):
        with problems.at(f"economics.{key}"):
            found[name] = read(getattr(table, key))
    if model is not None:
        _check_streams(prices, model, problems)
    problems.raise_any()
    return Prices.model_validate(
        prices
        | found
        | {
            "currency": context.currency,
            "others": others,
            "dated": reader.dated,
            "daily": table.discounting == "daily",
            "co2_density": reader.density,
            "co2_rates": model.co2_rates if model else None,
            "co2_in_gas": model is None or model.co2_in_gas,
            "sells_oil": table.oil_price is not None,
            "oil_is_brine": model is not None and model.oil_is_brine,
        }
    )

"""Prices, and the objectives that they make of rates (Nguyen et al. 2023, Eqs. 1 and 3)."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.errors import ErrorList, InputError
from hpcopt.simulators.base import Model
from hpcopt.study.context import Context
from hpcopt.study.definition import Prices
from hpcopt.study.settings import Economics, Objective
from hpcopt.units import Dimension, Units, amount, split_amount, unit_size

CO2_TONNES_PER_MSCF = 0.0526  # an ideal gas at 60 F and 14.696 psia

_TONNES = {"t": 1.0, "tonne": 1.0, "tonnes": 1.0, "tco2": 1.0, "kg": 1e-3, "lb": 0.45359237e-3}
# What each price is paid on; None is a tonne of CO2.
_PAID_ON = {
    "oil_price": Dimension.LIQUID_VOLUME,
    "gas_price": Dimension.GAS_VOLUME,
    "water_production_cost": Dimension.LIQUID_VOLUME,
    "water_injection_cost": Dimension.LIQUID_VOLUME,
    "co2_injection_cost": None,
    "co2_production_cost": None,
    "co2_credit": None,
}


def _price(value: float | str, volume: Dimension | None, density: float, units: Units) -> float:
    if not isinstance(value, str):
        return value
    number, unit = split_amount(value.strip().removeprefix("$"))
    per = re.fullmatch(r"(?:\$|usd)?\s*(?:(?:/|per)\s*(.+))?", unit, re.IGNORECASE)
    if per is None:
        raise InputError(f'"{value}" is not a price such as "82 $/stb" or "35 $/t".')
    if per[1] is None:
        return number
    if volume is not None:
        return number / unit_size(per[1], volume, units)
    if per[1].lower() in _TONNES:
        return number / _TONNES[per[1].lower()]
    return number / (unit_size(per[1], Dimension.GAS_VOLUME, units) * density)


def _density(value: float | str | None, units: Units) -> float:
    usual = CO2_TONNES_PER_MSCF / Dimension.GAS_VOLUME.factor("field", units)
    if value is None:
        return usual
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


def _discount_rate(value: float | str) -> float:
    rate = amount(value, Dimension.FRACTION, "metric")
    if rate >= 1:
        raise InputError(f"{rate:g} is {rate:.0%} a year. For {rate:g}%, write {rate / 100:g}.")
    if rate < 0:
        raise InputError(f"{rate:g} is negative.")
    return rate


def resolve_prices(table: Economics, model: Model | None, context: Context) -> Prices:
    co2_rates = model.co2_rates if model else None
    problems = ErrorList()
    density, rate, prices = 1.0, 0.0, {}
    with problems.at("economics.co2_density"):
        density = _density(table.co2_density, context.units)
    with problems.at("economics.discount_rate"):
        rate = _discount_rate(table.discount_rate)
    for key, volume in _PAID_ON.items():
        with problems.at(f"economics.{key}"):
            values = [_price(v, volume, density, context.units) for v in getattr(table, key)]
            prices[key] = tuple(context.spread(values, range(context.steps)).tolist())
    if any(prices.get("gas_price", ())) and co2_rates is not None and co2_rates[1] == "FGPR":
        problems.add(
            "economics.gas_price", "this model's gas is its CO2, so it cannot be sold too."
        )
    problems.raise_any()
    return Prices(
        **prices,
        discount_rate=rate,
        co2_density=density,
        co2_rates=co2_rates,
        co2_in_gas=model is None or model.co2_in_gas,
    )


def cash_weights(prices: Prices, step_days: Sequence[float]) -> dict[Objective, dict[str, Vector]]:
    """For each objective, the present value of a unit rate in each step, by summary name.

    Cash is discounted from the end of its control step. Quantities without a price are left out.
    """
    days = np.array(step_days)
    worth = days / (1 + prices.discount_rate) ** (np.cumsum(days) / 365)
    terms: list[tuple[Objective, str, Sequence[float], float]] = [
        ("npv", "FOPR", prices.oil_price, 1),
        ("npv", "FGPR", prices.gas_price, 1),
        ("npv", "FWPR", prices.water_production_cost, -1),
        ("npv", "FWIR", prices.water_injection_cost, -1),
    ]
    if prices.co2_rates is not None:
        injected, produced = prices.co2_rates
        terms += [
            ("npv", injected, prices.co2_injection_cost, -prices.co2_density),
            ("npv", produced, prices.co2_production_cost, -prices.co2_density),
            ("npv", produced, prices.gas_price, -float(prices.co2_in_gas)),
            ("npctc", injected, prices.co2_credit, prices.co2_density),
            ("npctc_stored", injected, prices.co2_credit, prices.co2_density),
            ("npctc_stored", produced, prices.co2_credit, -prices.co2_density),
        ]
    weights: dict[Objective, dict[str, Vector]] = {"npv": {}, "npctc": {}, "npctc_stored": {}}
    for objective, name, price, factor in terms:
        if any(price) and factor:
            so_far = weights[objective].get(name, 0.0)
            weights[objective][name] = so_far + factor * np.array(price) * worth
    return weights


def co2_tonnes(
    prices: Prices, step_days: Sequence[float], rates: Mapping[str, Vector]
) -> tuple[float, float] | None:
    """Tonnes injected and tonnes stored over the control steps, if the rates tell."""
    if prices.co2_rates is None or not all(name in rates for name in prices.co2_rates):
        return None
    injected, produced = (rates[n] @ step_days * prices.co2_density for n in prices.co2_rates)
    return float(injected), float(injected - produced)

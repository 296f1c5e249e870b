"""First guesses at the controls' bounds: from what the wells achieve, or else from the deck alone."""

import math
from dataclasses import replace

import numpy as np

from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.simulators.deck.reader import Deck
from hpcopt.study.cash_flow import Rates
from hpcopt.templates.from_deck.controls import OwnControls, Setting, atmosphere
from hpcopt.units import Dimension

# A rate is a placeholder from this many sm3/d of liquid, or a thousand times that of gas.
_PLACEHOLDER = 1.5e4
# A target that is out of reach by this factor is lowered to a little above the well's peak.
_OUT_OF_REACH, _ABOVE_PEAK = 1.5, 1.05
# A drawdown counts as at least this share of the field's pressure.
_LEAST_DRAWDOWN = 0.02


def from_the_deck(setting: Setting, deck: Deck) -> tuple[float, float]:
    """Half of a rate to each side, or half of the drawdown from the initial pressure."""
    kind, value = CONTROLS[setting.type], setting.value
    if not setting.flowing:
        return value, value
    if not kind.is_pressure:
        return value / 2, 1.5 * value
    drawdown = (deck.initial_pressure or value) - value
    drawdown *= -1 if kind.phase else 1
    reach = drawdown / 2 if drawdown > 0 and kind.mode == "BHP" else value / 10
    return max(value - reach, value / 2), value if kind.phase else value + reach


def are_in_doubt(own: OwnControls, deck: Deck) -> bool:
    """Whether any control looks like a placeholder, or like a pressure left at its default."""

    def is_odd(setting: Setting) -> bool:
        dimension = CONTROLS[setting.type].dimension
        if dimension is Dimension.PRESSURE:
            return setting.value < 1.1 * atmosphere(deck)
        most = _PLACEHOLDER * (1e3 if dimension is Dimension.GAS_RATE else 1)
        return setting.value * dimension.factor(deck.units, "metric") >= most

    return any(is_odd(each) for settings in own.wells.values() for each in settings if each.flowing)


def _short(value: float, up: bool = False) -> float:
    """With three digits."""
    if value <= 0:
        return 0.0
    digits = 2 - math.floor(math.log10(value))
    return round((math.ceil if up else math.floor)(value * 10**digits) / 10**digits, digits)


def _rate(setting: Setting, name: str, step: int, rates: Rates) -> Setting:
    peaks, mean = rates[f"max({name})"], rates[name][step]
    if not (peak := peaks[step] if mean > 0 else peaks.max()) > 0:
        return setting
    value = setting.value
    if _OUT_OF_REACH * peak < value:
        value = _short(_ABOVE_PEAK * peak, up=True)
    low = value / 2 if mean > 0.75 * value or mean <= 0 else _short(mean / 2)
    return replace(setting, value=value, bounds=(low, 1.5 * value))


def _pressure(setting: Setting, row: WellPlan, step: int, rates: Rates, deck: Deck) -> Setting:
    """For an injector, all pressures are negated, so that a higher one means less flow."""
    name, sign = row.achieved(step), -1 if CONTROLS[setting.type].phase else 1
    if not rates[name][step]:
        return setting
    field = rates["FPR"][step]
    half = max(sign * (field - rates[row.summary_name("BHP")][step]), _LEAST_DRAWDOWN * field) / 2
    furthest = sign * rates[f"{'min' if sign > 0 else 'max'}({name})"][step]
    own = sign * setting.value
    most = max(own + half, sign * rates[name][step] + half)
    if furthest - half > own:  # another limit holds the well, far from this one
        least = own = sign * _short(abs(furthest - half), up=sign < 0)
    else:
        least = own if sign < 0 else min(max(_short(own - half), own / 2, atmosphere(deck)), own)
    most = sign * _short(max(sign * most, atmosphere(deck)), up=sign > 0)
    low, high = sorted((sign * least, sign * most))
    return replace(setting, value=sign * own, bounds=(low, high))


def from_a_simulation(
    settings: tuple[Setting, ...], row: WellPlan, rates: Rates, deck: Deck
) -> tuple[Setting, ...]:
    """With bounds between which the control has an effect, and an initial value that does the same."""

    def at(step: int, setting: Setting) -> Setting:
        if not setting.flowing or not np.any(rates.get(row.achieved(step), 0)):
            return setting
        if CONTROLS[setting.type].is_pressure:
            return _pressure(setting, row, step, rates, deck)
        return _rate(setting, row.achieved(step), step, rates)

    return tuple(at(step, setting) for step, setting in enumerate(settings))

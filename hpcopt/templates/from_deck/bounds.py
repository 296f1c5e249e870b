"""First guesses at the controls' bounds: from what the wells achieve, or from the deck alone."""

import math
from dataclasses import replace

import numpy as np

from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.targets import Setting
from hpcopt.study.cash_flow import Rates
from hpcopt.templates.from_deck.controls import OwnControls
from hpcopt.units import Dimension, atmosphere

# A rate is a placeholder from this many sm3/d of liquid, or a thousand times that of gas.
_PLACEHOLDER = 1.5e4
# A rate is far out of reach from this many times the well's peak.
_OUT_OF_REACH = 3.0
# Less than this rate, or than this share of a well's highest, is no flow.
_TRICKLE = 1e-3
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
            return setting.value < 1.1 * atmosphere(deck.units)
        most = _PLACEHOLDER * (1e3 if dimension is Dimension.GAS_RATE else 1)
        return setting.value * dimension.factor(deck.units, "metric") >= most

    return any(is_odd(each) for settings in own.wells.values() for each in settings if each.flowing)


def _short(value: float, up: bool = False) -> float:
    """With three digits."""
    if value <= 0:
        return 0.0
    digits = 2 - math.floor(math.log10(value))
    return round((math.ceil if up else math.floor)(value * 10**digits) / 10**digits, digits)


def _rate(
    setting: Setting, row: WellPlan, step: int, rates: Rates, margin: float | None
) -> Setting:
    """A group's target is a capacity, and stays if the group comes near it at any time."""
    name = row.achieved(step)
    peaks, means = rates[f"max({name})"], rates[name]
    flowed = means[step] > _TRICKLE * means.max()
    peak, mean = (peaks[step], means[step]) if flowed else (peaks.max(), means.max())
    value, high = setting.value, max(setting.value, _short(1.5 * peak, up=True))
    if value > _OUT_OF_REACH * (peaks.max() if row.group else peak) and margin is not None:
        value, high = (_short(factor * peak, up=True) for factor in (1 + margin, 1.5 + margin))
    bounds = (value / 2, 1.5 * value) if mean > 0.9 * value else (_short(mean / 2), high)
    return replace(setting, value=value, bounds=bounds)


def _pressure(
    setting: Setting, row: WellPlan, step: int, rates: Rates, deck: Deck, margin: float | None
) -> Setting:
    """Half of the drawdown to each side. An injector's pressure is not raised above the deck's."""
    name, value, kind = row.achieved(step), setting.value, CONTROLS[setting.type]
    if not (bottom := rates[row.summary_name("BHP")][step]) or rates[name][step] <= 0:
        return setting
    sign, field = -1 if kind.phase else 1, rates["FPR"][step]  # the sign of a change that chokes
    half = max(sign * (field - bottom), _LEAST_DRAWDOWN * field) / 2
    reached = rates[f"{'max' if kind.phase else 'min'}({name})"][step]
    is_held = sign * (reached - value) > half  # by another limit, far from this one
    if is_held and margin is not None:
        nearer = _short(reached - sign * (1 + 2 * margin) * half, up=sign < 0)
        value = min(value, nearer) if kind.phase else max(value, nearer)
    choked = _short(max(rates[name][step] + sign * half, atmosphere(deck.units)), up=sign > 0)
    if kind.phase:
        return replace(setting, value=value, bounds=(min(choked, value), value))
    opened = value if is_held else max(_short(value - half), value / 2, atmosphere(deck.units))
    return replace(setting, value=value, bounds=(min(opened, value), max(choked, value)))


def from_a_simulation(
    settings: tuple[Setting, ...], row: WellPlan, rates: Rates, deck: Deck, margin: float | None
) -> tuple[Setting, ...]:
    """With bounds between which the control has an effect.

    Given a `margin`, a value that is far out of reach is moved to that share beyond it.
    """

    def at(step: int, setting: Setting) -> Setting:
        if not setting.flowing or np.max(rates.get(row.achieved(step), 0)) < _TRICKLE:
            return setting
        if CONTROLS[setting.type].is_pressure:
            return _pressure(setting, row, step, rates, deck, margin)
        return _rate(setting, row, step, rates, margin)

    return tuple(at(step, setting) for step, setting in enumerate(settings))

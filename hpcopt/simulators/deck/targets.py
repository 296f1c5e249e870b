"""A deck's own targets for its wells and groups, as the controls that would restate them."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcopt.simulators.controls import CONTROLS, ControlType, type_of
from hpcopt.simulators.deck.groups import Stream, Target
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import number
from hpcopt.simulators.deck.schedule import Moment
from hpcopt.simulators.deck.wells import Well
from hpcopt.units import atmosphere


@dataclass(frozen=True)
class Setting:
    """A well's control in one step. It is not `flowing` where the deck has the well shut."""

    type: ControlType
    value: float
    flowing: bool = True
    bounds: tuple[float, float] | None = None  # once a simulation has shown what has an effect


# A well's or a group's setting at a moment; None while it is shut, or if no control restates it.
Reader = Callable[[Moment], Setting | None]


def _observed(well: Well) -> tuple[str, float]:
    """The mode and rate that go on from a producer's last observed rates."""
    oil, water, gas = (number(well.value(name)) or 0.0 for name in ("ORAT", "WRAT", "GRAT"))
    rates = {"ORAT": oil, "WRAT": water, "GRAT": gas, "LRAT": oil + water}
    makes_gas = well.phase == "GAS" or (gas > 0 and not oil + water)
    mode = well.mode if well.mode in rates else "GRAT" if makes_gas else "LRAT"
    return mode, rates[mode]


def _handle(well: Well, deck: Deck) -> tuple[str, float | None]:
    """The mode and target of a well that is not on observed rates.

    Under a group's control, its own handle is a limit. A pressure that is left at its default does
    less than any limit on a rate.
    """
    well = well.with_value("BHP", well.value("BHP") or well.default_pressure)
    pressure, injects = number(well.value("BHP")), well.role == "injector"
    if well.mode not in ("GRUP", "BHP"):
        return well.mode, number(well.value(well.mode))
    rates = [n for n in ("RATE", "LRAT", "ORAT", "GRAT", "WRAT", "RESV") if number(well.value(n))]
    defaulted = well.value("BHP") is None or (pressure or np.inf) < 1.1 * atmosphere(deck.units)
    if rates and (defaulted or (injects and well.mode == "GRUP")):
        return rates[0], number(well.value(rates[0]))
    return "BHP", atmosphere(deck.units) if well.value("BHP") is None and not injects else pressure


def setting_of(well: Well, deck: Deck) -> Setting | None:
    """The control that does what the deck does, if there is one."""
    mode, value = (
        _observed(well) if well.history and well.role == "producer" else _handle(well, deck)
    )
    kind = type_of(well.role, mode, well.phase)
    if kind is None or value is None or value < 0 or (value == 0 and CONTROLS[kind].is_pressure):
        return None
    return Setting(kind, value, flowing=value > 0)


def well_reader(name: str, deck: Deck) -> Reader:
    def read(moment: Moment) -> Setting | None:
        well = moment.wells.get(name, Well())
        return setting_of(well, deck) if well.is_open else None

    return read


def group_reader(stream: Stream) -> Reader:
    def read(moment: Moment) -> Setting | None:
        target = moment.targets.get(stream, Target(stream[1]))
        kind = type_of("injector" if target.phase else "producer", target.mode, target.phase)
        value, action = number(target.value(target.mode)), target.value("ACTION") or "RATE"
        if kind is None or value is None or value < 0 or action.upper() not in ("RATE", "NONE"):
            return None
        return Setting(kind, value, flowing=value > 0)

    return read


def times_of_change(moments: list[Moment], state: Callable[[Moment], object]) -> list[float]:
    pairs = pairwise(map(state, moments))
    return [
        moment.days for moment, (was, now) in zip(moments[1:], pairs, strict=True) if was != now
    ]


def in_step(moments: list[Moment], read: Reader, first: float, last: float) -> Setting | None:
    """The last control in the step, averaged over the time for which it is of that type."""
    lengths = np.diff([first, *(moment.days for moment in moments[1:]), last])
    held = [(s, days) for m, days in zip(moments, lengths, strict=True) if (s := read(m))]
    if not (held := [(s, days) for s, days in held if s.type == held[-1][0].type and days > 0]):
        return None
    values, weights = zip(*((setting.value, days) for setting, days in held), strict=True)
    value = float(f"{np.average(values, weights=weights):.12g}")
    return Setting(held[-1][0].type, value, flowing=value > 0)


def filled(settings: list[Setting | None]) -> tuple[Setting, ...]:
    """A step in which the well is shut takes the type of the step before, or of the first."""
    last = next(filter(None, settings))
    found = []
    for setting in settings:
        last = setting or last
        found.append(
            setting or Setting(last.type, last.value * CONTROLS[last.type].is_pressure, False)
        )
    return tuple(found)

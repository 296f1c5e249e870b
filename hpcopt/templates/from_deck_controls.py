"""A deck's own schedule, restated as control steps and one control for each well and step."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcopt.simulators.base import ControlType
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import number
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment, Timeline
from hpcopt.simulators.deck.wells import Well
from hpcopt.study.settings import MAX_CONTROLS

_USUAL_STEPS = 20
_USUAL_DAYS = 180.0
_MOST_STEPS = 240
_SHORTEST_DAYS = 0.01
# Under a group's control or a tubing-head pressure, a producer's own handle is its BHP limit.
_PRODUCER_TYPES: dict[str, ControlType] = {
    "ORAT": "oil_rate",
    "LRAT": "liquid_rate",
    "BHP": "bhp",
    "THP": "bhp",
    "GRUP": "bhp",
}
_INJECTOR_TYPES: dict[str, ControlType] = {"GAS": "gas_injection", "WATER": "water_injection"}


@dataclass(frozen=True)
class Setting:
    """A well's control in one step. It is not `flowing` where the deck has the well shut."""

    type: ControlType
    value: float
    flowing: bool = True


@dataclass(frozen=True)
class OwnControls:
    """`left_out` says why each other well is not optimized. Wells are in the deck's spelling."""

    edges: list[float]
    wells: dict[str, tuple[Setting, ...]]
    left_out: dict[str, str]
    #: Whether these controls give the deck's own schedule.
    exact: bool


def _setting(well: Well) -> Setting | None:
    """The control that does what the deck does, if there is one."""
    if well.role == "injector":
        kind = _INJECTOR_TYPES.get(well.phase) if well.mode != "RESV" else None
        value = number(well.value("RATE"))
    elif well.history and well.mode != "ORAT":
        kind = "liquid_rate"
        value = sum(number(well.value(name)) or 0.0 for name in ("ORAT", "WRAT"))
    else:
        kind = _PRODUCER_TYPES.get(well.mode)
        value = number(well.value("BHP" if kind == "bhp" else well.mode))
    if kind is None or value is None or value < 0 or (value == 0 and kind == "bhp"):
        return None
    return Setting(kind, value, flowing=value > 0)


def history_end(deck: Deck, timeline: Timeline) -> float:
    """When the deck has no more observed rates to follow."""
    earliest = deck.restart.days if deck.restart else 0.0
    observed = [m.days for m in timeline.moments if m.named(("WCONHIST", "WCONINJH"))]
    if not observed:
        return earliest
    later = [moment for moment in timeline.moments if moment.days >= observed[-1]]
    for moment in later:
        if not any(well.history and well.is_open for well in moment.wells.values()):
            return max(earliest, moment.days)
    predicted = [m.days for m in later[1:] if m.named(("WCONPROD", "WCONINJE"))]
    return max(earliest, predicted[0] if predicted else timeline.end)


def _why_not(name: str, timeline: Timeline, moments: list[Moment]) -> str | None:
    states = [moment.wells.get(name, Well()) for moment in moments]
    settings = [(state, _setting(state)) for state in states if state.is_open]
    if name in timeline.steered or (name in timeline.openable and len(settings) < len(states)):
        return "an action controls it"
    if odd := [state for state, setting in settings if setting is None]:
        return f"no control type restates its {odd[0].mode or 'defaulted'} control"
    if not any(setting and setting.flowing for _, setting in settings):
        return "the deck does not let it flow in these steps"
    if sum(other[:8] == name[:8] for other in timeline.wells) > 1:
        return "summary files cannot tell its long name from another's"
    return None


def _flowing(moment: Moment, name: str) -> Setting | None:
    well = moment.wells.get(name, Well())
    return _setting(well) if well.is_open else None


def _changes(moments: list[Moment], names: list[str], of_role: bool) -> list[float]:
    """When the control of any of these wells changes, or only its role."""
    states = [
        [
            moment.wells.get(name, Well()).role if of_role else _flowing(moment, name)
            for name in names
        ]
        for moment in moments
    ]
    return [
        m.days for m, pair in zip(moments[1:], pairwise(states), strict=True) if pair[0] != pair[1]
    ]


def _edges(start: float, end: float, needed: list[float], reports: list[float]) -> list[float]:
    """The `needed` times, with long stretches between them cut at the deck's own report times.

    A new report time would change the simulator's time steps, and so its results.
    """
    times, chosen = np.array([start, *reports, end]), {*needed}
    for first, last in pairwise([start, *needed, end]):
        parts = round(_USUAL_STEPS * (last - first) / (end - start))
        for wanted in np.linspace(first, last, max(parts, 1) + 1)[1:-1]:
            chosen.add(float(times[np.abs(times - wanted).argmin()]))
    edges = [start]
    for days in sorted(chosen):
        if edges[-1] + _SHORTEST_DAYS < days < end - _SHORTEST_DAYS:
            edges.append(days)
    return [*edges, end]


def _in_step(moments: list[Moment], name: str, first: float, last: float) -> Setting | None:
    """The last control in the step, averaged over the time for which it is of that type."""
    lengths = np.diff([first, *(moment.days for moment in moments[1:]), last])
    held = [(s, days) for m, days in zip(moments, lengths, strict=True) if (s := _flowing(m, name))]
    if not (held := [(s, days) for s, days in held if s.type == held[-1][0].type and days > 0]):
        return None
    values, weights = zip(*((setting.value, days) for setting, days in held), strict=True)
    value = float(f"{np.average(values, weights=weights):.12g}")
    return Setting(held[-1][0].type, value, flowing=value > 0)


def _filled(settings: list[Setting | None]) -> tuple[Setting, ...]:
    """A step in which the well is shut takes the type of the step before, or of the first."""
    last = next(filter(None, settings))
    filled = []
    for setting in settings:
        last = setting or last
        filled.append(setting or Setting(last.type, last.value * (last.type == "bhp"), False))
    return tuple(filled)


def own_controls(deck: Deck, timeline: Timeline) -> OwnControls:
    start = history_end(deck, timeline)
    predicts = timeline.end > start + _SHORTEST_DAYS
    end = timeline.end if predicts else start + _USUAL_STEPS * _USUAL_DAYS
    moments = timeline.between(start, end)
    reasons = {name: _why_not(name, timeline, moments) for name in timeline.wells}
    names = [name for name, reason in reasons.items() if reason is None]
    needed = _changes(moments, names, of_role=False)
    if coarse := len(needed) + _USUAL_STEPS > min(_MOST_STEPS, MAX_CONTROLS / max(len(names), 1)):
        needed = _changes(moments, names, of_role=True)
    reports = [moment.days for moment in moments if moment.days > start + SAME_TIME]
    edges = _edges(
        start, end, needed, reports if predicts else list(np.arange(start, end, _USUAL_DAYS))
    )
    steps = [(timeline.between(first, last), first, last) for first, last in pairwise(edges)]
    found = {name: [_in_step(held, name, *span) for held, *span in steps] for name in names}
    return OwnControls(
        edges=edges,
        wells={name: _filled(settings) for name, settings in found.items() if any(settings)},
        left_out={name: reason for name, reason in reasons.items() if reason},
        exact=predicts and not coarse,
    )

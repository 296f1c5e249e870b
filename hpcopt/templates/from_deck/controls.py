"""A deck's own schedule, restated as control steps and one control for each well and step."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hpcopt.errors import InputError
from hpcopt.simulators.deck.files import shown
from hpcopt.simulators.deck.groups import Stream
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment, Timeline
from hpcopt.simulators.deck.targets import (
    Reader,
    Setting,
    filled,
    group_reader,
    in_step,
    setting_of,
    times_of_change,
    well_reader,
)
from hpcopt.simulators.deck.wells import Well, kind_of
from hpcopt.study.settings import MAX_CONTROLS

_USUAL_STEPS = 20
_USUAL_DAYS = 180.0
_MOST_STEPS = 240
_SHORTEST_DAYS = 0.01


@dataclass(frozen=True)
class OwnControls:
    """`left_out` says why each other well is not optimized. Wells are in the deck's spelling."""

    edges: list[float]
    wells: dict[str, tuple[Setting, ...]]
    groups: dict[Stream, tuple[Setting, ...]]
    left_out: dict[str, str]
    #: Why these controls may not give the deck's own schedule, if that is known.
    caveat: str | None


def _groups(timeline: Timeline, moments: list[Moment]) -> list[Stream]:
    """Those that have a target for a rate throughout, and wells that are left to follow it.

    Any other group's figure is a plant's capacity, which stays a limit.
    """
    wells = (well for moment in moments for well in moment.wells.values())
    followed = {kind_of(well)[1] for well in wells if well.is_open and well.mode == "GRUP"}
    return [
        stream
        for stream in moments[0].targets
        if stream not in timeline.steered_groups
        and stream[1] in followed
        and all(settings := [group_reader(stream)(moment) for moment in moments])
        and any(setting and setting.flowing for setting in settings)
    ]


def _why_not(
    name: str, deck: Deck, timeline: Timeline, moments: list[Moment], groups: list[Stream]
) -> str | None:
    states = [state for m in moments if (state := m.wells.get(name, Well())).is_open]
    settings = [setting_of(state, deck) for state in states]
    if name in timeline.steered or (name in timeline.openable and len(states) < len(moments)):
        return "an action controls it"
    phases = {phase for _, phase in groups}
    if states and all(
        s.mode == "GRUP" and s.phase * (s.role == "injector") in phases for s in states
    ):
        return "it follows its group's target"
    if odd := [state for state, setting in zip(states, settings, strict=True) if setting is None]:
        return f"no control type restates its {odd[0].mode or 'defaulted'} control"
    observed = [state.mode for state in states if state.history and state.mode in ("RESV", "BHP")]
    if observed and timeline.end > timeline.history_end + _SHORTEST_DAYS:
        return f"no control type restates its observed {observed[0]}"
    if not any(setting and setting.flowing for setting in settings):
        return "the deck does not let it flow in these steps"
    if sum(other[:8] == name[:8] for other in timeline.wells) > 1:
        return "summary files cannot tell its long name from another's"
    return None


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


def _guessed(own: OwnControls, deck: Deck, timeline: Timeline) -> OwnControls:
    """For a deck with no control to start from: its producers, somewhat below its pressure."""
    wells = timeline.between(own.edges[0], own.edges[-1])[-1].wells
    names = [
        name
        for name, well in wells.items()
        if name not in timeline.steered
        and all(m.wells.get(name, well).role != "injector" for m in timeline.moments)
        and (well.is_open if well.role else well.phase in ("OIL", "LIQ"))
    ]
    if not names or not deck.initial_pressure:
        reasons = [f"  {shown(name)}: {reason}." for name, reason in own.left_out.items()]
        raise InputError(
            f"{deck.path.name}: found no well whose control to optimize.", *reasons[:10]
        )
    settings = (Setting("bhp", 0.75 * deck.initial_pressure),) * (len(own.edges) - 1)
    left_out = {name: reason for name, reason in own.left_out.items() if name not in names}
    caveat = "the deck has no control that a study can restate"
    return replace(own, wells=dict.fromkeys(names, settings), left_out=left_out, caveat=caveat)


def own_controls(deck: Deck, timeline: Timeline) -> OwnControls:
    start = timeline.history_end
    predicts = timeline.end > start + _SHORTEST_DAYS
    end = timeline.end if predicts else start + _USUAL_STEPS * _USUAL_DAYS
    moments = timeline.between(start, end)
    streams = _groups(timeline, moments)
    reasons = {name: _why_not(name, deck, timeline, moments, streams) for name in timeline.wells}
    wells = {name: well_reader(name, deck) for name, reason in reasons.items() if reason is None}
    groups = {stream: group_reader(stream) for stream in streams}
    readers = [*wells.values(), *groups.values()]
    needed = times_of_change(moments, lambda moment: [read(moment) for read in readers])
    caveat = None if predicts else "the deck has no forecast, so they go on from its last rates"
    if len(needed) + _USUAL_STEPS > min(_MOST_STEPS, MAX_CONTROLS / max(len(readers), 1)):
        needed = times_of_change(
            moments, lambda m: [m.wells.get(name, Well()).role for name in wells]
        )
        caveat = "its controls change so often that they are averaged"
    reports = [moment.days for moment in moments if moment.days > start + SAME_TIME]
    edges = _edges(
        start, end, needed, reports if predicts else list(np.arange(start, end, _USUAL_DAYS))
    )
    steps = [(timeline.between(first, last), first, last) for first, last in pairwise(edges)]

    def by_step(read: Reader) -> list[Setting | None]:
        return [in_step(held, read, first, last) for held, first, last in steps]

    own = OwnControls(
        edges=edges,
        wells={name: filled(found) for name, read in wells.items() if any(found := by_step(read))},
        groups={stream: filled(by_step(read)) for stream, read in groups.items()},
        left_out={name: reason for name, reason in reasons.items() if reason},
        caveat=caveat,
    )
    return own if own.wells or own.groups else _guessed(own, deck, timeline)

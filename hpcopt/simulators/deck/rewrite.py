"""A deck's schedule with a study's controls and report times put into it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.simulators.deck.caps import Caps
from hpcopt.simulators.deck.group_controls import ControlledGroup
from hpcopt.simulators.deck.head import pass_on
from hpcopt.simulators.deck.lexer import Block
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import trimmed, write_date, write_items
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment, Timeline
from hpcopt.simulators.deck.template import (
    Cycle,
    Idle,
    Keyword,
    Opening,
    Piece,
    Pieces,
    Script,
    Span,
    Use,
    When,
)
from hpcopt.simulators.deck.well_controls import ORDER, ControlledWell, Line, stopping_lines
from hpcopt.simulators.deck.wells import Well

_WRITE_RESTART = (b"RPTRST\n 'BASIC=2' /\n",)


@dataclass(frozen=True)
class Stop:
    """A report time of the new schedule: the deck's `own`, or one put in after `moment`."""

    days: float
    moment: Moment
    own: bool
    step: int  # negative in the history


def stops_of(timeline: Timeline, edges: Vector) -> list[Stop]:
    """The deck's report times and the control steps' edges, up to the last edge."""
    times = np.array([moment.days for moment in timeline.moments])
    steps = np.searchsorted(edges, times + SAME_TIME) - 1
    stops = [
        Stop(moment.days, moment, True, int(step))
        for moment, step in zip(timeline.moments, steps, strict=True)
    ]
    for step, edge in enumerate(edges):
        moment = timeline.moments[np.searchsorted(times, edge + SAME_TIME) - 1]
        if edge - moment.days >= SAME_TIME:
            stops.append(Stop(float(edge), moment, False, step))
    stops.sort(key=lambda stop: stop.days)
    return stops[: next(i for i, stop in enumerate(stops) if stop.step == len(edges) - 1) + 1]


@dataclass(frozen=True)
class Controlled:
    """All that a study decides. Wells that alternate are beside the rows of their shares."""

    wells: Sequence[ControlledWell] = ()
    groups: Sequence[ControlledGroup | Caps] = ()
    shares: Sequence[WellPlan] = ()
    drilled: Mapping[str, str] = field(default_factory=dict)  # with the deck's spelling of each
    moved: Mapping[Block, Piece] = field(default_factory=dict)  # what stands for these keywords
    fixed_steps: int = 0


class Schedule(NamedTuple):
    """What no simulation differs in, and the rest."""

    history: Pieces
    forecast: Pieces


def keywords(lines: Sequence[Line]) -> Iterator[Piece]:
    for keyword in ORDER:
        if pieces := [piece for name, record in lines if name == keyword for piece in record]:
            yield Keyword(keyword.strip(), tuple(pieces))


def _restartable(moment: Moment) -> Iterator[Piece]:
    """Flow cannot read a restart file with a well that has never had a control."""
    for name in (name for name, well in moment.wells.items() if well.role is None):
        yield f"WCONPROD\n '{name}' 'SHUT' 'BHP' /\n/\n".encode("latin-1")


class _Splicer:
    def __init__(
        self, deck: Deck, timeline: Timeline, controlled: Controlled, edges: Vector, quiet: bool
    ) -> None:
        self.deck, self.timeline, self.controlled = deck, timeline, controlled
        self.edges, self.quiet = edges, quiet
        self.wells = {well.name: well for well in controlled.wells}
        self.script = Script(deck.bundles if quiet else {})

    def write(self) -> Schedule:
        stops, fixed = stops_of(self.timeline, self.edges), self.controlled.fixed_steps
        last_of_history = next(stop for stop in stops if stop.step >= fixed)
        # The history's DATES and TSTEP keywords stay as they are, but for its last.
        first = next(stop for stop in stops if stop.step >= 0)
        whole = {m.clock for m in self.timeline.moments if m.days < first.days}
        whole -= {m.clock for m in self.timeline.moments if m.days >= first.days}
        history: Pieces = ()
        before: dict[str, Well] = {}
        for stop, following in pairwise(stops):
            if stop is last_of_history:
                history = self.script.finish()
            if stop.own and stop.moment.blocks:
                self._deck_keywords(stop)
                self._add(self._stopping(stop, before))
            self._add(self._controls(stop))
            before, clock = stop.moment.wells, following.moment.clock
            if following is last_of_history:
                self.script.add(When(Use.HISTORY, (*_restartable(stop.moment), *_WRITE_RESTART)))
            if following is stops[-1]:
                self.script.add(When(Use.MAPS, _WRITE_RESTART))
            if not (following.own and clock in whole):
                self.script.add(self._advance(stop, following))
            elif clock is not None and clock is not stop.moment.clock:
                self.script.keep(clock)
        return Schedule(history, self.script.finish())

    def write_alone(self) -> Pieces:
        stops = [stop for stop in stops_of(self.timeline, self.edges) if stop.step >= 0]
        for stop, following in pairwise(stops):
            self._add(self._controls(stop))
            self.script.add(self._advance(stop, replace(following, own=False)))
        return self.script.finish()

    def _advance(self, stop: Stop, following: Stop) -> Piece:
        if following.own and (date := following.moment.date):
            clock = f"DATES\n{write_items(trimmed(date)).upper()} /\n/\n"
        elif stop.own and following.own:
            clock = f"TSTEP\n {following.days - stop.days:.10g} /\n"
        else:
            clock = f"DATES\n{write_date(self.deck.date(following.days))} /\n/\n"
        if stop.step < 0:
            return clock.encode("latin-1")
        return Span(
            days=(stop.days, following.days),
            origin=self.deck.start,
            clock=clock.encode("latin-1"),
            first=float(self.edges[0]),
            step=(float(self.edges[stop.step]), float(self.edges[stop.step + 1])),
            is_fixed=stop.step < self.controlled.fixed_steps,
            cycles=tuple(self._cycle(share, stop) for share in self.controlled.shares),
            openings=tuple(self._opening(*well, stop) for well in self.controlled.drilled.items()),
        )

    def _deck_keywords(self, stop: Stop) -> None:
        for block in stop.moment.blocks:
            heard = stop.step >= 0 and block not in self.timeline.in_actions
            subjects = self.timeline.subjects.get(block, []) if heard else []
            withheld = [
                {n for n in names if n in self.wells and not self.wells[n].hears(block.keyword, r)}
                for r, names in zip(block.records, subjects, strict=False)
            ]
            if any(withheld):
                self.script.add(Keyword(block.keyword, tuple(self._records(block, withheld))))
            elif block in self.controlled.moved:
                self.script.add(self.controlled.moved[block])
            else:
                pass_on(self.script, block, self.quiet)

    def _records(self, block: Block, withheld: list[set[str]]) -> Iterator[Piece]:
        """The deck's records. One that is `withheld` from a well is given to each of the others."""
        subjects = self.timeline.subjects[block]
        for record, names, without in zip(block.records, subjects, withheld, strict=True):
            for name in names if without else [record[0] or ""]:
                text = f" '{name}'{write_items(record[1:])} /\n".encode("latin-1")
                if name not in without:
                    yield text
                elif own := self.wells[name].as_deck:
                    yield When(own, (text,))

    def _add(self, lines: Sequence[Line]) -> None:
        if lines:
            self.script.add(*keywords(lines))

    def _stopping(self, stop: Stop, before: dict[str, Well]) -> list[Line]:
        moment, has_oil = stop.moment, self.deck.may_hold("OIL")
        return [
            line
            for name in sorted(moment.told.difference(self.wells if stop.step >= 0 else ()))
            if moment.wells[name].status == "STOP" or name not in moment.defined
            for line in stopping_lines(name, before.get(name, Well()), moment.wells[name], has_oil)
        ]

    def _controls(self, stop: Stop) -> list[Line]:
        steady = [well for well in self.controlled.wells if well.well.share is None]
        if stop.step < 0:
            wells = self.controlled.wells if stop.own else ()
            return [line for well in wells for line in well.before_start(stop.moment)]
        rows: list[ControlledWell | ControlledGroup | Caps] = [*steady, *self.controlled.groups]
        return [line for row in rows for line in row.lines(stop.moment, stop.days, stop.step)]

    def _cycle(self, share: WellPlan, stop: Stop) -> Cycle:
        wells = [well for well in self.controlled.wells if well.well.share == share.name]
        runs = any(well.is_open(stop.moment, stop.days, stop.step) for well in wells)

        def part(phase: str) -> Pieces:
            """The other phase is shut first, since one well may inject both."""
            return tuple(
                piece
                for flowing in (False, True)
                for well in wells
                if (runs and CONTROLS[well.well.types[stop.step]].phase == phase) == flowing
                for piece in keywords(well.in_cycle(stop.moment, stop.step, flowing))
            )

        parts = (part("WATER"), part("GAS")) if share.water_first else (part("GAS"), part("WATER"))
        return Cycle(share.name, stop.step, share.water_first, parts)

    def _opening(self, name: str, spelling: str, stop: Stop) -> Opening:
        shut, opened = (
            (f"WELOPEN\n '{spelling}' '{status}' /\n/\n".encode("latin-1"),)
            for status in ("SHUT", "OPEN")
        )
        if (well := self.wells.get(spelling)) is None or stop.step in well.well.left:
            return Opening(name, shut, opened if stop.moment.wells[spelling].is_open else ())
        if well.well.share or not well.is_open(stop.moment, stop.days, stop.step):
            return Opening(name, shut, ())
        return Opening(name, shut, (When(Idle(well.well.name, stop.step), otherwise=opened),))


def splice_schedule(
    deck: Deck, timeline: Timeline, controlled: Controlled, edges: Vector, quiet: bool
) -> Schedule:
    """The SCHEDULE section up to the last of the control steps' `edges`."""
    return _Splicer(deck, timeline, controlled, edges, quiet).write()


def controls_alone(deck: Deck, timeline: Timeline, controlled: Controlled, edges: Vector) -> Pieces:
    """The study's keywords and the report dates, from the first step on, without the deck's."""
    return _Splicer(deck, timeline, controlled, edges, quiet=False).write_alone()

"""A deck with a study's controls, report times and summary vectors put into it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.simulators.deck.caps import Caps
from hpcopt.simulators.deck.group_controls import ControlledGroup
from hpcopt.simulators.deck.lexer import Block
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import trimmed, word, write_date, write_items
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment, Timeline
from hpcopt.simulators.deck.template import (
    Cycle,
    Cycles,
    FileName,
    Keyword,
    MapsOnly,
    Piece,
    Script,
    When,
    is_cheap_to_edit,
)
from hpcopt.simulators.deck.well_controls import ORDER, ControlledWell, Line, stopping_lines
from hpcopt.simulators.deck.wells import ADJUSTING, DEFINING, Well, is_item

# They thin the summary out, or change the form of the output files.
_OUTPUT_FORMS = ("FMTOUT", "MULTOUT", "RPTONLY", "SUMTHIN")
_GRID_FILE = ("NOGGF", "GRIDFILE")
# Output that costs time and that nobody would read.
_REPORTS = ("INIT", "RUNSUM", "RPTGRID", "RPTPROPS", "RPTREGS", "RPTSOL", "RPTSCHED", "RPTRST")


def _pass_on(script: Script, block: Block, quiet: bool) -> None:
    optional = _REPORTS if quiet and is_cheap_to_edit(block.source) else ()
    if block.keyword not in (*_OUTPUT_FORMS, *optional, *(() if quiet else _GRID_FILE)):
        script.keep(block)


def splice_head(deck: Deck, summary: str, quiet: bool, variables: int = 0) -> tuple[Piece, ...]:
    """All up to and with the SCHEDULE keyword. A `quiet` deck writes only its summary.

    Other simulators than Flow need room for so many `variables`, to run an exported deck.
    """
    script = Script(deck.bundles if quiet else {})
    for block in deck.head:
        if block in deck.binaries:
            name = FileName(deck.binaries[block], root=block.keyword == "RESTART")
            script.add(f"{block.keyword}\n ", name, f"{write_items(block.records[0][1:])} /\n")
        else:
            _pass_on(script, block, quiet)
        if block.keyword == "RUNSPEC":
            script.add("UNIFOUT\n")
            if variables and not {"UDQDIMS", "UDADIMS"} & {each.keyword for each in deck.head}:
                script.add(f"UDQDIMS\n 3* {variables} /\nUDADIMS\n {variables} 1* {variables} /\n")
        elif block.keyword == "GRID" and not quiet:
            script.add("INIT\n")
    has_summary = any(block.keyword == "SUMMARY" for block in deck.head)
    script.add("\n" if has_summary else "\nSUMMARY\n", summary, "\nSCHEDULE\n")
    return script.finish()


@dataclass(frozen=True)
class _Stop:
    """A report time of the new schedule: the deck's `own`, or one put in after `moment`."""

    days: float
    moment: Moment
    own: bool
    step: int  # negative in the history


def _stops(timeline: Timeline, edges: Vector) -> list[_Stop]:
    """The deck's report times and the control steps' edges, up to the last edge."""
    times = np.array([moment.days for moment in timeline.moments])
    steps = np.searchsorted(edges, times + SAME_TIME) - 1
    stops = [
        _Stop(moment.days, moment, True, int(step))
        for moment, step in zip(timeline.moments, steps, strict=True)
    ]
    for step, edge in enumerate(edges):
        moment = timeline.moments[np.searchsorted(times, edge + SAME_TIME) - 1]
        if edge - moment.days >= SAME_TIME:
            stops.append(_Stop(float(edge), moment, False, step))
    stops.sort(key=lambda stop: stop.days)
    return stops[: next(i for i, stop in enumerate(stops) if stop.step == len(edges) - 1) + 1]


@dataclass(frozen=True)
class Controlled:
    """All that a study controls. Wells that alternate are beside the rows of their shares."""

    wells: Sequence[ControlledWell] = ()
    groups: Sequence[ControlledGroup | Caps] = ()
    shares: Sequence[WellPlan] = ()


def _keywords(lines: Sequence[Line]) -> Iterator[Piece]:
    for keyword in ORDER:
        if pieces := [piece for name, record in lines if name == keyword for piece in record]:
            yield Keyword(keyword.strip(), tuple(pieces))


class _Schedule:
    def __init__(self, deck: Deck, controlled: Controlled, edges: Vector, quiet: bool) -> None:
        self.deck, self.controlled, self.edges, self.quiet = deck, controlled, edges, quiet
        self.wells = {well.name: well for well in controlled.wells}
        self.script = Script(deck.bundles if quiet else {})
        self.clock: list[tuple[str, str]] = []  # time keywords and records yet to be written

    def write(self, stops: list[_Stop], whole: set[Block | None]) -> tuple[Piece, ...]:
        """`whole` are the DATES and TSTEP keywords to keep as they are."""
        before: dict[str, Well] = {}
        for stop, following in pairwise(stops):
            if stop.own and stop.moment.blocks:
                self._flush_clock()
                self._deck_keywords(stop)
                self._add(self._stopping(stop, before))
            self._add(self._controls(stop))
            before, clock = stop.moment.wells, following.moment.clock
            if alternating := stop.step >= 0 and bool(self.controlled.shares):
                self._flush_clock()
                self.script.add(self._cycles(stop, following))
            if following is stops[-1]:
                self._flush_clock()
                self.script.add(MapsOnly(b"RPTRST\n 'BASIC=2' /\n"))
            if following.own and clock in whole:
                if clock is not None and clock is not stop.moment.clock:
                    self.script.keep(clock)
            else:
                self._advance(stop, following, by_date=alternating)
        self._flush_clock()
        return self.script.finish()

    def _advance(self, stop: _Stop, following: _Stop, by_date: bool) -> None:
        if following.own and (date := following.moment.date):
            self.clock.append(("DATES", f"{write_items(trimmed(date)).upper()} /\n"))
        elif stop.own and following.own and not by_date:
            self.clock.append(("TSTEP", f" {following.days - stop.days:.10g}\n"))
        else:
            self.clock.append(("DATES", f"{write_date(self.deck.date(following.days))} /\n"))

    def _flush_clock(self) -> None:
        for keyword, records in groupby(self.clock, key=lambda entry: entry[0]):
            self.script.add(f"{keyword}\n{''.join(text for _, text in records)}/\n")
        self.clock = []

    def _deck_keywords(self, stop: _Stop) -> None:
        blocks = stop.moment.blocks
        unread = max((i for i, block in enumerate(blocks) if block.keyword == "*"), default=-1)
        for position, block in enumerate(blocks):
            matched = stop.moment.matched.get(block, []) if stop.step >= 0 else []
            # An unread keyword may need the well to have its role. The study's record follows it.
            needed = block.keyword in DEFINING and position < unread
            if needed or not any(self.wells.keys() & wells for wells in matched):
                _pass_on(self.script, block, self.quiet)
            else:
                self.script.add(Keyword(block.keyword, tuple(self._records(block, stop))))

    def _records(self, block: Block, stop: _Stop) -> Iterator[Piece]:
        """Those of the deck's records that the study's do not replace, one for each well."""
        adjusts = block.keyword in ADJUSTING
        for record, names in zip(block.records, stop.moment.matched[block], strict=True):
            for name in names or [record[0] or ""]:  # the simulator judges one that names no well
                text = f" '{name}'{write_items(record[1:])} /\n".encode("latin-1")
                well = self.wells.get(name)
                if well is None or (adjusts and not is_item(word(record, 1))):
                    yield text
                elif adjusts and (own := well.as_the_deck(stop.moment, stop.days, stop.step)):
                    yield When(own, (text,))

    def _add(self, lines: Sequence[Line]) -> None:
        if lines:
            self._flush_clock()
            self.script.add(*_keywords(lines))

    def _stopping(self, stop: _Stop, before: dict[str, Well]) -> list[Line]:
        moment, has_oil = stop.moment, self.deck.may_hold("OIL")
        return [
            line
            for name in sorted(moment.told.difference(self.wells if stop.step >= 0 else ()))
            if moment.wells[name].status == "STOP" or name not in moment.defined
            for line in stopping_lines(name, before.get(name, Well()), moment.wells[name], has_oil)
        ]

    def _controls(self, stop: _Stop) -> list[Line]:
        steady = [well for well in self.controlled.wells if well.well.share is None]
        if stop.step < 0:
            return [line for well in steady if stop.own for line in well.before_start(stop.moment)]
        rows: list[ControlledWell | ControlledGroup | Caps] = [*steady, *self.controlled.groups]
        return [line for row in rows for line in row.lines(stop.moment, stop.days, stop.step)]

    def _cycles(self, stop: _Stop, following: _Stop) -> Cycles:
        def part(share: WellPlan, phase: str) -> tuple[Piece, ...]:
            """The other phase is shut first, since one well may inject both."""
            wells = [well for well in self.controlled.wells if well.well.share == share.name]
            phase *= any(well.is_open(stop.moment, stop.days) for well in wells)
            return tuple(
                piece
                for flowing in (False, True)
                for well in wells
                if (CONTROLS[well.well.types[stop.step]].phase == phase) == flowing
                for piece in _keywords(well.in_cycle(stop.moment, stop.step, flowing))
            )

        cycles = []
        for share in self.controlled.shares:
            gas, water = part(share, "GAS"), part(share, "WATER")
            parts = (water, gas) if share.water_first else (gas, water)
            cycles.append(Cycle(share.name, stop.step, share.water_first, parts))
        step = float(self.edges[stop.step]), float(self.edges[stop.step + 1])
        return Cycles(tuple(cycles), step, (stop.days, following.days), self.deck.start)


def splice_schedule(
    deck: Deck, timeline: Timeline, controlled: Controlled, edges: Vector, quiet: bool
) -> tuple[Piece, ...]:
    """The SCHEDULE section up to the last of the control steps' `edges`."""
    history = {m.clock for m in timeline.moments if m.days < edges[0] + SAME_TIME}
    history -= {m.clock for m in timeline.moments if m.days >= edges[0] + SAME_TIME}
    return _Schedule(deck, controlled, edges, quiet).write(_stops(timeline, edges), history)


def own_schedule(deck: Deck, timeline: Timeline) -> tuple[Piece, ...]:
    """The SCHEDULE section with the deck's own controls and report times."""
    stops = [_Stop(moment.days, moment, True, -1) for moment in timeline.moments]
    clocks = {moment.clock for moment in timeline.moments}
    return _Schedule(deck, Controlled(), np.empty(0), quiet=True).write(stops, clocks)

"""A deck with a study's controls, report times and summary vectors put into it."""

import datetime
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.simulators.deck.lexer import Block
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import Record, trimmed, word, write_items
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment, Timeline
from hpcopt.simulators.deck.template import FileName, MapsOnly, Piece, Script, is_cheap_to_edit
from hpcopt.simulators.deck.well_controls import ORDER, ControlledWell
from hpcopt.simulators.deck.wells import ADJUSTING, DEFINING, is_item

# They thin the summary out, or change the form of the output files.
_OUTPUT_FORMS = ("FMTOUT", "MULTOUT", "RPTONLY", "SUMTHIN")
_GRID_FILE = ("NOGGF", "GRIDFILE")
# Output that costs time and that nobody would read.
_REPORTS = ("INIT", "RUNSUM", "RPTGRID", "RPTPROPS", "RPTREGS", "RPTSOL", "RPTSCHED", "RPTRST")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def _pass_on(script: Script, block: Block, quiet: bool) -> None:
    optional = _REPORTS if quiet and is_cheap_to_edit(block.source) else ()
    if block.keyword not in (*_OUTPUT_FORMS, *optional, *(() if quiet else _GRID_FILE)):
        script.keep(block)


def splice_head(deck: Deck, summary: str, quiet: bool) -> tuple[Piece, ...]:
    """All up to and with the SCHEDULE keyword. A `quiet` deck writes only its summary."""
    script = Script(deck.bundles if quiet else {})
    for block in deck.head:
        if block in deck.binaries:
            name = FileName(deck.binaries[block], root=block.keyword == "RESTART")
            script.add(f"{block.keyword}\n ", name, f"{write_items(block.records[0][1:])} /\n")
        else:
            _pass_on(script, block, quiet)
        if block.keyword == "RUNSPEC":
            script.add("UNIFOUT\n")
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


def _date(deck: Deck, days: float) -> Record:
    date = deck.date(days) + datetime.timedelta(seconds=0.5)
    clock = f"{date:%H:%M:%S}"
    return (
        str(date.day),
        _MONTHS[date.month - 1],
        str(date.year),
        clock.removeprefix("00:00:00") or None,
    )


class _Schedule:
    def __init__(self, deck: Deck, wells: list[ControlledWell], quiet: bool) -> None:
        self.deck, self.quiet = deck, quiet
        self.wells = wells
        self.names = {well.name for well in wells}
        self.script = Script(deck.bundles if quiet else {})
        self.clock: list[tuple[str, str]] = []  # time keywords and records yet to be written

    def write(self, stops: list[_Stop], whole: set[Block | None]) -> tuple[Piece, ...]:
        """`whole` are the DATES and TSTEP keywords to keep as they are."""
        for stop, following in pairwise(stops):
            if stop.own and stop.moment.blocks:
                self._flush_clock()
                self._deck_keywords(stop)
            if stop.step >= 0:
                self._controls(stop)
            if following is stops[-1]:
                self._flush_clock()
                self.script.add(MapsOnly(b"RPTRST\n 'BASIC=2' /\n"))
            clock = following.moment.clock
            if following.own and clock in whole:
                if clock is not None and clock is not stop.moment.clock:
                    self.script.keep(clock)
            else:
                self._advance(stop, following)
        self._flush_clock()
        return self.script.finish()

    def _advance(self, stop: _Stop, following: _Stop) -> None:
        date = following.moment.date if following.own else None
        if stop.own and following.own and date is None:
            self.clock.append(("TSTEP", f" {following.days - stop.days:.10g}\n"))
        else:
            date = date or _date(self.deck, following.days)
            self.clock.append(("DATES", f"{write_items(trimmed(date)).upper()} /\n"))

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
            if needed or not any(self.names.intersection(wells) for wells in matched):
                _pass_on(self.script, block, self.quiet)
            else:
                self._without_optimized(block, matched)

    def _without_optimized(self, block: Block, matched: list[list[str]]) -> None:
        lines = [
            f" '{well}'{write_items(record[1:])} /\n"
            for record, wells in zip(block.records, matched, strict=True)
            for well in wells
            if well not in self.names
            or (block.keyword in ADJUSTING and not is_item(word(record, 1)))
        ]
        if lines:
            self.script.add(f"{block.keyword}\n{''.join(lines)}/\n")

    def _controls(self, stop: _Stop) -> None:
        lines = [
            line for well in self.wells for line in well.lines(stop.moment, stop.days, stop.step)
        ]
        for keyword in ORDER:
            if pieces := [piece for name, record in lines if name == keyword for piece in record]:
                self._flush_clock()
                self.script.add(*((f"{keyword.strip()}\n", *pieces, "/\n") if keyword else pieces))


def splice_schedule(
    deck: Deck, timeline: Timeline, wells: list[ControlledWell], edges: Vector, quiet: bool
) -> tuple[Piece, ...]:
    """The SCHEDULE section up to the last of the control steps' `edges`."""
    history = {m.clock for m in timeline.moments if m.days < edges[0] + SAME_TIME}
    history -= {m.clock for m in timeline.moments if m.days >= edges[0] + SAME_TIME}
    return _Schedule(deck, wells, quiet).write(_stops(timeline, edges), history)

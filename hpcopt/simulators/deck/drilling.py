"""A deck in which wells are ready from the study's start, whenever it drills them itself.

The writer then keeps each one shut until the day on which a case has drilled it.
"""

import re
from collections.abc import Collection
from dataclasses import replace

from hpcopt.errors import InputError
from hpcopt.simulators.deck.files import shown
from hpcopt.simulators.deck.lexer import OF_SEGMENTS, Block, scan_text
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import write_date, write_items
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment, Timeline
from hpcopt.simulators.deck.wells import Well

# Said twice, these would multiply twice.
_MULTIPLYING = ("WPIMULT", "WTMULT")


def mentions(block: Block, well: str) -> bool:
    """Whether a record of a keyword that is not read begins with the well's name."""
    return bool(re.search(rf"(?m)^[ \t]*(['\"]?){re.escape(well)}\1\s", block.text))


def _keyword(name: str, records: list[str]) -> str:
    return f"{name}\n{''.join(records)}/\n" if records else ""


def _preparing(timeline: Timeline, well: str, start: float) -> list[Moment]:
    """The moments after the start, up to that at which the deck opens the well."""
    earlier = [m for m in timeline.moments if m.days < start - SAME_TIME]
    if any(moment.wells.get(well, Well()).is_open for moment in earlier):
        raise InputError(
            f'drilling.wells: "{shown(well)}" flows before the first step, so it'
            " is drilled already."
        )
    if well in timeline.openable or well in timeline.steered:
        raise InputError(f'drilling.wells: an action of the deck opens or sets "{shown(well)}".')
    later = [m for m in timeline.moments if m.days > start + SAME_TIME]
    if timeline.between(start, start)[0].wells.get(well, Well()).is_open:
        return []
    opens = (place for place, m in enumerate(later) if m.wells.get(well, Well()).is_open)
    return later[: next(opens, len(later)) + 1]


def _brought_forward(timeline: Timeline, block: Block, wells: Collection[str]) -> tuple[str, str]:
    """What a keyword says of these wells, and what is left of it at its own date."""
    subjects = timeline.subjects[block]
    if block.keyword in OF_SEGMENTS:
        return (block.text + "\n", "") if set(subjects[0]) & set(wells) else ("", block.text)
    early, left = [], []
    for record, names in zip(block.records, subjects, strict=True):
        if record[0] not in wells:
            left.append(f"{write_items(record)} /\n")
        if record[0] in wells or block.keyword not in _MULTIPLYING:
            early += [f" '{name}'{write_items(record[1:])} /\n" for name in names if name in wells]
    return _keyword(block.keyword, early), _keyword(block.keyword, left)


def _dates(deck: Deck, times: list[float]) -> str:
    return _keyword("DATES", [f"{write_date(deck.date(days))} /\n" for days in times])


def _opening(wells: Collection[str]) -> str:
    return _keyword("WELOPEN", [f" '{well}' 'OPEN' /\n" for well in wells])


def ready_from(deck: Deck, timeline: Timeline, wells: Collection[str], start: float) -> Deck:
    """With each well defined, completed, set and open at `start`, as when the deck opens it."""
    waiting = {well: set(map(id, _preparing(timeline, well, start))) for well in wells}
    early: list[str] = []
    texts: dict[Block, str] = {}
    for moment in timeline.moments:
        own = [well for well in wells if id(moment) in waiting[well]]
        for block in (each for each in moment.blocks if own and each not in timeline.in_actions):
            if block in timeline.subjects:
                moved, left = _brought_forward(timeline, block, own)
                early.append(moved)
                texts |= {block: left} if moved else {}
            elif block.keyword == "*" and (named := [w for w in own if mentions(block, w)]):
                raise InputError(
                    f'drilling.wells: {block.place}: a keyword here names "{shown(named[0])}", and'
                    " hpcopt cannot bring it forward with the well. Move it, and the well's"
                    " WELSPECS and COMPDAT, to the date on which the first step begins."
                )
        if own and moment.blocks:  # a record for many wells may shut these
            last = moment.blocks[-1]
            texts[last] = f"{texts.get(last, last.text)}\n{_opening(own)}"
    ready = "".join(early) + _opening(wells)
    now = timeline.between(start, start)[0]
    at_start = [start] if start - now.days > SAME_TIME else []
    following = next((m for m in timeline.moments if m.days > start + SAME_TIME), None)
    if following is not None and (clock := following.clock) is not None:
        times = [moment.days for moment in timeline.moments if moment.clock is clock]
        before = [days for days in times if days < start + SAME_TIME]
        texts[clock] = _dates(deck, before + at_start) + ready + _dates(deck, times[len(before) :])
    schedule = [
        each
        for block in deck.schedule
        for each in (scan_text(texts[block], block) if block in texts else [block])
    ]
    if following is None:
        schedule += scan_text(_dates(deck, at_start) + ready, deck.head[-1])
    return replace(deck, schedule=schedule)

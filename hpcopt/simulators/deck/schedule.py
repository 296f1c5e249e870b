"""A deck's SCHEDULE section as a series of moments, with the state of the wells at each."""

import datetime
import math
import re
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import pairwise
from operator import attrgetter

from hpcopt.errors import InputError
from hpcopt.simulators.deck import groups
from hpcopt.simulators.deck.connections import Connections
from hpcopt.simulators.deck.lexer import ACTIONS, OF_SEGMENTS, OF_WELLS, Block
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import Record, item, number, read_date, word
from hpcopt.simulators.deck.wells import ADJUSTING, DEFINING, Well, after, is_defaulted

MAX_REPORT_STEPS = 100_000
# Simulators count time in whole seconds.
SAME_TIME = 1 / 86400
_NEAR_RESTART = 1e-3

CONTROLLING = (*DEFINING, *ADJUSTING, "WSOLVENT")
_SHUTTING = ("WECON", "WECONINJ", "CECON", "WCYCLE")
_OPENING = ("WELOPEN", "COMPDAT")


def _is_for_connections(keyword: str, record: Record) -> bool:
    return keyword == "COMPDAT" or (keyword == "WELOPEN" and any(record[2:]))


def _status(keyword: str, record: Record) -> str:
    return word(record, 5 if keyword == "COMPDAT" else 1, "OPEN")


def _in_condition(action: Block) -> list[str]:
    """The wells that an action's condition is about: all, if that cannot be told."""
    if action.keyword != "ACTIONX":
        return [item(action.records[0], 1) or "*"]
    text = " ".join(each for record in action.records[1:] for each in record if each)
    words = re.sub(r"[()]", " ", text).split()
    pairs = pairwise(words)
    return [well for name, well in pairs if re.fullmatch(r"(?i)W\w{2,}", name)] or ["*"]


def _shuts_any_well(block: Block) -> bool:
    """Whether it is a group's limit that is met by shutting wells."""
    if block.keyword != "GCONPROD":
        return block.keyword == "GECON"
    return any(text in ("WELL", "CON", "+CON", "PLUG") for r in block.records for text in r[6:])


@dataclass
class Moment:
    """The keywords at a report time, the wells after them, and the keyword that led here."""

    days: float
    wells: dict[str, Well]
    clock: Block | None = None
    date: Record | None = None
    blocks: list[Block] = field(default_factory=list)
    #: For each keyword that sets controls, the wells of each of its records.
    matched: dict[Block, list[list[str]]] = field(default_factory=dict)
    #: The wells that have a whole record now, a new item in it, or a new status.
    defined: set[str] = field(default_factory=set)
    adjusted: set[str] = field(default_factory=set)
    switched: set[str] = field(default_factory=set)
    #: The groups' targets after the keywords, and those that the keywords set.
    targets: dict[groups.Stream, groups.Target] = field(default_factory=dict)
    targeted: set[groups.Stream] = field(default_factory=set)

    @property
    def told(self) -> set[str]:
        return self.defined | self.adjusted | self.switched

    def named(self, keywords: tuple[str, ...]) -> set[str]:
        """The wells that any of these keywords names now."""
        blocks = [wells for block, wells in self.matched.items() if block.keyword in keywords]
        return {well for records in blocks for wells in records for well in wells}


class Timeline:
    """Wells and groups have their names as the deck spells them, byte for byte."""

    def __init__(self, deck: Deck) -> None:
        skips = deck.restart is None or any(b.keyword == "SKIPREST" for b in deck.schedule)
        self.moments = [Moment(0.0 if skips or not deck.restart else deck.restart.days, {})]
        #: For each keyword about wells, in an action or not, the wells of each of its records.
        self.subjects: dict[Block, list[list[str]]] = {}
        self.group_of: dict[str, str] = {}  # each well's last
        self.nodes: set[str] = set()  # the groups that are in a network
        self.from_restart: set[str] = set()  # wells that only the restart file defines
        self.columns: dict[str, tuple[int, int]] = {}  # each well's head, counted from 1
        self.groups: dict[str, float] = {}  # and when each first appears
        self.user_defined: set[str] = set()
        self.keywords = {keyword for block in deck.schedule for keyword in block.keywords}
        #: Groups whose targets an action sets, with the keyword that does it.
        self.steered_groups: dict[groups.Stream, Block] = {}
        #: Wells for which WELTARG sets an item that their record left defaulted.
        self.set_late: set[str] = set()
        #: Names in records of controls that are those of no well at that time.
        self.unknown: dict[str, Block] = {}
        self._start, self._earliest = deck.start, deck.restart.days if deck.restart else 0.0
        self._stored = deck.restart.wells if deck.restart else ()
        self._history_mode = ""
        self._default_pressures: Record = ()
        self._on_tubing: set[str] = set()
        self.connections: dict[str, Connections] = defaultdict(Connections)
        self._recompleted: set[str] = set()  # by an action, so that their connections are unknown
        self._lists: dict[str, list[str]] = {}
        self._action: Block | None = None
        self._conditional: list[tuple[Block, Record, list[str]]] = []
        self.in_actions: set[Block] = set()
        self._restore()
        for block in deck.schedule:
            try:
                self._read(block)
            except InputError as error:
                raise block.error(str(error)) from None
        if self._action:
            raise self._action.error("has no ENDACTIO.")
        self._shut_the_plugged()
        #: Wells whose controls an action sets, with the keyword that does it.
        self.steered: dict[str, Block] = {}
        #: Wells that the simulator itself may shut, and those that it may open.
        self.shuttable = set(self.wells if any(map(_shuts_any_well, deck.schedule)) else ())
        self.shuttable |= self._on_tubing
        self.openable: set[str] = set()
        #: Those that it may shut for a reason that does not act again if they are reopened.
        self.shut_once: set[str] = set()
        self.shut_by_action: set[str] = set()
        self._settle_conditions()

    @property
    def wells(self) -> dict[str, Well]:
        """All wells, as they are at the end."""
        return self.moments[-1].wells

    @property
    def end(self) -> float:
        return self.moments[-1].days

    @cached_property
    def history_end(self) -> float:
        """When the forecast begins. Wells may keep their last observed rates beyond that."""

        def following(moment: Moment) -> set[str]:
            return {name for name, well in moment.wells.items() if well.history and well.is_open}

        observed = [
            place
            for place, moment in enumerate(self.moments)
            if moment.named(("WCONHIST", "WCONINJH")) & following(moment)
        ]
        if not observed:
            return self._earliest
        for place, moment in enumerate(self.moments[observed[-1] :], observed[-1]):
            predicted = moment.named(("WCONPROD", "WCONINJE"))
            if place == observed[-1]:  # beside observed rates, only a producer's change counts
                before = following(self.moments[place - 1]) if place else set()
                predicted = moment.named(("WCONPROD",)) & before - following(moment)
            if predicted or not following(moment):
                return max(self._earliest, moment.days)
        return max(self._earliest, self.end)

    def between(self, start: float, end: float) -> list[Moment]:
        """The moment in force at `start`, and those that follow it before `end`."""
        first, last = (
            bisect_left(self.moments, days, key=attrgetter("days"))
            for days in (start + SAME_TIME, end - SAME_TIME)
        )
        return self.moments[first - 1 : max(first, last)]

    def left_shut(self, name: str, start: float) -> float | None:
        """For a well that nothing opens from `start` on: when the deck next says that it is shut.

        Until then (infinity is never) it is the study's to open. None for any other well.
        """
        first, *later = self.between(start, math.inf)
        states = [moment.wells.get(name, Well()) for moment in (first, *later)]
        if name in self.openable or states[0].plugged or any(state.is_open for state in states):
            return None
        return next((m.days for m in later if name in m.defined or name in m.switched), math.inf)

    def _match(self, pattern: str | None) -> list[str]:
        if pattern is None or pattern in self.wells:
            return [pattern] if pattern else []
        if pattern.startswith("*") and len(pattern) > 1:
            # A list's leading star is no wildcard.
            lists = [w for name, w in self._lists.items() if fnmatchcase(name[1:], pattern[1:])]
            return list(dict.fromkeys(well for wells in lists for well in wells))
        return [well for well in self.wells if fnmatchcase(well, pattern.removeprefix("\\"))]

    def _read(self, block: Block) -> None:
        keyword, now = block.keyword, self.moments[-1]
        if keyword in ("DATES", "TSTEP"):
            self._shut_the_plugged()
            self._advance(block)
            return
        if not now.blocks:
            now.wells, now.targets = dict(now.wells), dict(now.targets)
        now.blocks.append(block)
        if keyword in ACTIONS or keyword == "ENDACTIO":
            self._action = block if keyword in ACTIONS else None
        elif keyword == "FBHPDEF":
            self._default_pressures = block.records[0]
        elif keyword in ("BRANPROP", "GRUPNET"):
            self.nodes.update(record[0] or "" for record in block.records)
        elif keyword in ("DEFINE", "ASSIGN"):
            self.user_defined.add(word(block.records[0], 0))
        elif keyword in groups.KEYWORDS:
            self._set_targets(block)
        elif keyword == "WHISTCTL":
            self._history_mode = word(block.records[0], 0).replace("NONE", "")
        elif keyword in _SHUTTING or (self._action and keyword in (*CONTROLLING, *_OPENING)):
            self._note_conditional(block)
        elif not self._action:
            for record in block.records:
                self._apply(block, record)
        if self._action:
            self.in_actions.add(block)
        if keyword in OF_WELLS | OF_SEGMENTS:
            named = block.records if keyword in OF_WELLS else block.records[:1]
            self.subjects[block] = [self._match(record[0]) for record in named]

    def _restore(self) -> None:
        """At the time of the restart, take the wells that the schedule lacks from its file."""
        now = self.moments[-1]
        if not self._stored or now.days < self._earliest - _NEAR_RESTART:
            return
        now.wells = dict(now.wells)
        for specification, keyword, control in self._stored:
            if (name := specification[0] or "") not in {each[:8] for each in now.wells}:
                self._define(specification)
                now.wells[name] = after(now.wells[name], keyword, control)
                self.from_restart.add(name)
                self.unknown.pop(name, None)
        self._stored = ()

    def _advance(self, block: Block) -> None:
        for entry in block.records if block.keyword == "DATES" else block.records[0]:
            if isinstance(entry, tuple):
                date = read_date(entry)
                days = (date - self._start) / datetime.timedelta(days=1)
                if days < self.end - SAME_TIME:
                    raise InputError(f"{date:%d %b %Y} is earlier than the time before it.")
            elif (length := number(entry)) is None or not 0 <= length < 1e6:
                raise InputError(f"{entry or '1*'} is not a number of days.")
            else:
                days = self.end + length
            if len(self.moments) > MAX_REPORT_STEPS:
                raise InputError(f"more than {MAX_REPORT_STEPS:,} report steps, the limit.")
            record = entry if isinstance(entry, tuple) else None
            self.moments.append(
                Moment(days, self.wells, block, record, targets=self.moments[-1].targets)
            )
            self._restore()

    def _apply(self, block: Block, record: Record) -> None:
        keyword, now = block.keyword, self.moments[-1]
        if keyword in ("WELSPECS", "WELSPECL"):
            self._define(record if keyword == "WELSPECS" else record[:2] + record[3:])
        elif keyword == "GRUPTREE":
            for group in filter(None, record[:2]):
                self.groups.setdefault(group, now.days)
        elif keyword == "WLIST":
            self._edit_list(record)
        elif _is_for_connections(keyword, record):
            self._connect(block, record)
        elif keyword in CONTROLLING or keyword == "WELOPEN":
            wells = self._match(record[0])
            if not wells and record[0] and not {"*", "?"} & set(record[0]):
                self.unknown.setdefault(record[0], block)
            if keyword == "WELTARG":
                self.set_late.update(w for w in wells if is_defaulted(now.wells[w], record))
            now.wells.update({well: after(now.wells[well], keyword, record) for well in wells})
            if keyword in DEFINING and self._default_pressures:
                pressure = item(self._default_pressures, int("INJ" in keyword))
                now.wells.update(
                    {w: replace(now.wells[w], default_pressure=pressure) for w in wells}
                )
            if keyword == "WCONHIST" and self._history_mode:
                now.wells.update({w: replace(now.wells[w], mode=self._history_mode) for w in wells})
            # The simulator shuts a well that cannot lift its fluid to the tubing head.
            self._on_tubing.update(well for well in wells if now.wells[well].value("THP"))
            if keyword == "WELOPEN":
                now.switched.update(wells)
            else:
                now.matched.setdefault(block, []).append(wells)
                now.defined.update(wells if keyword in DEFINING else ())
                now.adjusted.update(wells if keyword in ADJUSTING else ())

    def _connect(self, block: Block, record: Record) -> None:
        wells = self._match(record[0])
        for well in wells:
            if block.keyword == "COMPDAT":
                self.connections[well].define(record, self.columns.get(well, (0, 0)))
            else:
                self.connections[well].switch(record)
        if _status(block.keyword, record) == "SHUT":  # the others may lie in inactive cells
            self._conditional.append((block, record, wells))

    def _shut_the_plugged(self) -> None:
        now = self.moments[-1]
        for name, connections in self.connections.items() if now.blocks else ():
            is_shut = now.wells[name].status == "SHUT"
            if connections.are_shut and not is_shut and name not in self._recompleted:
                now.wells[name] = replace(now.wells[name], status="SHUT", plugged=True)

    def _set_targets(self, block: Block) -> None:
        now = self.moments[-1]
        for record in block.records:
            phase, pattern = groups.phase_of(block.keyword, record), record[0] or ""
            names = [name for name in ("FIELD", *self.groups) if fnmatchcase(name, pattern)]
            for stream in ((name, phase) for name in names):
                if self._action:
                    self.steered_groups[stream] = block
                    continue
                before = now.targets.get(stream, groups.Target(phase))
                now.targets[stream] = groups.after(before, block.keyword, record)
                now.targeted.add(stream)

    def _define(self, record: Record) -> None:
        name, i, j = record[0], number(item(record, 2)), number(item(record, 3))
        if group := item(record, 1):
            self.groups.setdefault(group, self.end)
        if name and not {"*", "?"} & set(name):
            self.wells.setdefault(name, Well(phase=word(record, 5)))
            self.group_of[name] = group or self.group_of.get(name, "")
            if i and j:
                self.columns.setdefault(name, (int(i), int(j)))

    def _edit_list(self, record: Record) -> None:
        name, operation = record[0] or "", word(record, 1)
        wells = [well for pattern in record[2:] for well in self._match(pattern)]
        for other in list(self._lists) if operation == "MOV" else [name]:
            kept = [] if operation == "NEW" else self._lists.get(other, [])
            self._lists[other] = [well for well in kept if well not in wells]
        if operation != "DEL":
            self._lists.setdefault(name, []).extend(wells)

    def _note_conditional(self, block: Block) -> None:
        for record in block.records:
            patterns = [record[0] or ""]
            if record[0] == "?" and self._action:  # the wells that meet the action's condition
                patterns = _in_condition(self._action)
            wells = [well for pattern in patterns for well in self._match(pattern)]
            self._conditional.append((block, record, wells + patterns))
            self._recompleted.update(wells if _is_for_connections(block.keyword, record) else ())

    def _settle_conditions(self) -> None:
        """Match the patterns again, since an action may fire after more wells are defined."""
        for block, record, patterns in self._conditional:
            wells = {well for pattern in patterns for well in self._match(pattern)}
            if block.keyword in CONTROLLING:
                self.steered |= dict.fromkeys(wells, block)
                continue
            self.shuttable |= wells
            if block.keyword in _OPENING and _status(block.keyword, record) != "OPEN":
                self.shut_once |= wells
                self.shut_by_action.update(wells if block in self.in_actions else ())
            elif block.keyword == "WELOPEN":
                self.openable |= wells

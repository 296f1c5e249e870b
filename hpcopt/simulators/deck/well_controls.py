"""What is added to a deck's schedule when a study controls a well.

The study sets the control mode and its target. The deck's own records stay, and with them its other
limits on the well and the dates on which it opens and shuts it. Where WELTARG can set the control,
nothing else is said. Another mode, role or phase takes a whole record.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from hpcopt.arrays import Vector
from hpcopt.simulators.base import Plan
from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import Record, number, trimmed, word, write_items
from hpcopt.simulators.deck.schedule import Moment, Timeline
from hpcopt.simulators.deck.template import AsDeck, Condition, Control, Idle, Piece, When
from hpcopt.simulators.deck.wells import (
    ADJUSTING,
    ITEMS,
    Well,
    after,
    at_no_rate,
    is_item,
    kind_of,
    whole_record,
)
from hpcopt.units import Dimension

# The modes whose target goes when the study controls the well otherwise. A pressure stays a limit.
RATE_MODES = ("ORAT", "WRAT", "GRAT", "LRAT", "RESV", "RATE")
NO_LIMIT = "1e10"

# A keyword and one of its records, written in this order of keywords. The first WSOLVENT comes
# before a change of phase.
Line = tuple[str, tuple[Piece, ...]]
ORDER = (
    *("UDQ", "WSOLVENT ", "WCONPROD", "WCONINJE", "WCONHIST", "WCONINJH", "WELTARG", "WELOPEN"),
    *("WSOLVENT", "WGRUPCON", "GCONPROD", "GCONINJE"),
)


def line(keyword: str, *pieces: Piece | str) -> Line:
    return keyword, tuple(p.encode("latin-1") if isinstance(p, str) else p for p in pieces)


def unless(condition: Condition | None, given: Line) -> Line:
    return given if condition is None else line(given[0], When(condition, otherwise=given[1]))


def target_name(well: Well, name: str) -> str:
    """WELTARG's name for an item."""
    return f"{well.phase[0]}RAT" if name == "RATE" else name


@dataclass
class ControlledWell:
    """One optimized well, followed through the schedule. `name` is the deck's spelling.

    Flow shuts a well that cannot flow, and tries it again whenever it is opened, as it is in each
    step. So a well whose controls are all the deck's own is told nothing.
    """

    name: str
    well: WellPlan
    plan: Plan
    deck: Deck
    timeline: Timeline
    edges: Vector  # of the control steps
    injects_solvent: bool
    is_alone: bool  # its lines go into a file without the deck's own

    def __post_init__(self) -> None:
        self._opened_until = self.timeline.left_shut(self.name, self.edges[0]) or 0.0
        self._last: Well | None = None
        self._last_step = -1
        states = [moment.wells.get(self.name, Well()) for moment in self.timeline.moments]
        #: The deck's latest record for each role and phase, or until then its first.
        self._of_kind = {kind_of(state): state for state in reversed(states)}
        #: The well as the deck has it, and as the simulator has been told of it.
        self._before = self._own = self._told = Well()
        self._is_new = False  # the deck has said something of it since it was last told

    def _factor(self, step: int) -> float:
        return CONTROLS[self.well.types[step]].dimension.factor(self.plan.units, self.deck.units)

    def _is_opened(self, days: float, step: int) -> bool:
        """Whether the study opens it, whatever the deck says."""
        return days < self._opened_until or step in self.well.opens

    def _wanted(self, own: Well, step: int) -> Well:
        """The well in this step, with its target left out. Each phase has its own limits."""
        kind = CONTROLS[self.well.types[step]]
        well, like = Well(kind.role, own.status, kind.mode, kind.phase), self._like(own, step)
        if like is not None and not like.history:
            limits = like.with_value(like.mode, None) if like.mode in RATE_MODES else like
            well = replace(well, values=limits.values)
        elif like is not None:
            for name in ("BHP", "VFP", "LIFT"):
                well = well.with_value(name, like.value(name))
        elif own.role == kind.role:
            well = well.with_value("BHP", own.value("BHP"))
        if like is not None and well.value("BHP") is None:
            well = well.with_value("BHP", like.default_pressure)
        if kind.phase == "GAS":
            well = replace(
                well, solvent=like.solvent if like else "1" if self.injects_solvent else None
            )
        if (limit := self.well.bhp_limits[step]) is not None:
            limit *= Dimension.PRESSURE.factor(self.plan.units, self.deck.units)
            well = well.with_value("BHP", f"{limit:.12g}")
        return well.with_value(kind.mode, None)

    def _like(self, own: Well, step: int) -> Well | None:
        self._of_kind[kind_of(own)] = own
        kind = CONTROLS[self.well.types[step]]
        return self._of_kind.get((kind.role, kind.phase))

    @cached_property
    def as_deck(self) -> AsDeck | None:
        """The controls with which the deck's own keywords are all that the well needs."""
        if self.deck.restart or self.is_alone or self.well.share or any(self.well.bhp_limits):
            return None
        values = set()
        for step, kind in enumerate(CONTROLS[name] for name in self.well.types):
            moments = self.timeline.between(*self.edges[step : step + 2])
            for moment in () if step in self.well.left else moments:
                own = moment.wells.get(self.name, Well())
                if own.status == "SHUT" and self.name not in self.timeline.openable:
                    if self._is_opened(max(moment.days, self.edges[step]), step):
                        return None
                    continue
                keeps_limits = own.mode == kind.mode or not (own.history or own.mode in RATE_MODES)
                alike = kind_of(own) == (kind.role, kind.phase) and own.status != "STOP"
                if not (alike and keeps_limits) or (target := number(own.value(kind.mode))) is None:
                    return None
                values.add((step, target / self._factor(step)))
        return AsDeck(self.well.name, tuple(sorted(values)))

    def before_start(self, moment: Moment) -> list[Line]:
        """What to add at a moment of the history."""
        self._before = self._own = self._told = moment.wells.get(self.name, Well())
        self._of_kind[kind_of(self._own)] = self._own
        return []

    def hears(self, keyword: str, record: Record) -> bool:
        """Take in a record of the deck's forecast. False if the simulator must not be given it."""
        before, self._own = self._own, after(self._own, keyword, record)
        self._is_new = True
        if keyword in ("COMPDAT", "COMPTRAJ") and not before.is_open:
            self._told = replace(self._told, status="SHUT")  # as it was without connections
        adjusts = keyword == "WSOLVENT" or (keyword in ADJUSTING and is_item(word(record, 1)))
        if adjusts and (self.well.share or kind_of(self._told) != kind_of(before)):
            return False
        if self._withholds(keyword, before):
            return False
        self._told = after(self._told, keyword, record)
        return True

    def _withholds(self, keyword: str, before: Well) -> bool:
        return False

    def lines(self, moment: Moment, days: float, step: int) -> list[Line]:
        """What to add at `days`, when `moment` is in force."""
        if (own := moment.wells.get(self.name)) is None:
            return []
        if step in self.well.left:
            return [unless(self.as_deck, each) for each in self._given_back(own)]
        if (
            self._told.role is None and self._last is None and not self.is_alone
        ):  # from a restart file
            self._told = own
        self._own, well = own, self._wanted(own, step)
        if self._is_opened(days, step):
            well = replace(well, status="OPEN")
        # Flow refuses a tubing-head pressure without a table, even for a well that is shut.
        lacks_table = well.mode == "THP" and not (well.is_open or number(well.value("VFP")))
        idle = well.status == "STOP" or lacks_table
        if well == self._last and (idle or step == self._last_step) and not self._is_new:
            return []
        lines = self._solvent_lines(well)
        if idle:
            stopped = at_no_rate(well, self.deck.may_hold("OIL"))
            lines.append(line(*whole_record(self.name, stopped)))
            self._told = replace(stopped, status="STOP", solvent=well.solvent)
        else:
            lines += self._set(well, step)
        self._last, self._last_step, self._is_new = well, step, False
        return [unless(self.as_deck, each) for each in lines]

    def _given_back(self, own: Well) -> list[Line]:
        """For a step that is left to the deck."""
        has_oil, was = self.deck.may_hold("OIL"), self._told
        if self._last is None:
            lines = stopping_lines(self.name, self._before, own, has_oil) if self._is_new else []
        elif own.role is None:
            lines = [self._line("WELOPEN", "SHUT")]
        else:
            lines = [
                line(
                    *whole_record(
                        self.name, at_no_rate(own, has_oil) if own.status == "STOP" else own
                    )
                )
            ]
        self._before = self._own = own
        self._told = Well() if self.is_alone else own
        self._last, self._last_step, self._is_new = None, -1, False
        return [] if self.is_alone and was.role is None else lines

    def _changes(self, well: Well) -> list[Line] | None:
        """WELTARG for the limits that differ; None if only a whole record can make the change."""
        told, lines = self._told, []
        if kind_of(told) != kind_of(well) or told.status == "STOP" or told.history:
            return None
        for name in ITEMS[well.role or "producer"]:
            was, value = told.value(name), well.value(name)
            if name == "BHP" != well.mode and was is None and value == self._own.default_pressure:
                continue
            # In a FIELD deck, Flow takes WELTARG's value for an item that was defaulted as METRIC.
            if was is None and (value or name == well.mode):
                return None
            if was != value and name != well.mode:
                if not (value or name in RATE_MODES):
                    return None
                lines.append(self._line("WELTARG", target_name(well, name), value or NO_LIMIT))
        return lines

    def _set(self, well: Well, step: int) -> list[Line]:
        """The lines that give the well this state and the step's target."""
        is_unsure = self.is_alone or (self._last is None and self.deck.restart is not None)
        same_mode = self._told.mode in (well.mode, "GRUP") and not is_unsure
        changes = self._changes(well) if same_mode else None
        mode = well.mode if changes is None else self._told.mode
        self._told = replace(well, mode=mode).with_value(well.mode, "1")
        if changes is None:
            return [self._record(well, step)]
        status = When(Idle(self.well.name, step), self._status("SHUT"), self._status("OPEN"))
        return [*changes, self._target(well, step), *[line("WELOPEN", status)] * well.is_open]

    def in_cycle(self, moment: Moment, step: int, flowing: bool) -> list[Line]:
        """Its record for a part of a step that it shares with another phase."""
        if (own := moment.wells.get(self.name)) is None:
            return []
        well = replace(self._wanted(own, step), status="OPEN" if flowing else "SHUT")
        fraction = [self._line("WSOLVENT", well.solvent if flowing else "0")] * bool(well.solvent)
        return [self._record(well, step), *fraction]

    def is_open(self, moment: Moment, days: float, step: int) -> bool:
        return moment.wells.get(self.name, Well()).is_open or self._is_opened(days, step)

    def _control(self, step: int, flowing: str, idle: str | None = None) -> Control:
        texts = (text.encode("latin-1") for text in (flowing, idle or flowing))
        return Control(self.well.name, step, self._factor(step), *texts)

    def _target(self, well: Well, step: int) -> Line:
        text = f" '{self.name}' '{target_name(well, well.mode)}'"
        return line("WELTARG", self._control(step, text), " /\n")

    def _status(self, status: str) -> tuple[Piece, ...]:
        return self._line("WELOPEN", status)[1]

    def _record(self, well: Well, step: int, shut_at_zero: bool = True) -> Line:
        """The well's whole record. A rate of zero shuts it: Flow often fails on a stopped well."""
        index = ITEMS[well.role or "producer"].index(well.mode)
        phase = (well.phase,) if well.phase else ()
        flowing, idle = (
            f" '{self.name}'{write_items((*phase, status, well.mode, *well.values[:index]))}"
            for status in (well.status, "SHUT" if well.is_open and shut_at_zero else well.status)
        )
        rest = write_items(trimmed(well.values[index + 1 :]))
        keyword = "WCONINJE" if well.phase else "WCONPROD"
        return line(keyword, self._control(step, flowing, idle), f"{rest} /\n")

    def _solvent_lines(self, well: Well) -> list[Line]:
        """WSOLVENT is for gas injectors alone, so it is cleared before the well changes phase."""
        if well.phase == "GAS" and (well.solvent or self._told.solvent):
            return [self._line("WSOLVENT", well.solvent or "0")]
        if kind_of(self._told) == ("injector", "GAS") and self._told.solvent:
            return [self._line("WSOLVENT ", "0")]
        return []

    def _line(self, keyword: str, *items: str | None) -> Line:
        return line(keyword, f" '{self.name}'{write_items(items)} /\n")


def stopping_lines(name: str, before: Well, well: Well, has_oil: bool) -> list[Line]:
    """For a well that the deck has just set: a rate of zero while it is stopped, then its own."""
    if well.role is None or "STOP" not in (before.status, well.status):
        return []
    return [line(*whole_record(name, at_no_rate(well, has_oil) if well.status == "STOP" else well))]

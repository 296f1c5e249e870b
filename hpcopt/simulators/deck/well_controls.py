"""What becomes of a well when a study controls it.

The study sets the control mode and its target. The deck keeps its other limits on the well, and
the dates on which it opens and shuts it.
"""

from dataclasses import dataclass, replace

from hpcopt.simulators.base import Plan
from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import number, trimmed, write_items
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment, Timeline
from hpcopt.simulators.deck.template import Control, Piece
from hpcopt.simulators.deck.wells import ADJUSTING, ITEMS, Well, at_no_rate, whole_record
from hpcopt.units import Dimension

# The modes whose target goes when the study controls the well otherwise. A pressure stays a limit.
RATE_MODES = ("ORAT", "WRAT", "GRAT", "LRAT", "RESV", "RATE")
_NO_LIMIT = "1e10"

# A keyword and one of its records, written in this order of keywords. The first WSOLVENT comes
# before a change of phase.
Line = tuple[str, tuple[Piece | str, ...]]
ORDER = (
    *("UDQ", "WSOLVENT ", "WCONPROD", "WCONINJE", "WCONHIST", "WCONINJH", "WELTARG", "WSOLVENT"),
    *("GCONPROD", "GCONINJE"),
)


@dataclass
class ControlledWell:
    """One optimized well, followed through the schedule. `name` is the deck's spelling.

    A whole record opens a well that the simulator has shut, and in Flow 2022.10 so does WELTARG.
    So where the simulator may shut the well, its target is changed with WELTARG or, given a
    `variable`, by assigning to that UDQ.
    """

    name: str
    well: WellPlan
    plan: Plan
    deck: Deck
    timeline: Timeline
    start: float
    injects_solvent: bool
    variable: str | None = None

    def __post_init__(self) -> None:
        self._opened_until = self.timeline.left_shut(self.name, self.start) or 0.0
        self._last: Well | None = None
        self._last_step = -1
        states = [moment.wells.get(self.name, Well()) for moment in self.timeline.moments]
        gas = [s.solvent for s in states if s.role == "injector" and s.phase == "GAS"]
        self._solvent = gas[0] if gas else "1" if self.injects_solvent else None
        earlier = [m for m in self.timeline.moments if m.days < self.start - SAME_TIME]
        #: What the simulator has last been told of the well.
        self._told = earlier[-1].wells.get(self.name, Well()) if earlier else Well()
        told = (m for m in reversed(earlier) if m.matched and self._is_told(m))
        self._last_told = None if self.deck.restart else next(told, None)

    @property
    def shuttable(self) -> bool:
        return self.name in self.timeline.shuttable

    def _is_told(self, moment: Moment) -> bool:
        return self.name in moment.defined or self.name in moment.named(ADJUSTING)

    def _wanted(self, own: Well, step: int) -> Well:
        """The well in this step, with its target left out."""
        kind = CONTROLS[self.well.types[step]]
        solvent = self._solvent if kind.phase == "GAS" else None
        well = Well(kind.role, own.status, kind.mode, kind.phase, solvent=solvent)
        if own.role == kind.role and own.history:
            well = well.with_value("BHP", own.value("BHP"))
        elif own.role == kind.role:
            limits = own.with_value(own.mode, None) if own.mode in RATE_MODES else own
            well = replace(well, values=limits.values)
        if (limit := self.well.bhp_limits[step]) is not None:
            limit *= Dimension.PRESSURE.factor(self.plan.units, self.deck.units)
            well = well.with_value("BHP", f"{limit:.12g}")
        return well.with_value(kind.mode, None)

    def before_start(self, moment: Moment) -> list[Line]:
        """Hand the target to the variable when the deck last sets it, which changes nothing."""
        own, kind = self._told, CONTROLS[self.well.types[0]]
        if moment is not self._last_told or not (self.variable and self.shuttable):
            return []
        same = own.role == kind.role and kind.phase in ("", own.phase) and not own.history
        if not same or own.status == "STOP" or number(value := own.value(kind.mode)) is None:
            return []
        self._told = own.with_value(kind.mode, self.variable)
        assigned: Line = ("UDQ", (f" ASSIGN {self.variable} {value} /\n",))
        return [assigned, self._line("WELTARG", _target_name(own, kind.mode), self.variable)]

    def lines(self, moment: Moment, days: float, step: int) -> list[Line]:
        """What to add at `days`, when `moment` is in force."""
        if (own := moment.wells.get(self.name)) is None:
            return []
        if own.role == "injector" and own.phase == "GAS":
            self._solvent = own.solvent
        now = abs(moment.days - days) < SAME_TIME
        defined, adjusted = now and self.name in moment.defined, now and self._is_told(moment)
        switched = now and self.name in moment.switched
        well, last = self._wanted(own, step), self._last
        opening = days < self._opened_until
        if opening:
            well = replace(well, status="OPEN")
            # It may only now have its connections, and they do not open a well by themselves.
            connected = now and any(block.keyword in ("*", "COMPDAT") for block in moment.blocks)
            defined |= connected or last is None
        if well == last and step == self._last_step and not (defined or switched):
            if not (adjusted and self.shuttable):
                return []
        self._last, self._last_step = well, step
        solvent = self._solvent_lines(last or own, well, now and self.name in moment.defined)
        if well.status == "STOP":
            self._told = at_no_rate(well, self.deck.may_hold("OIL"))
            keyword, record = whole_record(self.name, self._told)
            return [(keyword, (record,)), *solvent]
        if not self.shuttable:
            return [self._record(well, step), *solvent]
        return [*self._without_reopening(well, step, defined, adjusted), *solvent]

    def _without_reopening(
        self, well: Well, step: int, defined: bool, adjusted: bool
    ) -> list[Line]:
        """Where the deck itself has `defined` or `adjusted` the well, so does the study."""
        told, lines = self._told, []
        self._told = well = well.with_value(well.mode, self.variable or "1")
        changes = None if defined else self._changes(told, well)
        if self.variable:
            lines.append(("UDQ", (self._control(step, f" ASSIGN {self.variable}"), " /\n")))
        if changes is None and self.variable:
            keyword, record = whole_record(self.name, well)
            return [*lines, (keyword, (record,))]
        if changes is None:
            return [self._record(well, step, shut_at_zero=False)]
        target = _target_name(well, well.mode)
        if not self.variable:
            value = self._control(step, f" '{self.name}' '{target}'")
            return [*changes, ("WELTARG", (value, " /\n"))]
        if adjusted or told.value(well.mode) != self.variable:
            changes.append(self._line("WELTARG", target, self.variable))
        return [*lines, *changes]

    def _changes(self, told: Well, well: Well) -> list[Line] | None:
        """WELTARG for the limits that differ; None if only a whole record can make the change."""
        injects = well.role == "injector"
        if told.role != well.role or told.history or told.status == "STOP":
            return None
        if injects and told.phase != well.phase:
            return None
        lines = []
        for name in ITEMS[well.role or "producer"]:
            was, value = told.value(name), well.value(name)
            if was == value:
                continue
            # Flow takes no new kind of limit for an injector, and only a rate can be lifted.
            if (injects and was is None and name != "BHP") or not (value or name in RATE_MODES):
                return None
            if name != well.mode:
                lines.append(self._line("WELTARG", _target_name(well, name), value or _NO_LIMIT))
        return lines

    def in_cycle(self, moment: Moment, step: int, flowing: bool) -> list[Line]:
        """Its record for a part of a step that it shares with another phase."""
        if (own := moment.wells.get(self.name)) is None:
            return []
        well = replace(self._wanted(own, step), status="OPEN" if flowing else "SHUT")
        fraction = (
            [self._line("WSOLVENT", well.solvent if flowing else "0")] if well.solvent else []
        )
        return [self._record(well, step), *fraction]

    def _control(self, step: int, flowing: str, idle: str | None = None) -> Control:
        dimension = CONTROLS[self.well.types[step]].dimension
        factor = dimension.factor(self.plan.units, self.deck.units)
        texts = (text.encode("latin-1") for text in (flowing, idle or flowing))
        return Control(self.well.name, step, factor, *texts)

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
        return keyword, (self._control(step, flowing, idle), f"{rest} /\n")

    def _solvent_lines(self, last: Well, well: Well, defined: bool) -> list[Line]:
        """WSOLVENT is for gas injectors alone, so it is cleared before the well changes phase."""
        if well.phase == "GAS" and (well.solvent or last.solvent):
            return [self._line("WSOLVENT", well.solvent or "0")]
        if last.phase == "GAS" and last.solvent and not defined:
            return [self._line("WSOLVENT ", "0")]
        return []

    def _line(self, keyword: str, *items: str | None) -> Line:
        return keyword, (f" '{self.name}'{write_items(items)} /\n",)


def _target_name(well: Well, name: str) -> str:
    """WELTARG's name for an item."""
    return f"{well.phase[0]}RAT" if name == "RATE" else name


def stopping_lines(name: str, before: Well, well: Well, has_oil: bool) -> list[Line]:
    """For a well that the deck has just set: a rate of zero while it is stopped, then its own."""
    if well.role is None or "STOP" not in (before.status, well.status):
        return []
    keyword, record = whole_record(
        name, at_no_rate(well, has_oil) if well.status == "STOP" else well
    )
    return [(keyword, (record,))]

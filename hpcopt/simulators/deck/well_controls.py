"""What becomes of a well when a study controls it.

The study sets the control mode and its target. The deck keeps its other limits on the well, and
the dates on which it opens and shuts it.
"""

from dataclasses import dataclass, replace

from hpcopt.simulators.base import CONTROL_DIMENSION, Plan, WellPlan
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import trimmed, write_items
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment, Timeline
from hpcopt.simulators.deck.template import Control, Piece, Switch
from hpcopt.simulators.deck.wells import ITEMS, Role, Well
from hpcopt.units import Dimension

# Each control type's role, control mode and injected phase.
TYPES: dict[str, tuple[Role, str, str]] = {
    "gas_injection": ("injector", "RATE", "GAS"),
    "water_injection": ("injector", "RATE", "WATER"),
    "bhp": ("producer", "BHP", ""),
    "liquid_rate": ("producer", "LRAT", ""),
    "oil_rate": ("producer", "ORAT", ""),
}
# The modes whose target goes when the study controls the well otherwise. A pressure stays a limit.
RATE_MODES = ("ORAT", "WRAT", "GRAT", "LRAT", "RESV", "RATE")

# A keyword and one of its records, written in this order of keywords. The first WSOLVENT comes
# before a change of phase, and a line with no keyword brings its own.
Line = tuple[str, tuple[Piece | str, ...]]
ORDER = ("WSOLVENT ", "WCONPROD", "WCONINJE", "WELTARG", "WSOLVENT", "")


@dataclass
class ControlledWell:
    """One optimized well, followed through the schedule. `name` is the deck's spelling."""

    name: str
    well: WellPlan
    plan: Plan
    deck: Deck
    timeline: Timeline
    start: float
    injects_solvent: bool

    def __post_init__(self) -> None:
        self._opened_until = self.timeline.left_shut(self.name, self.start) or 0.0
        self._last: Well | None = None
        self._last_step = -1
        states = [moment.wells.get(self.name, Well()) for moment in self.timeline.moments]
        gas = [s.solvent for s in states if s.role == "injector" and s.phase == "GAS"]
        self._solvent = gas[0] if gas else "1" if self.injects_solvent else None

    def _wanted(self, own: Well, step: int) -> Well:
        """The well in this step, with its target left out."""
        role, mode, phase = TYPES[self.well.types[step]]
        well = Well(
            role, own.status, mode, phase, solvent=self._solvent if phase == "GAS" else None
        )
        if own.role == role and own.history:
            well = well.with_value("BHP", own.value("BHP"))
        elif own.role == role:
            limits = own.with_value(own.mode, None) if own.mode in RATE_MODES else own
            well = replace(well, values=limits.values)
        if (limit := self.well.bhp_limits[step]) is not None:
            limit *= Dimension.PRESSURE.factor(self.plan.units, self.deck.units)
            well = well.with_value("BHP", f"{limit:.12g}")
        return well.with_value(mode, None)

    def lines(self, moment: Moment, days: float, step: int) -> list[Line]:
        """What to add at `days`, when `moment` is in force."""
        if (own := moment.wells.get(self.name)) is None:
            return []
        if own.role == "injector" and own.phase == "GAS":
            self._solvent = own.solvent
        now = abs(moment.days - days) < SAME_TIME
        defined = now and self.name in moment.defined
        restated = defined or (now and self.name in moment.switched)
        well, last = self._wanted(own, step), self._last
        if days < self._opened_until:
            well = replace(well, status="OPEN")
            # It may only now have its connections, and they do not open a well by themselves.
            restated |= now and any(block.keyword == "*" for block in moment.blocks)
        if well == last and step == self._last_step and not restated:
            return []
        switch = Switch(self.well.name, step, self._last_step, self.name.encode("latin-1"))
        self._last, self._last_step = well, step
        if last and self.name in self.timeline.shuttable and not defined:
            same = replace(last, values=well.values, status=well.status, solvent=well.solvent)
            if same == well and (changes := self._changes(last, well, step)):
                changes += [("", (switch,))] if well.status == "OPEN" else []
                return changes + self._solvent_lines(last, well)
        return [self._record(well, step), *self._solvent_lines(last or own, well, defined)]

    def _control(self, step: int, flowing: str, idle: str) -> Control:
        factor = CONTROL_DIMENSION[self.well.types[step]].factor(self.plan.units, self.deck.units)
        texts = (f" '{self.name}'{text}".encode("latin-1") for text in (flowing, idle))
        return Control(self.well.name, step, factor, *texts)

    def _record(self, well: Well, step: int) -> Line:
        """The well's whole record. A rate of zero shuts it: Flow often fails on a stopped well."""
        index = ITEMS[well.role or "producer"].index(well.mode)
        phase = (well.phase,) if well.phase else ()
        flowing, idle = (
            write_items((*phase, status, well.mode, *well.values[:index]))
            for status in (well.status, "SHUT" if well.status == "OPEN" else well.status)
        )
        rest = write_items(trimmed(well.values[index + 1 :]))
        keyword = "WCONINJE" if well.phase else "WCONPROD"
        return keyword, (self._control(step, flowing, idle), f"{rest} /\n")

    def _changes(self, last: Well, well: Well, step: int) -> list[Line]:
        """WELTARG records, which unlike a whole record leave shut what the simulator has shut."""
        target = f" '{well.phase[0]}RAT'" if well.phase else f" '{well.mode}'"
        lines: list[Line] = [("WELTARG", (self._control(step, target, target), " /\n"))]
        for name in ITEMS[well.role or "producer"]:
            if well.value(name) != last.value(name):
                if well.value(name) is None:
                    return []
                lines.append(self._line("WELTARG", name, well.value(name)))
        return lines

    def _solvent_lines(self, last: Well, well: Well, defined: bool = False) -> list[Line]:
        """WSOLVENT is for gas injectors alone, so it is cleared before the well changes phase."""
        if well.phase == "GAS" and (well.solvent or last.solvent):
            return [self._line("WSOLVENT", well.solvent or "0")]
        if last.phase == "GAS" and last.solvent and not defined:
            return [self._line("WSOLVENT ", "0")]
        return []

    def _line(self, keyword: str, *items: str | None) -> Line:
        return keyword, (f" '{self.name}'{write_items(items)} /\n",)

"""What becomes of a well when a study controls it.

The study sets the control mode and its target. The deck keeps its other limits on the well, and
the dates on which it opens and shuts it.
"""

from dataclasses import dataclass, replace

from hpcopt.arrays import Vector
from hpcopt.simulators.base import Plan
from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import number, trimmed, write_items
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment, Timeline
from hpcopt.simulators.deck.template import Control, Equal, Piece, When
from hpcopt.simulators.deck.wells import ITEMS, Well, at_no_rate, whole_record
from hpcopt.units import Dimension

# The modes whose target goes when the study controls the well otherwise. A pressure stays a limit.
RATE_MODES = ("ORAT", "WRAT", "GRAT", "LRAT", "RESV", "RATE")

# A keyword and one of its records, written in this order of keywords. The first WSOLVENT comes
# before a change of phase.
Line = tuple[str, tuple[Piece, ...]]
ORDER = (
    *("UDQ", "WSOLVENT ", "WCONPROD", "WCONINJE", "WCONHIST", "WCONINJH", "WELTARG", "WELOPEN"),
    *("WSOLVENT", "WGRUPCON", "GCONPROD", "GCONINJE"),
)


def line(keyword: str, *pieces: Piece | str) -> Line:
    return keyword, tuple(p.encode("latin-1") if isinstance(p, str) else p for p in pieces)


def unless(condition: Equal, given: Line) -> Line:
    return line(given[0], When(condition, otherwise=given[1]))


@dataclass
class ControlledWell:
    """One optimized well, followed through the schedule. `name` is the deck's spelling.

    Flow shuts a well that cannot flow, and tries it again whenever it is given a record. So a well
    whose controls are the deck's own gets a record only where the deck gives it one.
    """

    name: str
    well: WellPlan
    plan: Plan
    deck: Deck
    timeline: Timeline
    edges: Vector  # of the control steps
    injects_solvent: bool

    def __post_init__(self) -> None:
        self._opened_until = self.timeline.left_shut(self.name, self.edges[0]) or 0.0
        self._last: Well | None = None
        self._last_step = -1
        states = [moment.wells.get(self.name, Well()) for moment in self.timeline.moments]
        gas = [s.solvent for s in states if s.role == "injector" and s.phase == "GAS"]
        self._solvent = gas[0] if gas else "1" if self.injects_solvent else None
        #: The controls with which the well has come here as the deck has it; None if none do.
        self._so_far: Equal | None = Equal(self.well.name, ())

    def _factor(self, step: int) -> float:
        return CONTROLS[self.well.types[step]].dimension.factor(self.plan.units, self.deck.units)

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

    def _own_control(self, moment: Moment, days: float, step: int) -> Equal | None:
        """The control that makes of the well what the deck does, if one does."""
        own, kind = moment.wells.get(self.name, Well()), CONTROLS[self.well.types[step]]
        alike = own.role == kind.role and kind.phase in ("", own.phase) and own.status != "STOP"
        keeps_limits = own.mode == kind.mode or not (own.history or own.mode in RATE_MODES)
        changed = self.well.bhp_limits[step] is not None or days < self._opened_until
        if changed or not (alike and keeps_limits and (target := number(own.value(kind.mode)))):
            return None
        return Equal(self.well.name, ((step, target / self._factor(step)),))

    def as_the_deck(self, moment: Moment, days: float, step: int) -> Equal | None:
        """The controls with which the deck's own keywords at `days` are all that the well needs."""
        now = self._own_control(moment, days, step)
        defined = abs(moment.days - days) < SAME_TIME and self.name in moment.defined
        if defined or now is None or self._so_far is None or self.well.share:
            return None
        return now._replace(values=self._so_far.values + now.values)

    def before_start(self, moment: Moment) -> list[Line]:
        """What to add at a moment of the history."""
        if moment.wells.get(self.name, Well()).status == "STOP":
            self._so_far = None
        return []

    def lines(self, moment: Moment, days: float, step: int) -> list[Line]:
        """What to add at `days`, when `moment` is in force."""
        if (own := moment.wells.get(self.name)) is None:
            return []
        if own.role == "injector" and own.phase == "GAS":
            self._solvent = own.solvent
        untouched = self.as_the_deck(moment, days, step)
        self._so_far = self._own_control(moment, days, step)
        now = moment if abs(moment.days - days) < SAME_TIME else Moment(days, {})
        well, last = self._wanted(own, step), self._last
        defined = self.name in now.defined
        if days < self._opened_until:
            well = replace(well, status="OPEN")
            # It may only now have its connections, and they do not open a well by themselves.
            connected = any(block.keyword in ("*", "COMPDAT") for block in now.blocks)
            defined |= connected or last is None
        # Flow refuses a tubing-head pressure without a table, even for a well that is shut.
        lacks_table = well.mode == "THP" and not (well.is_open or number(well.value("VFP")))
        idle = well.status == "STOP" or lacks_table
        has_target = idle or step == self._last_step
        if well == last and has_target and not (defined or self.name in now.told):
            return []
        lines = self._idle(well) if idle else self._set(well, step, now, defined)
        self._last, self._last_step = well, step
        if untouched:
            lines = [unless(untouched, each) for each in lines]
        return lines + self._solvent_lines(last or own, well, self.name in now.defined)

    def _idle(self, well: Well) -> list[Line]:
        return [line(*whole_record(self.name, at_no_rate(well, self.deck.may_hold("OIL"))))]

    def _set(self, well: Well, step: int, now: Moment, defined: bool) -> list[Line]:
        """The lines that give the well this state and the step's target."""
        return [self._record(well, step)]

    def in_cycle(self, moment: Moment, step: int, flowing: bool) -> list[Line]:
        """Its record for a part of a step that it shares with another phase."""
        if (own := moment.wells.get(self.name)) is None:
            return []
        well = replace(self._wanted(own, step), status="OPEN" if flowing else "SHUT")
        fraction = [self._line("WSOLVENT", well.solvent if flowing else "0")] * bool(well.solvent)
        return [self._record(well, step), *fraction]

    def is_open(self, moment: Moment, days: float) -> bool:
        return moment.wells.get(self.name, Well()).is_open or days < self._opened_until

    def _control(self, step: int, flowing: str, idle: str | None = None) -> Control:
        texts = (text.encode("latin-1") for text in (flowing, idle or flowing))
        return Control(self.well.name, step, self._factor(step), *texts)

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

    def _solvent_lines(self, last: Well, well: Well, defined: bool) -> list[Line]:
        """WSOLVENT is for gas injectors alone, so it is cleared before the well changes phase."""
        if well.phase == "GAS" and (well.solvent or last.solvent):
            return [self._line("WSOLVENT", well.solvent or "0")]
        if last.phase == "GAS" and last.solvent and not defined:
            return [self._line("WSOLVENT ", "0")]
        return []

    def _line(self, keyword: str, *items: str | None) -> Line:
        return line(keyword, f" '{self.name}'{write_items(items)} /\n")


def stopping_lines(name: str, before: Well, well: Well, has_oil: bool) -> list[Line]:
    """For a well that the deck has just set: a rate of zero while it is stopped, then its own."""
    if well.role is None or "STOP" not in (before.status, well.status):
        return []
    return [line(*whole_record(name, at_no_rate(well, has_oil) if well.status == "STOP" else well))]

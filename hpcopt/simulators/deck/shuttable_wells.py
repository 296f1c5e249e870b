"""An optimized well that the simulator may shut, and that a new target must not reopen.

A whole record opens a well, and in Flow 2022.10 WELTARG reopens one that an economic limit has
shut. So the target is a UDQ, and each step only assigns to that. Other simulators get WELTARG.
"""

from dataclasses import dataclass

from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.deck.records import number
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment
from hpcopt.simulators.deck.template import Equal, When
from hpcopt.simulators.deck.well_controls import RATE_MODES, ControlledWell, Line, line
from hpcopt.simulators.deck.wells import ITEMS, Well, whole_record

_NO_LIMIT = "1e10"


def _target_name(well: Well, name: str) -> str:
    """WELTARG's name for an item."""
    return f"{well.phase[0]}RAT" if name == "RATE" else name


@dataclass
class ShuttableWell(ControlledWell):
    variable: str | None = None  # the UDQ

    def __post_init__(self) -> None:
        super().__post_init__()
        earlier = [m for m in self.timeline.moments if m.days < self.start - SAME_TIME]
        #: What the simulator has last been told of the well.
        self._told = earlier[-1].wells.get(self.name, Well()) if earlier else Well()
        told = (m for m in reversed(earlier) if self.name in m.defined | m.adjusted)
        self._last_told = None if self.deck.restart else next(told, None)

    def as_the_deck(self, moment: Moment, days: float, step: int) -> Equal | None:
        return None if self.variable else super().as_the_deck(moment, days, step)

    def before_start(self, moment: Moment) -> list[Line]:
        """Hand the target to the variable when the deck last sets it, which changes nothing."""
        own, kind = self._told, CONTROLS[self.well.types[0]]
        same = own.role == kind.role and kind.phase in ("", own.phase) and not own.history
        same &= own.status != "STOP" and number(value := own.value(kind.mode)) is not None
        if not (same and self.variable and moment is self._last_told):
            return super().before_start(moment)
        self._told = own.with_value(kind.mode, self.variable)
        assigned = line("UDQ", f" ASSIGN {self.variable} {value} /\n")
        return [assigned, self._line("WELTARG", _target_name(own, kind.mode), self.variable)]

    def _stopped(self, well: Well) -> list[Line]:
        self._told = well
        return super()._stopped(well)

    def _set(self, well: Well, step: int, now: Moment, defined: bool) -> list[Line]:
        """Where the deck itself defines or adjusts the well, so does the study."""
        told, lines = self._told, self._at_zero(well, step)
        self._told = well = well.with_value(well.mode, self.variable or "1")
        changes = None if defined else self._changes(told, well)
        if self.variable:
            lines.append(line("UDQ", self._control(step, f" ASSIGN {self.variable}"), " /\n"))
        if changes is None and self.variable:
            return [*lines, line(*whole_record(self.name, well))]
        if changes is None:
            return [*lines, self._record(well, step, shut_at_zero=False)]
        target = _target_name(well, well.mode)
        if not self.variable:
            lines.append(line("WELTARG", self._control(step, f" '{self.name}' '{target}'"), " /\n"))
        elif self.name in now.adjusted or told.value(well.mode) != self.variable:
            lines.append(self._line("WELTARG", target, self.variable))
        return [*changes, *lines]

    def _at_zero(self, well: Well, step: int) -> list[Line]:
        """Shut the well while its rate is zero, lest an economic limit shut it for good.

        Such a limit acts again on a well that is reopened. An action may not, so a well that one
        may shut is left open at no rate.
        """
        if not well.is_open or self.name in self.timeline.shut_once:
            return []
        shut, opened = (self._line("WELOPEN", status)[1] for status in ("SHUT", "OPEN"))
        if self._last_step in (-1, step):
            opened = ()
        after_zero = When(Equal(self.well.name, ((max(self._last_step, 0), 0.0),)), opened)
        return [line("WELOPEN", When(Equal(self.well.name, ((step, 0.0),)), shut, (after_zero,)))]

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

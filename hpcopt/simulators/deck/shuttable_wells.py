"""An optimized well that the simulator may shut, and that a new target must not reopen.

A whole record opens a well, and in Flow 2022.10 any change to one reopens a well that an economic
limit has shut. So its target is a UDQ, to which each step only assigns. Other simulators get
WELTARG.
"""

from dataclasses import dataclass, replace

from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.deck.records import number, trimmed
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment
from hpcopt.simulators.deck.template import Idle, When
from hpcopt.simulators.deck.well_controls import (
    NO_LIMIT,
    ControlledWell,
    Line,
    line,
    target_name,
    unless,
)
from hpcopt.simulators.deck.wells import ADJUSTING, DEFINING, Well, kind_of, whole_record
from hpcopt.units import atmosphere

_MOST_PRESSURE = {"field": "100000", "metric": "6895"}  # an injector's default limit


@dataclass
class ShuttableWell(ControlledWell):
    variable: str | None  # the UDQ

    def __post_init__(self) -> None:
        super().__post_init__()
        #: Those of the well's record that the study sets.
        self._items = {CONTROLS[kind].mode for kind in self.well.types}
        self._items.update(["BHP"] * any(self.well.bhp_limits))
        if "THP" in self._items:  # Flow goes on reporting the first value of a UDQ there
            self.variable = None
        earlier = [m for m in self.timeline.moments if m.days < self.edges[0] - SAME_TIME]
        simulated = [] if self.deck.restart else earlier[::-1]
        self._last_defined = next((m for m in simulated if self.name in m.defined), None)
        self._last_told = next((m for m in simulated if self.name in m.defined | m.adjusted), None)
        self._has_room = self._has_variable = self._restates = False

    def _with_room(self, well: Well) -> Well:
        """With every item given that the study will set, so that WELTARG can set it."""
        units = self.deck.units
        pressure = str(atmosphere(units)) if well.role == "producer" else _MOST_PRESSURE[units]
        for name in () if well.history else self._items - {"THP"}:
            idle = (well.default_pressure or pressure) if name == "BHP" else NO_LIMIT
            well = well.with_value(name, well.value(name) or idle)
        return well

    def _wanted(self, own: Well, step: int) -> Well:
        return self._with_room(super()._wanted(own, step))

    def before_start(self, moment: Moment) -> list[Line]:
        """Prepare the well when the deck last defines and sets it, which changes nothing."""
        lines, own = super().before_start(moment), self._own
        if moment is self._last_defined and own.status != "STOP":
            self._has_room = True
            if self._with_room(own) != own:
                lines.append(line(*whole_record(self.name, self._with_room(own))))
        self._told = told = self._with_room(own) if self._has_room else own
        kind = CONTROLS[self.well.types[0]]
        same = kind_of(own) == (kind.role, kind.phase) and not own.history and own.status != "STOP"
        same &= 0 not in self.well.left
        if moment is self._last_told and same and self.variable and number(told.value(kind.mode)):
            self._has_variable = True
            lines.append(line("UDQ", f" ASSIGN {self.variable} {told.value(kind.mode)} /\n"))
            lines.append(self._line("WELTARG", target_name(own, kind.mode), self.variable))
        if self._has_variable:
            self._told = told.with_value(kind.mode, self.variable)
        return [unless(self.as_deck, each) for each in lines]

    def _withholds(self, keyword: str, before: Well) -> bool:
        """A record that changes nothing in the deck must not undo the UDQ here."""
        if self.variable not in self._told.values or self.variable is None:
            return False
        was, now = ((kind_of(w), w.mode, trimmed(w.values)) for w in (before, self._own))
        self._restates |= was == now and keyword in DEFINING
        return keyword == "WTMULT" or (was == now and keyword in (*DEFINING, *ADJUSTING))

    def _changes(self, well: Well) -> list[Line] | None:
        told = self._told
        if not (told.history and kind_of(told) == kind_of(well) and told.status != "STOP"):
            return super()._changes(well)
        # It stays on observed rates, if a whole record could undo an action.
        if told.mode != well.mode or self.name not in self.timeline.shut_by_action:
            return None
        return [self._line("WELTARG", "BHP", well.value("BHP"))] * any(self.well.bhp_limits)

    def _set(self, well: Well, step: int) -> list[Line]:
        told, named = self._told, well.with_value(well.mode, self.variable or "1")
        is_whole = self._restates or well.is_open != told.is_open
        changes, self._restates = None if is_whole else self._changes(well), False
        self._told = replace(named, history=told.history and changes is not None)
        lines = [*(changes or ()), *self._at_zero(well, step)]
        if not self.variable:
            whole = self._record(well, step, shut_at_zero=False)
            return [*lines, whole if changes is None else self._target(well, step)]
        if changes is None:
            lines.append(line(*whole_record(self.name, named)))
        elif told.value(well.mode) != self.variable:
            lines.append(self._line("WELTARG", target_name(well, well.mode), self.variable))
        return [*lines, line("UDQ", self._control(step, f" ASSIGN {self.variable}"), " /\n")]

    def _at_zero(self, well: Well, step: int) -> list[Line]:
        """Shut the well while its rate is zero, lest an economic limit shut it for good.

        Such a limit acts again on a well that is reopened. An action may not, so a well that one
        may shut is left open at no rate.
        """
        if not well.is_open or self.name in self.timeline.shut_once:
            return []
        opened = () if self._last_step in (-1, step) else self._status("OPEN")
        after_zero = When(Idle(self.well.name, max(self._last_step, 0)), opened)
        return [
            line("WELOPEN", When(Idle(self.well.name, step), self._status("SHUT"), (after_zero,)))
        ]

"""An optimized well that the simulator may shut, and that a new target must not reopen.

A whole record opens a well, and in Flow 2022.10 any change to one reopens a well that an economic
limit has shut. So a target that changes where the deck's does not is a UDQ, to which each step only
assigns. Where the deck changes the record, the target goes over to a second UDQ, so that it is a
change here too. Other simulators get WELTARG.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.deck.records import number, trimmed
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment
from hpcopt.simulators.deck.template import Equal, When
from hpcopt.simulators.deck.well_controls import RATE_MODES, ControlledWell, Line, line, unless
from hpcopt.simulators.deck.wells import ITEMS, Well, whole_record
from hpcopt.units import atmosphere

_NO_LIMIT = "1e10"
_MOST_PRESSURE = {"field": "100000", "metric": "6895"}  # an injector's default limit


def _target_name(well: Well, name: str) -> str:
    """WELTARG's name for an item."""
    return f"{well.phase[0]}RAT" if name == "RATE" else name


@dataclass
class ShuttableWell(ControlledWell):
    variables: tuple[str, ...] = ()  # the two UDQs, the one in use first

    def __post_init__(self) -> None:
        super().__post_init__()
        #: Those of the well's record that the study sets.
        self._items = {CONTROLS[kind].mode for kind in self.well.types}
        self._items.update(["BHP"] * any(self.well.bhp_limits))
        if "THP" in self._items:  # Flow goes on reporting the first value of a UDQ there
            self.variables = ()
        earlier = [m for m in self.timeline.moments if m.days < self.edges[0] - SAME_TIME]
        self._own = earlier[-1].wells.get(self.name, Well()) if earlier else Well()
        simulated = [] if self.deck.restart else earlier[::-1]
        self._last_defined = next((m for m in simulated if self.name in m.defined), None)
        self._last_told = next((m for m in simulated if self.name in m.defined | m.adjusted), None)
        #: What the simulator has last been told of the well.
        self._told = self._with_room(self._own) if self._last_defined else self._own
        self._told_on = [
            m.days
            for m in self.timeline.moments
            if self.name in m.told or m.wells.get(self.name, Well()).plugged
        ]
        #: The controls with which the target that was last written holds on without the UDQ.
        self._steady = Equal(self.well.name, ())

    @property
    def variable(self) -> str | None:
        return self.variables[0] if self.variables else None

    def lines(self, moment: Moment, days: float, step: int) -> list[Line]:
        was, self._own = self._own, moment.wells.get(self.name, Well())
        if (was.mode, trimmed(was.values)) != (self._own.mode, trimmed(self._own.values)):
            self.variables = self.variables[::-1]
        return super().lines(moment, days, step)

    def as_the_deck(self, moment: Moment, days: float, step: int) -> Equal | None:
        return None if self.variable else super().as_the_deck(moment, days, step)

    def _with_room(self, well: Well) -> Well:
        """With every item given that the study will set.

        In a FIELD deck, Flow takes WELTARG's value for an item that was defaulted as METRIC.
        """
        units = self.deck.units
        pressure = str(atmosphere(units)) if well.role == "producer" else _MOST_PRESSURE[units]
        for name in () if well.history else self._items - {"THP"}:
            idle = pressure if name == "BHP" else _NO_LIMIT
            well = well.with_value(name, well.value(name) or idle)
        return well

    def _wanted(self, own: Well, step: int) -> Well:
        return self._with_room(super()._wanted(own, step))

    def before_start(self, moment: Moment) -> list[Line]:
        """Prepare the well when the deck last defines and sets it, which changes nothing."""
        lines, own = super().before_start(moment), moment.wells.get(self.name, Well())
        if moment is self._last_defined and own.status != "STOP" and self._with_room(own) != own:
            lines.append(line(*whole_record(self.name, self._with_room(own))))
        return lines + (self._handed_over() if moment is self._last_told else [])

    def _handed_over(self) -> list[Line]:
        own, kind = self._told, CONTROLS[self.well.types[0]]
        same = own.role == kind.role and kind.phase in ("", own.phase) and not own.history
        same &= own.status != "STOP" and number(value := own.value(kind.mode)) is not None
        if not (same and self.variable):
            return []
        self._told = own.with_value(kind.mode, self.variable)
        rate = (number(value) or 0.0) / self._factor(0)
        steps = self._steps_untold(self.edges[0] - 2 * SAME_TIME, 0)
        self._steady = Equal(self.well.name, tuple((step, rate) for step in steps))
        assigned = line("UDQ", f" ASSIGN {self.variable} {value} /\n")
        handed = self._line("WELTARG", _target_name(own, kind.mode), self.variable)
        return [unless(self._steady, each) for each in (assigned, handed)]

    def _steps_untold(self, days: float, step: int) -> range:
        """The steps from this one on, until the deck tells the well anything or plugs it."""
        until = next((day for day in self._told_on if day > days + SAME_TIME), math.inf)
        return range(step, int(np.searchsorted(self.edges[:-1], until - SAME_TIME)))

    def _idle(self, well: Well) -> list[Line]:
        self._told = Well()
        return super()._idle(well)

    def _set(self, well: Well, step: int, now: Moment, defined: bool) -> list[Line]:
        """Where the deck itself defines or adjusts the well, so does the study."""
        told, target = self._told, _target_name(well, well.mode)
        named = well.with_value(well.mode, self.variable or "1")
        changes = None if defined else self._changes(told, named)
        self._told = replace(named, history=told.history and changes is not None)
        if changes is None:
            by_number = self._record(well, step, shut_at_zero=False)
            by_name = line(*whole_record(self.name, named))
        else:
            by_number = line("WELTARG", self._control(step, f" '{self.name}' '{target}'"), " /\n")
            by_name = self._line("WELTARG", target, self.variable)
        lines = [*(changes or ()), *self._at_zero(well, step)]
        if not self.variable:
            return [*lines, by_number]
        if changes is None or self.name in now.told or told.value(well.mode) != self.variable:
            steps = self._steps_untold(now.days, step)
            self._steady = Equal(self.well.name, tuple((later, None) for later in steps))
            lines.append(line(by_name[0], When(self._steady, by_number[1], by_name[1])))
        assigned = line("UDQ", self._control(step, f" ASSIGN {self.variable}"), " /\n")
        return [*lines, unless(self._steady, assigned)]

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
        converted = told.role != well.role or (injects and told.phase != well.phase)
        if converted or told.status == "STOP":
            return None
        if told.history:  # it stays on observed rates, if a whole record could undo an action
            if told.mode != well.mode or self.name not in self.timeline.shut_by_action:
                return None
            return [self._line("WELTARG", "BHP", well.value("BHP"))] * any(self.well.bhp_limits)
        lines = []
        for name in ITEMS[well.role or "producer"]:
            was, value = told.value(name), well.value(name)
            if was == value:
                continue
            # Flow takes no new kind of target, or of limit for an injector. Only a rate is lifted.
            unknown = was is None and (name in self._items or (injects and name != "BHP"))
            if unknown or not (value or name in RATE_MODES):
                return None
            if name != well.mode:
                lines.append(self._line("WELTARG", _target_name(well, name), value or _NO_LIMIT))
        return lines

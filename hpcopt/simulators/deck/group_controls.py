"""What becomes of a group's target when a study controls it. Its other items stay the deck's."""

from dataclasses import dataclass

from hpcopt.simulators.base import Plan
from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.simulators.deck.groups import Target
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import number, trimmed, write_items
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment, Timeline
from hpcopt.simulators.deck.template import AsDeck, Control
from hpcopt.simulators.deck.well_controls import Line, line, unless


@dataclass
class ControlledGroup:
    """One target of a group, followed through the schedule. `name` is the deck's spelling."""

    name: str
    row: WellPlan
    plan: Plan
    deck: Deck
    timeline: Timeline
    is_alone: bool  # its lines go into a file without the deck's own
    last_step: int = -1
    #: The controls with which the target has come here as the deck has it; None if none do.
    so_far: tuple[tuple[int, float], ...] | None = ()

    def lines(self, moment: Moment, days: float, step: int) -> list[Line]:
        """What to add at `days`, when `moment` is in force."""
        kind = CONTROLS[self.row.types[step]]
        stream = (self.name, kind.phase)
        restated = abs(moment.days - days) < SAME_TIME and stream in moment.targeted
        exists = self.timeline.groups.get(self.name, 0.0) < days + SAME_TIME
        if not exists or (step == self.last_step and not restated):
            return []
        self.last_step = step
        own = moment.targets.get(stream, Target(kind.phase))
        target = own.with_value(own.mode, None).with_value(kind.mode, None)
        target = target.with_value("MODE", kind.mode)
        # Under no action, the record's other figures are no limits, and must not become any.
        is_dormant = any(map(target.value, ("ORAT", "WRAT", "GRAT", "LRAT", "RESV")))
        is_passive = (own.value("ACTION") or "NONE").upper() == "NONE"
        if own.mode != kind.mode and is_passive and not is_dormant:
            target = target.with_value("ACTION", "RATE")
        place = target.place(kind.mode) or 0
        before = (*[kind.phase] * bool(kind.phase), *target.items[:place])
        text = f" '{self.name}'{write_items(before)}".encode("latin-1")
        factor = kind.dimension.factor(self.plan.units, self.deck.units)
        value = Control(self.row.name, step, factor, text, text)
        rest = write_items(trimmed(target.items[place + 1 :]))
        record = line("GCONINJE" if kind.phase else "GCONPROD", value, f"{rest} /\n")
        # Restating a target takes the group off any other limit, so the deck's own is let stand.
        rate = number(own.value(own.mode)) if own.mode == kind.mode else None
        earlier = () if restated else self.so_far
        self.so_far = None if rate is None else ((step, rate / factor),)
        if earlier is None or self.so_far is None or self.deck.restart or self.is_alone:
            return [record]
        return [unless(AsDeck(self.row.name, earlier + self.so_far), record)]

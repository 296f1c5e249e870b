"""A study's limits on the field's production, as a GCONPROD record by which Flow keeps them."""

from dataclasses import dataclass

from hpcopt.simulators.base import Plan
from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.deck.schedule import Moment
from hpcopt.simulators.deck.well_controls import Line, line
from hpcopt.units import Units

# With any of these, a deck has its own way of sharing production. "*" is a keyword that is unread.
SHARING = {"GCONPROD", "GRUPTARG", "GCONPRI", "GCONSALE", "GSATPROD", "WGRUPCON", "LIFTOPT", "*"}
_ITEMS = ("ORAT", "WRAT", "GRAT", "LRAT")


@dataclass
class Caps:
    plan: Plan
    units: Units  # the deck's
    in_force: str = ""

    def lines(self, moment: Moment, days: float, step: int) -> list[Line]:
        """A record only where a cap changes, since one takes the field off its present cap."""
        caps = {
            kind.mode: f"{row.cap[step] * kind.dimension.factor(self.plan.units, self.units):.10g}"
            for row in self.plan.wells
            if row.cap and (kind := CONTROLS[row.types[step]])
        }
        if not caps:
            return []
        items = " ".join(caps.get(mode, "1*") for mode in _ITEMS)
        if items == self.in_force:
            return []
        self.in_force = items
        return [line("GCONPROD", f" 'FIELD' {next(iter(caps))} {items} RATE /\n")]

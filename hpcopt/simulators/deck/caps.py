"""A study's limits on the field's production, as a GCONPROD record by which Flow keeps them.

Flow cuts each well back in proportion to its potential, which for a well on a pressure is what it
would give by itself. A well on a rate is given that rate as its guide rate, to the same effect,
unless it is wide open throughout.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from hpcopt.simulators.base import Plan
from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.deck.schedule import Moment
from hpcopt.simulators.deck.template import Control, Equal
from hpcopt.simulators.deck.well_controls import Line, line, unless
from hpcopt.units import Units

# With any of these, a deck has its own way of sharing production.
SHARING = frozenset({
    "GCONPROD", "GRUPTARG", "GCONPRI", "GCONSALE", "GSATPROD", "WGRUPCON", "LIFTOPT", "GUIDERAT",
    "PRORDER", "GDRILPOT", "WDRILPRI", "QDRILL",
})  # fmt: skip
_ITEMS = ("ORAT", "WRAT", "GRAT", "LRAT")
_GUIDES = {"ORAT": "OIL", "WRAT": "WAT", "GRAT": "GAS", "LRAT": "LIQ", "RESV": "RES"}


@dataclass
class Caps:
    plan: Plan
    units: Units  # the deck's
    spelling: dict[str, str]  # of the wells' names, in the deck
    in_force: str = ""

    def __post_init__(self) -> None:
        rows = [row for row in self.plan.wells if row.wide_open]
        # What is written for fixed steps may be simulated once, so no later control can decide it.
        self._guided = {
            row: None if self.plan.fixed_steps else Equal(row.name, tuple(enumerate(row.wide_open)))
            for row in rows
        }
        self._told: dict[str, int] = {}

    def lines(self, moment: Moment, days: float, step: int) -> list[Line]:
        return [*self._guide_rates(moment, step), *self._caps(step)]

    def _guide_rates(self, moment: Moment, step: int) -> Iterator[Line]:
        for row, wide_open in self._guided.items():
            name, kind = self.spelling[row.subject], CONTROLS[row.types[step]]
            if name in moment.wells and self._told.get(name) != step:
                self._told[name], start = step, f" '{name}' YES".encode("latin-1")
                factor = kind.dimension.factor(self.plan.units, self.units)
                rate = Control(row.name, step, factor, start, start)
                yield unless(wide_open, line("WGRUPCON", rate, f" {_GUIDES[kind.mode]} /\n"))

    def _caps(self, step: int) -> list[Line]:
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

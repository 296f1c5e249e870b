"""What a plan asks of a deck that it cannot do, and what the user should know of the rest."""

import datetime
import re
from collections.abc import Iterable, Iterator

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.errors import InputError, suggestion
from hpcopt.simulators.base import Plan
from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.simulators.deck.files import shown
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import number
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment, Timeline
from hpcopt.simulators.deck.well_controls import RATE_MODES
from hpcopt.simulators.deck.wells import Well
from hpcopt.simulators.quantities import is_user_defined, split_extreme, split_name

_SUMMARY_NAME_BYTES = 8
# A control step ends at a report time this near, in days, rather than a few seconds from it.
_NEAR_REPORT = 0.005
_PRODUCED = {"oil_rate": "OIL", "water_rate": "WATER", "gas_rate": "GAS"}


def spelling_of(name: str, names: Iterable[str], what: str, deck: str) -> str:
    """The deck's own spelling of a well or group."""
    known = {shown(raw): raw for raw in names}
    alike = [raw for text, raw in known.items() if text.casefold() == name.casefold()]
    if name not in known and len(alike) != 1:
        raise InputError(f'no {what} "{name}" in {deck}.{suggestion(name, known)}')
    return known.get(name) or alike[0]


def step_edges(deck: Deck, timeline: Timeline, plan: Plan) -> Vector:
    """When the control steps begin and end, in days after the deck's START."""
    earliest = deck.restart.days if deck.restart else 0.0
    if isinstance(plan.start, datetime.date):
        date = plan.start
        if not isinstance(date, datetime.datetime):
            date = datetime.datetime.combine(date, datetime.time())
        start = (date.replace(tzinfo=None) - deck.start) / datetime.timedelta(days=1)
        start = max(start, 0.0) if date.date() == deck.start.date() else start
    else:
        start = earliest if plan.start is None else float(plan.start)
    if start < earliest - SAME_TIME:
        raise InputError(
            f"schedule.start: is before {deck.path.name} {'restarts' if deck.restart else 'starts'}"
            f", on {when(deck, earliest)}."
        )
    edges = start + np.concatenate([[0.0], np.cumsum(plan.step_days)])
    if deck.start.year + edges[-1] / 365 > datetime.MAXYEAR - 1:
        raise InputError(f"schedule: ends after the year {datetime.MAXYEAR - 1}, the limit.")
    if min(plan.step_days) < 10 * SAME_TIME:
        raise InputError("schedule.step_days: a step of a deck must be at least 10 s long.")
    reports = np.array([moment.days for moment in timeline.moments])
    after = np.minimum(np.searchsorted(reports, edges), len(reports) - 1)
    sides = reports[np.array([np.maximum(after - 1, 0), after])]
    nearest = sides[np.abs(sides - edges).argmin(axis=0), np.arange(len(edges))]
    near = np.abs(nearest - edges) < min(_NEAR_REPORT, 1e-3 * min(plan.step_days))
    return np.where(near, nearest, edges)


def when(deck: Deck, days: float) -> str:
    return f"{deck.date(days):%Y-%m-%d} (day {days:g})"


def some(names: Iterable[str]) -> str:
    names = [shown(name) for name in names]
    return ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)


class Review:
    """A plan beside a deck's schedule."""

    def __init__(self, deck: Deck, timeline: Timeline, plan: Plan) -> None:
        self.deck, self.timeline, self.plan = deck, timeline, plan
        self.edges = step_edges(deck, timeline, plan)
        self.moments = timeline.between(self.edges[0], self.edges[-1])
        # Each stretch of time with one control step and one state of the deck.
        self.stretches = [
            (step, moment)
            for step in range(len(plan.step_days))
            for moment in timeline.between(self.edges[step], self.edges[step + 1])
        ]
        #: The deck's spelling of each well and group that the plan names.
        self.spelling: dict[str, str] = {}

    def check(self) -> None:
        """Raise one InputError with all that cannot be done."""
        problems = []
        for well in self.plan.wells:
            found = self._well_problems(well) if well.is_well else self._group_problems(well)
            problems += [f"controls: {cause}" for cause in found]
        for name in (
            split_extreme(each)[1] for each in (*self.plan.quantities, *self.plan.optional)
        ):
            problems += [f"{name}: {cause}" for cause in self._quantity_problems(name)]
        if problems:
            raise InputError(*dict.fromkeys(problems))

    def _naming_problems(self, name: str, what: str) -> Iterator[str]:
        names = self.timeline.wells if what == "well" else self.timeline.groups
        try:
            raw = self.spelling[name] = spelling_of(name, names, what, self.deck.path.name)
        except InputError as error:
            yield str(error)
            return
        defined = self.timeline.groups.get(raw, 0.0)
        if what == "well":
            defined = next(m.days for m in self.timeline.moments if raw in m.wells)
        if defined > self.edges[-1] - SAME_TIME:
            yield (
                f'the deck defines the {what} "{name}" on {when(self.deck, defined)}, when the last'
                " control step has ended. Leave it out, or add steps."
            )
        short = raw[:_SUMMARY_NAME_BYTES]
        if twins := [n for n in names if n != raw and n[:_SUMMARY_NAME_BYTES] == short]:
            yield (
                f"summary files keep {_SUMMARY_NAME_BYTES} characters of a name, and so cannot tell"
                f' "{name}" from "{shown(twins[0])}". Rename one of them.'
            )

    def _quantity_problems(self, name: str) -> Iterator[str]:
        keyword, owner = split_name(name)
        if is_user_defined(name) and keyword not in self.timeline.user_defined:
            yield f"is no summary name, and no UDQ of {self.deck.path.name}."
        if keyword[0] == "G" and owner.upper() == "FIELD":
            yield f'write "F{keyword[1:]}" for the whole field.'
        elif keyword[0] == "B" and len(cells := self.deck.cells) == 3:
            if any(int(at) > size for at, size in zip(owner.split(","), cells, strict=True)):
                yield f"lies outside the grid, which is {' x '.join(map(str, cells))} cells."
        elif keyword[0] == "R":
            sources = {block.source for block in self.deck.head}
            named = any(re.search(rb"(?i)FIPNUM", source.data) for source in sources)
            if owner != "1" and not named and not self.deck.binaries:
                yield f"{self.deck.path.name} has no FIPNUM, so all of it is region 1."
        elif owner:
            yield from self._naming_problems(owner, "well" if keyword[0] == "W" else "group")

    def _group_problems(self, row: WellPlan) -> Iterator[str]:
        if row.group is None:
            return
        if row.group.upper() == "FIELD":
            self.spelling[row.group] = "FIELD"
        elif problems := list(self._naming_problems(row.group, "group")):
            yield from problems
            return
        stream = (self.spelling[row.group], CONTROLS[row.types[0]].phase)
        if block := self.timeline.steered_groups.get(stream):
            yield (
                f'{block.place}: an action sets the target of "{row.group}" with {block.keyword},'
                " and would overrule the study. Leave the group out of the study."
            )
        yield from self._phase_problems(row)

    def _phase_problems(self, row: WellPlan) -> Iterator[str]:
        for kind in dict.fromkeys(row.types):
            phase = CONTROLS[kind].phase or _PRODUCED.get(kind)
            if phase and not self.deck.may_hold(phase):
                verb = "inject" if CONTROLS[kind].phase else "produce"
                cause = f"the deck has no {phase} phase"
                yield f'"{row.subject}" cannot {verb} {phase.lower()}: {cause}.'

    def _well_problems(self, well: WellPlan) -> Iterator[str]:
        if problems := list(self._naming_problems(well.subject, "well")):
            yield from problems
            return
        raw, name = self.spelling[well.subject], f'"{well.subject}"'
        yield from self._phase_problems(well)
        for step, moment in self.stretches:
            own, kind = moment.wells.get(raw, Well()), CONTROLS[well.types[step]]
            table = own.role == kind.role and not own.history and number(own.value("VFP"))
            if kind.mode == "THP" and own.is_open and not table:
                yield f"{name} is on tubing-head pressure, but the deck gives it no VFP table."
                break
        if block := self.timeline.steered.get(raw):
            yield (
                f"{block.place}: an action sets the controls of {name} with {block.keyword}, and"
                " would overrule the study. Leave the well out of the study."
            )
        if not any(self._open(raw)) and raw not in self.timeline.openable:
            opened = [m.days for m in self.timeline.moments if m.wells.get(raw, Well()).is_open]
            if later := [days for days in opened if days > self.edges[0]]:
                yield (
                    f"the deck opens {name} on {when(self.deck, later[0])}, when the last control"
                    " step has ended. Leave it out, or add steps."
                )
        yield from self._role_problems(well, raw)

    def _role_problems(self, well: WellPlan, raw: str) -> Iterator[str]:
        """A study may convert a well after its history, but not against the deck's own dates."""
        since: Moment | None = None
        for step, moment in self.stretches:
            if raw in moment.defined and moment.days > self.edges[0] - SAME_TIME:
                since = moment
            own = moment.wells.get(raw, Well())
            if since and own.is_open and own.role != CONTROLS[well.types[step]].role:
                yield (
                    f'the deck makes "{well.subject}" {"an" if own.role == "injector" else "a"}'
                    f" {own.role} on {when(self.deck, since.days)}, but its control in step"
                    f" {step + 1} is {well.types[step]}. Give it a control of that role from a"
                    " step that begins then, or leave it out."
                )
                return

    def _open(self, raw: str) -> list[bool]:
        return [moment.wells.get(raw, Well()).is_open for moment in self.moments]

    def notes(self) -> Iterator[str]:
        """Call `check` first."""
        start, end, own_end = self.edges[0], self.edges[-1], self.timeline.end
        yield f"The controls run from {when(self.deck, start)} to {when(self.deck, end)}."
        if own_end > end + SAME_TIME:
            yield (
                f"The deck's schedule goes on to {when(self.deck, own_end)}. All of it after the"
                " last control step is not simulated."
            )
        elif SAME_TIME < own_end < end - SAME_TIME:
            yield f"The deck's schedule ends on {when(self.deck, own_end)}; its last state holds."
        for name, block in list(self.timeline.unknown.items())[:5]:
            yield f"{block.place}: {block.keyword} names {shown(name)!a}, which is no well by then."
        found: dict[str, list[str]] = {}
        wells = [(self.spelling[well.subject], well) for well in self.plan.wells if well.is_well]
        for raw, well in wells:
            for note in dict.fromkeys(self._well_notes(well, raw)):
                found.setdefault(note, []).append(raw)
        optimized = {raw for raw, _ in wells}
        if others := [name for name in self.moments[-1].wells if name not in optimized]:
            found["not optimized; the deck's own controls hold"] = others
        yield from (f"{some(dict.fromkeys(names))}: {note}." for note, names in found.items())
        taken = {(row.group, CONTROLS[row.types[0]].phase) for row in self.plan.wells}
        targets = {(shown(group), phase) for m in self.moments for group, phase in m.targets}
        if kept := sorted({"GCONINJE" if phase else "GCONPROD" for _, phase in targets - taken}):
            yield f"The deck's group controls ({', '.join(kept)}) stay, and may hold wells back."
        if self.deck.oil_is_brine:
            yield "The deck's OIL phase is brine. It is priced as water, and named as oil (FOPR)."

    def _well_notes(self, well: WellPlan, raw: str) -> Iterator[str]:
        reopened = self.timeline.left_shut(raw, self.edges[0])
        if well.share is not None:
            yield "on the study's cycles, whenever the deck has any well of the cycle open"
        elif reopened:
            shut = reopened < self.edges[-1]
            until = f", until the deck shuts it on {when(self.deck, reopened)}" if shut else ""
            yield f"not open in the deck; the study opens the well{until}"
        elif not all(self._open(raw)):
            yield "opened and shut on the deck's dates; a control does nothing to a shut well"
        if raw in self.timeline.shuttable:
            until = "stays shut" if well.share is None else "opens again with the next cycle"
            yield f"the simulator may shut the well, and it then {until}"
        if raw in self.timeline.set_late and self.deck.units == "field":
            yield (
                "WELTARG sets an item that the well's record leaves defaulted, which Flow can take"
                " for METRIC, unlike the study; give the item a value in the record"
            )
        first, kind = self.moments[0].wells.get(raw, Well()), CONTROLS[well.types[0]]
        if first.history and first.mode != kind.mode and raw in self.timeline.shut_by_action:
            yield "the study's first control reopens the well, if an action shut it in the history"
        for step, moment in self.stretches:
            own = moment.wells.get(raw, Well())
            role, mode = CONTROLS[well.types[step]].role, CONTROLS[well.types[step]].mode
            plain_gas = own.role == "injector" and own.phase == "GAS" and not number(own.solvent)
            if plain_gas and own.is_open and "SOLVENT" in self.deck.extensions:
                yield "injects plain gas where the deck gives it no WSOLVENT"
            if own.role not in (None, role):
                yield f"converted from the deck's {own.role} to the study's {role}"
            elif own.history and self.edges[step] < self.timeline.history_end - SAME_TIME:
                yield "the study's controls replace observed rates; `[schedule] start` keeps them"
            elif own.mode in RATE_MODES and own.mode != mode and not own.history:
                yield f"the study's {well.types[step]} replaces the deck's {own.mode} target"
            unlimited = mode != "BHP" and (own.role != role or own.value("BHP") is None)
            if unlimited and well.bhp_limits[step] is None and (own.is_open or reopened):
                yield "no pressure limit in the deck or the study; consider `bhp_limit`"

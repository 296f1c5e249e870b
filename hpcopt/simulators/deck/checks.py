"""What a plan asks of a deck that it cannot do, and what the user should know of the rest."""

import datetime
import re
from collections.abc import Iterable, Iterator

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.errors import InputError, suggestion
from hpcopt.formats import display
from hpcopt.simulators.base import Plan
from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.simulators.deck.files import shown
from hpcopt.simulators.deck.positions import why_unmovable
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment, Timeline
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
    return display.some(map(shown, names))


class Review:
    """A plan beside a deck's schedule."""

    def __init__(self, deck: Deck, timeline: Timeline, plan: Plan) -> None:
        self.deck, self.timeline, self.plan = deck, timeline, plan
        self.edges = step_edges(deck, timeline, plan)
        self.moments = timeline.between(self.edges[0], self.edges[-1])
        # Each stretch of time with one control step and one state of the deck.
        self._stretches = [
            (step, moment)
            for step in range(len(plan.step_days))
            for moment in timeline.between(self.edges[step], self.edges[step + 1])
        ]
        #: The deck's spelling of each well and group that the plan names.
        self.spelling: dict[str, str] = {}

    def stretches(self, row: WellPlan) -> list[tuple[int, Moment]]:
        return [(step, moment) for step, moment in self._stretches if step not in row.left]

    def check(self) -> None:
        """Raise one InputError with all that cannot be done."""
        problems = []
        for well in self.plan.wells:
            found = self._well_problems(well) if well.is_well else self._group_problems(well)
            problems += [f"controls: {cause}" for cause in found]
        for key, names in (("drilling", self.plan.drilled), ("positions", self.plan.moved)):
            found = (cause for name in names for cause in self._naming_problems(name, "well"))
            problems += [f"{key}: {cause}" for cause in found]
        problems += [] if problems else self._plan_problems()
        for name in (
            split_extreme(each)[1] for each in (*self.plan.quantities, *self.plan.optional)
        ):
            problems += [f"{name}: {cause}" for cause in self._quantity_problems(name)]
        if problems:
            raise InputError(*dict.fromkeys(problems))

    def _plan_problems(self) -> Iterator[str]:
        controlled = {row.subject for row in self.plan.wells}
        for name in self.plan.drilled:
            if name not in controlled and self.moments[0].wells[self.spelling[name]].role is None:
                yield f'drilling.wells: "{name}" has no control, in the deck or in [[controls]].'
        for name in self.plan.moved:
            if why := why_unmovable(self.timeline, self.spelling[name], self.edges[0]):
                yield f'positions: "{name}" cannot be moved: {why}.'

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
        for step, moment in self.stretches(well):
            own, kind = moment.wells.get(raw, Well()), CONTROLS[well.types[step]]
            table = own.role == kind.role and own.value("VFP") not in (None, "0")
            if "<" in own.status + own.mode + own.phase:
                yield f"{name} has a parameter for its status, mode or phase, which the study sets."
                break
            if kind.mode == "THP" and own.is_open and not table:
                yield f"{name} is on tubing-head pressure, but the deck gives it no VFP table."
                break
        if block := self.timeline.steered.get(raw):
            yield (
                f"{block.place}: an action sets the controls of {name} with {block.keyword}, and"
                " would overrule the study. Leave the well out of the study."
            )
        if not (any(self.is_open(raw)) or raw in self.timeline.openable or well.opens):
            opened = [m.days for m in self.timeline.moments if m.wells.get(raw, Well()).is_open]
            if later := [days for days in opened if days > self.edges[0]]:
                yield (
                    f"the deck opens {name} on {when(self.deck, later[0])}, when the last control"
                    " step has ended. Leave it out, add steps, or give its entry `open = true`."
                )
        yield from self._role_problems(well, raw)

    def _role_problems(self, well: WellPlan, raw: str) -> Iterator[str]:
        """A study may convert a well after its history, but not against the deck's own dates."""
        since: Moment | None = None
        for step, moment in self.stretches(well):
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

    def is_open(self, raw: str) -> list[bool]:
        return [moment.wells.get(raw, Well()).is_open for moment in self.moments]

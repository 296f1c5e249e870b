"""A deck and its realizations as a model that a study can control."""

import datetime
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from hpcopt.errors import ErrorList, InputError, suggestion
from hpcopt.formats.text import missing_file
from hpcopt.simulators.base import Case, Model, Plan, Replacements, describe_files
from hpcopt.simulators.controls import Role, WellPlan
from hpcopt.simulators.deck import template
from hpcopt.simulators.deck.caps import Caps
from hpcopt.simulators.deck.checks import Review
from hpcopt.simulators.deck.files import shown
from hpcopt.simulators.deck.group_controls import ControlledGroup
from hpcopt.simulators.deck.lexer import Block, Source
from hpcopt.simulators.deck.reader import Deck, read_deck
from hpcopt.simulators.deck.rewrite import Controlled, own_schedule, splice_head, splice_schedule
from hpcopt.simulators.deck.schedule import SAME_TIME, Timeline
from hpcopt.simulators.deck.shuttable_wells import ShuttableWell
from hpcopt.simulators.deck.simulator import DeckSimulator, Runner, pack
from hpcopt.simulators.deck.vectors import is_absent, needed_vectors, summary_keywords
from hpcopt.simulators.deck.well_controls import ControlledWell
from hpcopt.simulators.results.wanted import extra_quantities

Stream = Literal["gas", "solvent", "none"]
CO2_RATES = {"gas": ("FGIR", "FGPR"), "solvent": ("FNIR", "FNPR"), "none": None}

Pieces = tuple[template.Piece, ...]


def _read_realizations(path: Path, realizations: Sequence[Replacements]) -> list[Deck]:
    scanned: dict[Path, Source] = {}
    decks, problems = [], ErrorList()
    for files in realizations or [{}]:
        decks.append(deck := read_deck(path, files, scanned))
        if deck.replaced or not (files or len(realizations) > 1):
            continue
        cause = "`count` alone leaves a deck the same each time. Give `folders` or `files`."
        if not files and any(realizations):
            cause = f"the folder of realization {len(decks) - 1} has no files."
        elif files:
            hint = next(filter(None, (suggestion(name, deck.named) for name in files)), "")
            cause = f"{describe_files(files)} replaces no file of {path.name}.{hint}"
        problems.add("realizations", cause)
    problems.raise_any()
    return decks


def _stream(deck: Deck, chosen: Stream | None) -> Stream:
    if chosen is None:
        return "solvent" if deck.may_hold("SOLVENT") else "gas" if "GAS" in deck.phases else "none"
    if chosen != "none" and not deck.may_hold(chosen.upper()):
        raise InputError(
            f'simulator.co2: is "{chosen}", but {deck.path.name} has no {chosen.upper()}.'
        )
    return chosen


def _roles(timeline: Timeline) -> dict[str, Role | None]:
    """None for a well that the deck gives both roles, or neither."""
    roles: dict[str, set[Role | None]] = {name: set() for name in timeline.wells}
    for moment in timeline.moments:
        for name in moment.wells if moment.matched else ():
            roles[name].add(moment.wells[name].role)
    known = {name: found - {None} for name, found in roles.items()}
    return {shown(name): found.pop() if len(found) == 1 else None for name, found in known.items()}


class DeckModel(Model):
    """A subclass says how the deck is run."""

    has_maps = True
    #: Whether targets may be set through UDQs, which not every simulator reads as Flow does.
    assigns = False

    def __init__(
        self, path: Path, realizations: Sequence[Replacements], co2: Stream | None
    ) -> None:
        if not path.exists():
            raise InputError(f"simulator.deck: {missing_file(path)}")
        self.decks = _read_realizations(path, realizations)
        self.deck = self.decks[0]
        pairs = zip(realizations, self.decks, strict=False)
        self._unused = sorted(
            {key for files, deck in pairs for key in files.keys() - deck.replaced}
        )
        self._timelines: dict[tuple[Block, ...], Timeline] = {}
        for files, deck in zip(realizations or [{}], self.decks, strict=True):
            if (deck.units, deck.start) != (self.deck.units, self.deck.start):
                raise InputError(
                    f"realizations: {describe_files(files)} changes the units or START."
                )
            if (key := tuple(deck.schedule)) not in self._timelines:
                self._timelines[key] = Timeline(deck)
        self.timeline = self._timelines[tuple(self.deck.schedule)]
        self.co2 = _stream(self.deck, co2)
        self.name = path.name
        self.wells = _roles(self.timeline)
        self.groups = tuple(dict.fromkeys(["FIELD", *map(shown, self.timeline.groups)]))
        self.oil_is_brine = self.deck.oil_is_brine
        self.has_oil = self.deck.may_hold("OIL") and not self.oil_is_brine
        self.co2_rates = CO2_RATES[self.co2]
        self.files = tuple(dict.fromkeys(file for deck in self.decks for file in deck.files))

    def runner(self, plan: Plan) -> Runner:
        raise NotImplementedError

    def _review(self, deck: Deck, plan: Plan) -> Review:
        review = Review(deck, self._timelines[tuple(deck.schedule)], plan)
        review.check()
        return review

    def first_day(self, plan_start: datetime.date | float | None) -> datetime.date:
        if isinstance(plan_start, datetime.date):
            return plan_start
        earliest = self.deck.restart.days if self.deck.restart else 0.0
        return self.deck.date(min(plan_start or earliest, 1e6)).date()

    def lacks(self, quantity: str) -> bool:
        return is_absent(self.deck, quantity)

    def _controlled(self, review: Review) -> Controlled:
        deck, timeline, plan, spelling = review.deck, review.timeline, review.plan, review.spelling
        shared = plan, deck, timeline
        free = (f"FUH{n}" for n in itertools.count(1) if f"FUH{n}" not in timeline.user_defined)

        def well(row: WellPlan) -> ControlledWell:
            given = spelling[row.subject], row, *shared, review.edges, self.co2 == "solvent"
            if spelling[row.subject] not in timeline.shuttable:
                return ControlledWell(*given)
            return ShuttableWell(*given, tuple(itertools.islice(free, 2 * self.assigns)))

        return Controlled(
            wells=[well(row) for row in plan.wells if row.is_well],
            groups=[
                *(
                    ControlledGroup(spelling[row.group], row, *shared)
                    for row in plan.wells
                    if row.group and not row.cap
                ),
                Caps(plan, deck.units, spelling),
            ],
            shares=[row for row in plan.wells if "gas_share" in row.types],
        )

    def _schedule(self, review: Review, quiet: bool) -> Pieces:
        controlled = self._controlled(review)
        return splice_schedule(review.deck, review.timeline, controlled, review.edges, quiet)

    def _vectors(self, plan: Plan) -> tuple[list[str], list[str]]:
        return needed_vectors(self.deck, (*plan.quantities, *extra_quantities(plan)))

    def bind(self, plan: Plan) -> DeckSimulator:
        return self._bind(plan, lambda review: self._schedule(review, quiet=True))

    def bind_untouched(self, plan: Plan) -> DeckSimulator | None:
        """The deck's own schedule, over the plan's steps as far as it goes; None if over none."""
        edges = self._review(self.deck, plan).edges
        if not (steps := int((edges[1:] < self.timeline.end + SAME_TIME).sum())):
            return None
        solvent = ("FNPR", "FNIR") * self.deck.may_hold("SOLVENT")
        days = plan.step_days[:steps]
        plan = replace(plan, step_days=days, wells=(), quantities=solvent, optional=())
        return self._bind(plan, lambda review: own_schedule(review.deck, review.timeline))

    def _bind(self, plan: Plan, schedule: Callable[[Review], Pieces]) -> DeckSimulator:
        schedules: dict[tuple[Block, ...], Pieces] = {}
        vectors, zero = self._vectors(plan)
        review = self._review(self.deck, plan)
        summary = summary_keywords(vectors, review.spelling)
        scripts = []
        for deck in self.decks:
            if (key := tuple(deck.schedule)) not in schedules:
                schedules[key] = schedule(review if deck is self.deck else self._review(deck, plan))
            heads = (splice_head(deck, summary, quiet) for quiet in (True, False))
            scripts.append((*heads, schedules[key]))
        columns = self.timeline.columns
        return DeckSimulator(
            runner=self.runner(plan),
            packed=pack(scripts),
            plan=plan,
            edges=review.edges,
            zero=tuple(zero),
            units=self.deck.units,
            co2=self.co2,
            columns={shown(w): columns[w] for w in review.moments[-1].wells if w in columns},
        )

    def notes(self, plan: Plan) -> list[str]:
        stream = "Nothing in it is CO2" if self.co2 == "none" else f"All its {self.co2} is CO2"
        first = f"{self.name} is in {self.deck.units.upper()} units. {stream}."
        unused = f"Files of the realizations that replace nothing: {', '.join(self._unused[:8])}."
        return [first, *self._review(self.deck, plan).notes(), *[unused] * bool(self._unused)]

    def export(self, plan: Plan, case: Case, stem: str) -> list[Path]:
        deck = self.decks[case.realization]
        review = self._review(deck, plan)
        schedule, main = (case.workdir / f"{stem}.{ending}" for ending in ("SCH", "DATA"))
        # Older Flows fail on an open well that cannot flow. One that the simulator may shut is left
        # open, since its later steps change only its target, and would not reopen it.
        shuttable = review.timeline.shuttable
        shut = {
            (well, step)
            for well, step in case.not_flowing
            if review.spelling[well] not in shuttable
        }
        with schedule.open("wb") as file:
            file.write(b"-- The whole SCHEDULE section, with the controls that hpcopt found.\n")
            template.write(file, self._schedule(review, quiet=False), case.controls, shut=shut)
        summary = summary_keywords(self._vectors(plan)[0], review.spelling)
        include = (b"INCLUDE\n ", template.FileName(Path(schedule.name)), b" /\n\nEND\n")
        with main.open("wb") as file:
            variables = 2 * len(plan.wells) * (self.assigns and bool(shuttable))
            template.write(file, (*splice_head(deck, summary, False, variables), *include), {})
        return [schedule, main]

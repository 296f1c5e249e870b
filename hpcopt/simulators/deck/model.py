"""A deck and its realizations as a model that a study can control."""

import datetime
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.errors import InputError
from hpcopt.formats.text import missing_file
from hpcopt.simulators.base import Case, DeadControls, Model, Plan, Replacements
from hpcopt.simulators.controls import Role, WellPlan
from hpcopt.simulators.deck import notes, self_check
from hpcopt.simulators.deck.caps import Caps
from hpcopt.simulators.deck.checks import Review, spelling_of, step_edges
from hpcopt.simulators.deck.drilling import ready_from
from hpcopt.simulators.deck.ensemble import ensemble_warnings, named, read_realizations
from hpcopt.simulators.deck.export import write_export
from hpcopt.simulators.deck.files import shown
from hpcopt.simulators.deck.grid import GridReader
from hpcopt.simulators.deck.group_controls import ControlledGroup
from hpcopt.simulators.deck.head import splice_head
from hpcopt.simulators.deck.positions import moved_keywords
from hpcopt.simulators.deck.reader import CO2_DENSITY, Deck
from hpcopt.simulators.deck.restating import restated
from hpcopt.simulators.deck.rewrite import (
    Controlled,
    Schedule,
    controls_alone,
    splice_schedule,
    stops_of,
)
from hpcopt.simulators.deck.schedule import Timeline
from hpcopt.simulators.deck.self_check import SelfCheck
from hpcopt.simulators.deck.shuttable_wells import ShuttableWell
from hpcopt.simulators.deck.simulator import DeckSimulator, Parts, Runner, pack
from hpcopt.simulators.deck.template import depends_on_the_plan
from hpcopt.simulators.deck.vectors import is_absent, needed_vectors, summary_keywords
from hpcopt.simulators.deck.well_controls import ControlledWell
from hpcopt.simulators.results.wanted import extra_quantities

Stream = Literal["gas", "solvent", "none"]
CO2_RATES = {"gas": ("FGIR", "FGPR"), "solvent": ("FNIR", "FNPR"), "none": None}

# A report step costs a time step, and one more for so many days.
_DAYS_OF_A_TIME_STEP = 180.0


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
    roles = {name: {well.role} for name, well in timeline.wells.items()}
    for moment in timeline.moments:
        for name in moment.wells if moment.matched else ():
            roles[name].add(moment.wells[name].role)
    known = {name: found - {None} for name, found in roles.items()}
    return {shown(name): found.pop() if len(found) == 1 else None for name, found in known.items()}


def _key(deck: Deck) -> object:
    """The same for realizations that have the same schedule."""
    return tuple(deck.schedule), deck.restart and deck.restart.wells


class DeckModel(Model):
    """A subclass says how the deck is run."""

    has_maps = has_schedule = can_drill = True
    #: Whether targets may be set through UDQs, which not every simulator reads as Flow does.
    assigns = False
    #: Whether the deck's own keywords decide how long a time step may be.
    is_tuned = False

    def __init__(
        self, path: Path, realizations: Sequence[Replacements], co2: Stream | None
    ) -> None:
        if not path.exists():
            raise InputError(f"simulator.deck: {missing_file(path)}")
        self.realizations = realizations or [{}]
        self.decks = read_realizations(path, self.realizations)
        self.deck = self.decks[0]
        self._timelines: dict[object, Timeline] = {}
        self._reviews: dict[tuple[object, Plan], Review] = {}
        for deck in self.decks:
            self._timeline(deck)
        self.timeline = self._timeline(self.deck)
        self.co2 = _stream(self.deck, co2)
        self._is_co2_assumed = co2 is None
        self.name = path.name
        self.wells = _roles(self.timeline)
        self.heads = {shown(well): head for well, head in self.timeline.columns.items()}
        self.groups = tuple(dict.fromkeys(["FIELD", *map(shown, self.timeline.groups)]))
        self.oil_is_brine = self.deck.oil_is_brine
        self.has_oil = self.deck.may_hold("OIL") and not self.oil_is_brine
        self.co2_rates = CO2_RATES[self.co2]
        self.co2_density = CO2_DENSITY / 1e3 if "CO2STORE" in self.deck.extensions else None
        self.files = tuple(dict.fromkeys(file for deck in self.decks for file in deck.files))
        self.placeholders = {
            n: at for deck in self.decks[::-1] for n, at in deck.placeholders.items()
        }

    def runner(self, plan: Plan) -> Runner:
        raise NotImplementedError

    def _timeline(self, deck: Deck) -> Timeline:
        if _key(deck) not in self._timelines:
            self._timelines[_key(deck)] = Timeline(deck)
        return self._timelines[_key(deck)]

    def review(self, plan: Plan, realization: int = 0) -> Review:
        """The plan beside a realization's schedule, or an InputError with all that it cannot do."""
        deck = self.decks[realization]
        if (key := (_key(deck), plan)) not in self._reviews:
            try:
                self._reviews[key] = self._reviewed(deck, plan)
            except InputError as error:
                if _key(deck) == _key(self.deck):
                    raise
                place = (
                    f"realizations: {named(self.realizations[realization])} differs from the first"
                )
                raise InputError(*(f"{place}: {each}" for each in error.problems)) from None
        return self._reviews[key]

    def _reviewed(self, deck: Deck, plan: Plan) -> Review:
        timeline = self._timeline(deck)
        if plan.drilled:
            wells = [spelling_of(name, timeline.wells, "well", self.name) for name in plan.drilled]
            deck = ready_from(deck, timeline, wells, step_edges(deck, timeline, plan)[0])
            timeline = Timeline(deck)
        review = Review(deck, timeline, plan)
        review.check()
        return review

    def first_day(self, plan_start: datetime.date | float | None) -> datetime.date:
        if isinstance(plan_start, datetime.date):
            return plan_start
        earliest = self.deck.restart.days if self.deck.restart else 0.0
        return self.deck.date(min(plan_start or earliest, 1e6)).date()

    def lacks(self, quantity: str) -> bool:
        return is_absent(self.deck, quantity)

    def _controlled(self, review: Review, is_alone: bool = False) -> Controlled:
        deck, timeline, plan, spelling = review.deck, review.timeline, review.plan, review.spelling
        shared = plan, deck, timeline
        free = (f"FUH{n}" for n in itertools.count(1) if f"FUH{n}" not in timeline.user_defined)

        def well(row: WellPlan) -> ControlledWell:
            name = spelling[row.subject]
            given = name, row, *shared, review.edges, self.co2 == "solvent", is_alone
            if name not in timeline.shuttable or row.share:
                return ControlledWell(*given)
            return ShuttableWell(*given, next(free) if self.assigns else None)

        rows = (row for row in plan.wells if row.group and not row.cap)
        groups = (ControlledGroup(spelling[row.subject], row, *shared, is_alone) for row in rows)
        return Controlled(
            wells=[well(row) for row in plan.wells if row.is_well],
            groups=[*groups, Caps(plan, deck.units, spelling)],
            shares=[row for row in plan.wells if "gas_share" in row.types],
            drilled={name: spelling[name] for name in plan.drilled},
            moved=moved_keywords(timeline, {spelling[name]: name for name in plan.moved}),
            fixed_steps=plan.fixed_steps,
        )

    def _schedule(self, review: Review, quiet: bool = True) -> Schedule:
        controlled = self._controlled(review)
        return splice_schedule(review.deck, review.timeline, controlled, review.edges, quiet)

    def _variables(self, review: Review) -> int:
        wells = (review.spelling[row.subject] for row in review.plan.wells if row.is_well)
        return sum(well in review.timeline.shuttable for well in wells) if self.assigns else 0

    def _vectors(self, plan: Plan) -> tuple[list[str], list[str]]:
        return needed_vectors(self.deck, (*plan.quantities, *extra_quantities(plan)))

    def _bind(
        self,
        plan: Plan,
        reviews: Mapping[int, Review],
        reported: Plan,
        edges: Vector,
        spelling: Mapping[str, str],
    ) -> DeckSimulator:
        """It runs as the `plan` says, writes as the `reviews` do, and gives what is `reported`."""
        vectors, zero = self._vectors(reported)
        summary = summary_keywords(sorted(vectors), spelling)
        schedules = {id(review): review for review in reviews.values()}
        written = {key: self._schedule(review) for key, review in schedules.items()}
        decks = {}
        for number, review in reviews.items():
            given = self.decks[number], summary
            head, for_maps = (
                splice_head(*given, quiet, self._variables(review)) for quiet in (True, False)
            )
            decks[number] = Parts(head, for_maps, *written[id(review)])
        first = next(iter(reviews.values()))
        columns, earliest = first.timeline.columns, self.deck.restart and self.deck.restart.days
        return DeckSimulator(
            runner=self.runner(plan),
            packed=pack(decks),
            plan=reported,
            edges=edges,
            zero=tuple(zero),
            units=self.deck.units,
            co2=self.co2,
            columns={shown(w): columns[w] for w in first.moments[-1].wells if w in columns},
            has_history=bool(first.edges[0] > (earliest or 0.0) + 1e-3),
            is_tuned=self.is_tuned,
        )

    def bind(self, plan: Plan) -> DeckSimulator:
        reviews = {number: self.review(plan, number) for number in range(len(self.decks))}
        return self._bind(plan, reviews, plan, reviews[0].edges, reviews[0].spelling)

    def self_check(self, plan: Plan, realization: int) -> SelfCheck:
        """The untouched deck, and its own controls as a study writes them."""
        deck = self.decks[realization]
        review = Review(deck, self._timeline(deck), replace(plan, drilled=(), moved=()))
        review.spelling = self.review(plan, realization).spelling
        own, controls = restated(review)
        reviews = [Review(deck, review.timeline, each) for each in (replace(own, wells=()), own)]
        reviews[1].spelling = review.spelling
        times = self_check.compared_times(review, reviews[1].edges)
        spelling, names = self_check.compared_names(review, times[-1])
        reported = Plan(deck.units, tuple(np.diff(times).tolist()), (), (), tuple(names))
        untouched, written = (
            self._bind(plan, {realization: r}, reported, times, spelling) for r in reviews
        )
        return SelfCheck(
            replace(untouched, tells_given_up=True),
            replace(written, controls=controls),
            float(reviews[1].edges[0]),
            tuple(self_check.shared_edges(review)),
            deck.start,
            self_check.longest_reports(review, times),
        )

    def grid_reader(self, plan: Plan, realization: int) -> GridReader:
        return GridReader(self.runner(plan), splice_head(self.decks[realization], "", quiet=False))

    def _report_times(self, plan: Plan) -> tuple[Vector, int]:
        """All of them, and the place of the last that no simulation differs before."""
        review = self.review(plan)
        stops = stops_of(review.timeline, review.edges)
        return np.array([stop.days for stop in stops]), sum(
            s.step < plan.fixed_steps for s in stops
        )

    def history_share(self, plan: Plan) -> tuple[int, float]:
        """The report steps that every simulation has in common, and their share of its work."""
        times, steps = self._report_times(plan)
        work = 1 + np.diff(times) / _DAYS_OF_A_TIME_STEP
        return steps, float(work[:steps].sum() / work.sum())

    def why_no_restart(self, plan: Plan) -> str | None:
        if self.deck.restart:
            return "the deck starts from a restart file of its own"
        for number, deck in enumerate(self.decks if plan.parameters or plan.moved else ()):
            history = self._schedule(self.review(plan, number)).history
            if depends_on_the_plan((*splice_head(deck, "", quiet=True), *history)):
                return "a parameter or a well's position stands in it"
        return None

    def longest_time_step(self, plan: Plan) -> float:
        times, steps = self._report_times(plan)
        return float(np.diff(times[steps:]).max(initial=0.0)) or math.inf

    def dead_controls(self, plan: Plan) -> list[DeadControls]:
        return list(notes.dead_controls(self.review(plan)))

    def _of_realizations(self, plan: Plan) -> Iterator[str]:
        """What is so of other realizations' schedules, and not of the first's."""
        said: set[str] = set()
        for number in sorted(
            {id(self.review(plan, n)): n for n in range(len(self.decks))[::-1]}.values()
        ):
            review = self.review(plan, number)
            found = [
                *notes.warnings(review),
                *(each.sentence for each in notes.dead_controls(review)),
            ]
            new = [sentence for sentence in found if number and sentence not in said]
            yield from (f"In {named(self.realizations[number])}: {sentence}" for sentence in new)
            said.update(found)

    def warnings(self, plan: Plan) -> list[str]:
        found: list[Iterable[str]] = [
            notes.warnings(self.review(plan)),
            self._of_realizations(plan),
        ]
        if self.co2 == "gas" and self.deck.gas_is_co2 is False and self._is_co2_assumed:
            found.append(
                [
                    "The deck's gas is priced as CO2, but its density is"
                    f" {self.deck.gas_density:.3g}"
                    f" kg/sm3 and CO2's is {CO2_DENSITY:.3g}. If it is none, set co2 ="
                    ' "none" in [simulator].'
                ]
            )
        return [*itertools.chain(*found, ensemble_warnings(self.decks, self.realizations))]

    def notes(self, plan: Plan) -> list[str]:
        stream = "Nothing in it is CO2" if self.co2 == "none" else f"All its {self.co2} is CO2"
        about = f"{self.name} is in {self.deck.units.upper()} units. {stream}."
        return [*self.warnings(plan), about, *notes.remarks(self.review(plan))]

    def export(self, plan: Plan, case: Case, stem: str) -> list[Path]:
        review = self.review(plan, case.realization)
        summary = summary_keywords(self._vectors(plan)[0], review.spelling)
        head = splice_head(self.decks[case.realization], summary, False, self._variables(review))
        controlled = self._controlled(review, is_alone=True)
        alone = controls_alone(review.deck, review.timeline, controlled, review.edges)
        return write_export(review, head, self._schedule(review, quiet=False), alone, case, stem)

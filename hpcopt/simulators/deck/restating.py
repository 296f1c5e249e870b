"""The deck's own controls as a plan, so that what a study writes can be compared with the deck."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.simulators.base import Plan
from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.simulators.deck import targets
from hpcopt.simulators.deck.checks import Review
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment
from hpcopt.simulators.deck.wells import Well

# The share by which a control is moved, up and down in turn, so that none is the deck's own.
_NUDGE = 1e-4
_MOST_STEPS = 1000
_SHORTEST_DAYS = 0.01


def apart(times: Vector) -> Vector:
    """In order, without those that follow another closely."""
    times = np.unique(times)
    return times[np.diff(times, prepend=-np.inf) > _SHORTEST_DAYS]


def _snapped(review: Review) -> Vector:
    """The study's edges at the deck's own report times, since a new one changes the time steps."""
    edges, end = review.edges, review.timeline.end
    times = np.array([*(moment.days for moment in review.timeline.moments), *edges[edges > end]])
    first = times[times < edges[0] + SAME_TIME].max()
    last = times[times > edges[-1] - SAME_TIME].min()
    return np.array([first, *(times[np.abs(times - edge).argmin()] for edge in edges[1:-1]), last])


def _can_restate(review: Review, name: str, moments: list[Moment]) -> bool:
    states = [state for m in moments if (state := m.wells.get(name, Well())).is_open]
    observed = {state.mode for state in states if state.history}
    known = all(targets.setting_of(state, review.deck) for state in states)
    return bool(states) and known and not observed & {"RESV", "BHP"}


def _readers(review: Review, moments: list[Moment]) -> Iterator[tuple[WellPlan, targets.Reader]]:
    """A row for each of the study's wells and groups that the deck has a target for."""
    for name in dict.fromkeys(row.subject for row in review.plan.wells if row.is_well):
        spelling = review.spelling[name]
        is_woken = spelling in review.timeline.openable and not all(
            moment.wells.get(spelling, Well()).is_open for moment in moments
        )
        if _can_restate(review, spelling, moments) and not is_woken:
            yield WellPlan(name, (), ()), targets.well_reader(spelling, review.deck)
    for row in (row for row in review.plan.wells if row.group and not row.cap):
        read = targets.group_reader((review.spelling[row.subject], CONTROLS[row.types[0]].phase))
        if all(map(read, moments)):
            yield row, read


def restated(review: Review) -> tuple[Plan, dict[str, Vector]]:
    """A plan with the deck's own types of control, and its values for them, nudged."""
    timeline, edges = review.timeline, _snapped(review)
    moments = timeline.between(edges[0], edges[-1])
    rows = list(_readers(review, moments))
    changes = targets.times_of_change(moments, lambda moment: [read(moment) for _, read in rows])
    edges = apart(np.array([*edges, *changes]))[: _MOST_STEPS + 1]
    steps = [(timeline.between(first, last), first, last) for first, last in pairwise(edges)]
    nudges = 1 + _NUDGE * (-1.0) ** np.arange(len(steps))
    wells, controls = [], {}
    for row, read in rows:
        if any(found := [targets.in_step(held, read, first, last) for held, first, last in steps]):
            settings = targets.filled(found)
            types = tuple(setting.type for setting in settings)
            wells.append(replace(row, types=types, bhp_limits=(None,) * len(steps)))
            controls[row.name] = nudges * [setting.value for setting in settings]
    days = tuple(np.diff(edges).tolist())
    return Plan(review.deck.units, days, tuple(wells), (), start=float(edges[0])), controls

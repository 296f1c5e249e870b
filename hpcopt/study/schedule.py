"""`[schedule]`, and the dates of the entries that have their own, as one series of steps."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcopt.errors import InputError
from hpcopt.formats.text import located
from hpcopt.simulators.base import Model
from hpcopt.study.settings import MAX_STEPS, MAX_YEARS, Controls, Schedule
from hpcopt.units import Dimension, amount

# An entry's date this near a step's edge, in days, is that edge.
SAME_DAY = 1e-3


@dataclass(frozen=True)
class Steps:
    start: datetime.date | float | None
    first_day: datetime.date | None
    days: tuple[float, ...]  # of the control steps, and then of those for monitoring
    monitored: int


def _lengths(values: Sequence[float | str]) -> list[float]:
    days = [amount(value, Dimension.DAYS, "metric") for value in values]
    if days and min(days) <= 0:
        raise InputError(f"a step of {min(days):g} days; every step must be longer than 0.")
    return days


def _given(
    schedule: Schedule, own: list[datetime.date]
) -> tuple[datetime.date | float | None, list[float]]:
    """The start and the steps' lengths. Without any, they reach over the entries' `own` dates."""
    beside = [key for key in ("start", "steps", "step_days") if getattr(schedule, key) is not None]
    if schedule.dates and beside:
        raise InputError(f"schedule.dates: takes the place of {beside[0]}. Remove one of them.")
    if dates := schedule.dates or ([min(own), max(own)] if own and not beside else None):
        return dates[0], np.diff([date.toordinal() for date in dates]).astype(float).tolist()
    with located("schedule.step_days"):
        if schedule.step_days is None:
            raise InputError("is missing. Give it, or the steps' edges as `dates`.")
        days = _lengths(schedule.step_days)
        if len(days) == 1 and schedule.steps is None:
            raise InputError("one length is given, so schedule.steps must say how many there are.")
        if len(days) > 1 and schedule.steps not in (None, len(days)):
            raise InputError(f"{len(days)} lengths, but schedule.steps is {schedule.steps}.")
    return schedule.start, days * (schedule.steps or 1) if len(days) == 1 else days


def _cut(
    days: list[float], first_day: datetime.date | None, dates: list[datetime.date]
) -> list[float]:
    if first_day is None:
        raise InputError("the model has no dates. Give [schedule] a `start` date, or `dates`.")
    edges, new = np.cumsum([0.0, *days]), np.array([(date - first_day).days for date in dates])
    if len(outside := np.flatnonzero((new < 0) | (new > edges[-1] + SAME_DAY))):
        last = first_day + datetime.timedelta(days=float(edges[-1]))
        raise InputError(
            f"{dates[outside[0]]} is outside the schedule, from {first_day} to {last}."
        )
    new = new[np.abs(new[:, None] - edges).min(axis=1) > SAME_DAY]
    return np.diff(np.union1d(edges, new)).tolist() if len(new) else days


def resolve_steps(
    schedule: Schedule, entries: Sequence[tuple[str, Controls]], model: Model
) -> Steps:
    start, days = _given(schedule, [date for _, entry in entries for date in entry.dates or ()])
    with located("schedule.monitor_days"):
        monitoring = _lengths(schedule.monitor_days or ())
    if sum(days) + sum(monitoring) > 365 * MAX_YEARS:
        raise InputError(f"schedule: is longer than {MAX_YEARS:,} years.")
    first_day = model.first_day(start)
    for place, entry in entries:
        with located(f"{place}.dates"):
            days = _cut(days, first_day, entry.dates) if entry.dates else days
            if entry.dates and len(days) > MAX_STEPS:
                raise InputError(f"makes {len(days):,} steps in all; the limit is {MAX_STEPS:,}.")
    return Steps(start, first_day, (*days, *monitoring), len(monitoring))

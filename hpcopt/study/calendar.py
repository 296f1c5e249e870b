"""A study's steps in time: by their dates where the model has any, and else by their numbers."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.formats.display import step_ranges

YEAR = 365.0
# Steps in more stretches than this are told by their first and last dates.
_MOST_STRETCHES = 3


@dataclass(frozen=True)
class Calendar:
    """Days count from the start of the first step."""

    first_day: datetime.date | None
    step_days: Sequence[float]

    @cached_property
    def edges(self) -> Vector:
        return np.cumsum([0.0, *self.step_days])

    @property
    def has_dates(self) -> bool:
        last = self.first_day and self.first_day.year + self.edges[-1] / YEAR
        return bool(last and last < datetime.MAXYEAR - 100)

    def date(self, day: float) -> datetime.date | None:
        if self.first_day is None or not self.has_dates:
            return None
        return self.first_day + datetime.timedelta(days=float(day) + 1e-3)

    def day(self, day: float) -> str:
        return str(self.date(day) or f"day {day:,.6g}")

    def step(self, step: int) -> str:
        return f"step {step + 1}" + f", from {self.day(self.edges[step])}" * self.has_dates

    def steps(self, steps: Sequence[int]) -> str:
        """ "steps 1-3 (2030-01-01 to 2033-01-01)"."""
        if not self.has_dates:
            return step_ranges(steps)
        runs = np.split(np.array(steps), np.flatnonzero(np.diff(steps) != 1) + 1)
        spans = [
            f"{self.day(self.edges[run[0]])} to {self.day(self.edges[run[-1] + 1])}" for run in runs
        ]
        whole = (
            f"between {self.day(self.edges[steps[0]])} and {self.day(self.edges[steps[-1] + 1])}"
        )
        return (
            f"{step_ranges(steps)} ({', '.join(spans) if len(runs) <= _MOST_STRETCHES else whole})"
        )

    def years(self, first: float, last: float) -> tuple[list[int], Vector]:
        """The years that reach over these days, and the day on which each begins.

        Without dates they have 365 days, and the first step begins year 1.
        """
        ends = self.date(first), self.date(last - 2e-3)
        if self.first_day is None or ends[0] is None or ends[1] is None:
            numbers = range(int(first // YEAR), int((last - 1e-6) // YEAR) + 1)
            return [number + 1 for number in numbers], YEAR * np.array(numbers)
        years = list(range(ends[0].year, ends[1].year + 1))
        return years, np.array(
            [float((datetime.date(y, 1, 1) - self.first_day).days) for y in years]
        )

    def in_years(self, days: Vector) -> Vector:
        """As numbers of the calendar's years, for an axis: 2030.5 is the middle of 2030."""
        assert self.first_day is not None
        into = self.first_day.timetuple().tm_yday - 1
        return self.first_day.year + (into + days) / 365.25

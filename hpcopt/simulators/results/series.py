"""Quantities at a simulator's own time steps, reduced to the control steps."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Legendre

from hpcopt.arrays import Mask, Vector
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.quantities import (
    MOMENTS,
    RATIOS,
    check_signs,
    check_sizes,
    complete,
    days_beyond,
    rate_of,
    split_extreme,
    split_name,
    total_of,
)

# A summary has zero for these while a well is shut.
_WHILE_OPEN = ("WBHP", "WTHP")
# A quantity is beyond its limit once it passes it by this share.
_MARGIN = 0.01

Limits = Sequence[tuple[str, Sequence[float]]]  # as in a `Plan`


@dataclass(frozen=True)
class Series:
    """A rate holds over the time step that ends at its row; all else is as of that row."""

    days: Vector
    columns: dict[str, Vector]
    start: datetime.datetime | None = None
    #: The rows that end a report step, where that is known.
    reports: Mask | None = None
    #: The relative precision of the numbers.
    precision: float = 0.0
    #: Whether the rows go on from an earlier run's.
    restarted: bool = False


def _snapped_days(series: Series, edges: Vector) -> Vector:
    """The rows' times, with the row that ends each control step at exactly that step's end.

    Times are written in single precision, so they are a little off, and neighbours may be equal.
    """
    days = series.days.copy()
    for edge in edges:
        slack = max(min(1e-3 + 2e-5 * edge, 0.01 * np.diff(edges).min()), 3e-7 * edge)
        distance = np.abs(series.days - edge)
        near = distance <= slack
        if series.reports is not None and (near & series.reports).any():
            near &= series.reports
        if near.any() and edge > 0:
            row = np.flatnonzero(near & (distance == distance[near].min()))[-1]
            days[:row], days[row:] = np.minimum(days[:row], edge), np.maximum(days[row:], edge)
            days[row] = edge
    return days


class _Steps:
    """A series laid against the control steps."""

    def __init__(self, series: Series, edges: Vector) -> None:
        if not len(series.days):
            raise SimulationFailure("the results hold no time steps.")
        if not np.isfinite(series.days).all() or (np.diff(series.days) < 0).any():
            raise SimulationFailure("the times in the results do not increase.")
        days = _snapped_days(series, edges)
        if days[-1] < edges[-1]:
            raise SimulationFailure(
                f"the simulation stopped early, at day {days[-1]:g} of {edges[-1]:g}."
            )
        self.continued = days[0] > edges[0] and (series.restarted or edges[0] > 0)
        #: Cumulatives that are not known where the first step begins.
        self.unknown = [
            name
            for name in series.columns
            if self.continued and (rate := rate_of(name)) and rate not in series.columns
        ]
        known = {name: v for name, v in series.columns.items() if name not in self.unknown}
        self.series, self.edges = replace(series, columns=known), edges
        self.knots = np.concatenate([[edges[0] if self.continued else min(0, days[0])], days])
        self.lengths = np.diff(self.knots)
        # Of rows with the same time, the first that ends a report step closes a control step.
        reports = np.ones(len(days), bool) if series.reports is None else series.reports
        self.closing = {days[row]: row for row in np.flatnonzero(reports)}

    def _integral(self, values: Vector) -> Vector:
        running = np.concatenate([[0.0], np.cumsum(values * self.lengths)])
        return np.diff(np.interp(self.edges, self.knots, running))

    def _first_total(self, name: str) -> float:
        """A cumulative before the first row."""
        if not self.continued:
            return 0.0
        rates = self.series.columns[rate_of(name) or ""]
        return float(self.series.columns[name][0] - rates[0] * self.lengths[0])

    def _totals(self, name: str) -> Vector:
        """A cumulative at the edges."""
        values = self.series.columns[name]
        totals = np.interp(self.edges, self.knots, [self._first_total(name), *values])
        for position, edge in enumerate(self.edges):
            if edge in self.closing:
                totals[position] = values[self.closing[edge]]
        return totals

    def _volumes(self, name: str, totals: Vector) -> Vector:
        """Each step's volume, from the cumulative `name`.

        After a long history, rounding swamps the difference of two cumulatives. The sum over the
        time steps is free of that, and is taken where it agrees to within the rounding.
        """
        volumes = np.diff(totals)
        if (rates := self.series.columns.get(rate_of(name) or "")) is None:
            return volumes
        summed = self._integral(rates)
        rounding = 2 * self.series.precision * np.abs(totals[1:])
        return np.where(np.abs(summed - volumes) <= rounding, summed, volumes)

    def averages(self) -> dict[str, Vector]:
        columns, lengths, found = self.series.columns, np.diff(self.edges), {}
        for name, values in columns.items():
            if rate := rate_of(name):
                totals = self._totals(name)
                found[name], found[rate] = totals[1:], self._volumes(name, totals) / lengths
            elif split_name(name)[0] in _WHILE_OPEN:
                flowing = self._integral((values != 0).astype(float))
                found[name] = self._integral(values) / np.where(flowing > 0, flowing, np.inf)
            elif total_of(name) not in columns:
                found[name] = self._integral(values) / lengths
        # A step's ratio is that of its volumes, where they are known.
        ratios = [name for name in found if split_name(name)[0][1:] in RATIOS]
        plain = {name: values for name, values in found.items() if name not in ratios}
        return found | complete(plain, (), lengths, optional=ratios)

    def ends(self, names: Iterable[str]) -> dict[str, Vector]:
        """Those of `names`, such as `end(FGIP)`, that the series can give."""
        columns, plain = self.series.columns, {name: split_extreme(name)[1] for name in names}
        return {
            name: np.interp(self.edges[1:], self.knots[1:], columns[plain[name]])
            for name in plain
            if plain[name] in columns
        }

    def moments(self, names: Iterable[str]) -> dict[str, Vector]:
        """Those of `names`, such as `moment1(FOPR)`, that the series can give.

        Each is an exact integral over the simulator's time steps, so cutting them moves nothing.
        """
        timed, columns = self.lengths > 0, self.series.columns
        rows = {name: values[timed] for name, values in columns.items() if total_of(name)}
        for name, values in columns.items():
            # A well's rate leaves its downtime out, and its total does not.
            if (rate := rate_of(name)) and (rate not in rows or rate[0] != "F"):
                volumes = np.diff(values, prepend=self._first_total(name))
                rows[rate] = volumes[timed] / self.lengths[timed]
        wanted = {name: split_extreme(name) for name in names}
        rows = complete(rows, (), self.lengths[timed], [plain for _, plain in wanted.values()])
        place = (self.knots - self.edges[:-1, None]) / np.diff(self.edges)[:, None]
        place = np.clip(2 * place - 1, -1.0, 1.0)
        weights = {
            moment: (order + 0.5) * np.diff(Legendre.basis(order).integ()(place))[:, timed]
            for order, moment in enumerate(MOMENTS, 1)
        }
        return {n: weights[of] @ rows[plain] for n, (of, plain) in wanted.items() if plain in rows}

    def extremes(self, names: Iterable[str], limits: Limits) -> dict[str, Vector]:
        """Those of `names`, such as `max(FLPR)`, that the series gives, and their days beyond."""
        timed = self.lengths > 0
        rows = {name: values[timed] for name, values in self.series.columns.items()}
        for name, values in self.series.columns.items():
            if (rate := rate_of(name)) and rate not in rows:
                rows[rate] = np.diff(values, prepend=0.0)[timed] / self.lengths[timed]
        wanted = {name: split_extreme(name) for name in names}
        rows = complete(rows, (), self.lengths[timed], [plain for _, plain in wanted.values()])
        inside = (self.knots[1:][timed] > self.edges[:-1, None]) & (
            self.knots[:-1][timed] < self.edges[1:, None]
        )
        found = {}
        for name, (extreme, plain) in wanted.items():
            if plain in rows:
                counted = inside & ((rows[plain] != 0) | (split_name(plain)[0] not in _WHILE_OPEN))
                sign = 1 if extreme == "max" else -1
                peaks = sign * np.where(counted, sign * rows[plain], -np.inf).max(axis=1)
                found[name] = np.where(counted.any(axis=1), peaks, 0.0)
                for bounds in (np.array(each)[:, None] for of, each in limits if of == name):
                    beyond = counted & (sign * (rows[plain] - bounds) > _MARGIN * np.abs(bounds))
                    found[days_beyond(name)] = np.minimum(
                        beyond @ self.lengths[timed], np.diff(self.edges)
                    )
        return found


def step_values(
    series: Series,
    edges: Vector,
    wanted: Sequence[str],
    optional: Sequence[str] = (),
    limits: Limits = (),
) -> dict[str, Vector]:
    """Each name's value in the steps between `edges`, which are in the series' days."""
    steps = _Steps(series, edges)
    names = [*wanted, *optional]
    found = steps.averages()
    check_sizes(found)
    check_signs(found)
    found |= steps.extremes([n for n in names if split_extreme(n)[0] in ("max", "min")], limits)
    for kinds, read in ((("end",), steps.ends), (MOMENTS, steps.moments)):
        found |= read([name for name in names if split_extreme(name)[0] in kinds])
    try:
        found = complete(found, wanted, np.diff(edges), optional)
    except SimulationFailure:
        if not steps.unknown:
            raise
        raise SimulationFailure(
            f"the results begin after day {edges[0]:g}, where the first control step does, so"
            f" {steps.unknown[0]} is not known there. Report it at that time too."
        ) from None
    names += [days_beyond(name) for name, _ in limits]
    rates = {name: found[name] for name in names if name in found}
    if broken := [name for name, values in rates.items() if not np.isfinite(values).all()]:
        raise SimulationFailure(f"the results for {', '.join(broken[:5])} are not finite.")
    return rates

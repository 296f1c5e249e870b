"""The plans that a study allows.

A plan is a vector: the day on which each well of the drilling opens, then the I and J of each well
that is moved, then the parameters. Choices that come to the same have the same vector.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpcopt.arrays import Indices, Mask, Matrix, Vector

UNDRILLED = -1.0
# A move's length is between these shares of its range.
_MOVES = (0.01, 0.7)
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Rigs:
    days: Vector  # to drill each well
    optional: Mask
    after: Mask  # (a, b) well a is begun only once b has opened
    count: int
    most: int  # wells
    horizon: float  # an optional well is not drilled if it would open later

    @cached_property
    def _before(self) -> list[set[int]]:
        return [set(np.flatnonzero(row).tolist()) for row in self.after]

    def opening(self, order: Sequence[int]) -> Vector:
        """Each well goes to the first free rig, in this order as far as `after` allows."""
        opens, free, waiting = dict[int, float](), [0.0] * self.count, list(order)
        days, before = self.days.tolist(), self._before
        while (well := next((w for w in waiting if before[w] <= opens.keys()), None)) is not None:
            waiting.remove(well)
            day = max([min(free), *(opens[other] for other in before[well])]) + days[well]
            if day < self.horizon or not self.optional[well]:
                opens[well] = free[free.index(min(free))] = round(day, 6)
        return np.array([opens.get(well, UNDRILLED) for well in range(len(days))])

    def order(self, opens: Vector) -> list[int]:
        drilled = np.flatnonzero(opens >= 0)
        return [int(w) for w in drilled[np.argsort((opens - self.days)[drilled], kind="stable")]]

    def allows(self, opens: Vector) -> bool:
        drilled, begun = opens >= 0, opens - self.days + _ROUNDING
        busy = ((begun[:, None] >= begun - _ROUNDING) & (begun[:, None] < opens) & drilled).sum(
            axis=1
        )
        waits = ~self.after | (drilled & (opens <= begun[:, None]))
        fits = (begun >= 0) & (busy <= self.count) & waits.all(axis=1)
        return bool(np.where(drilled, fits, self.optional).all() and drilled.sum() <= self.most)

    def toggled(self, opens: Vector, well: int) -> Vector:
        """Without the well, or with it last."""
        order = self.order(opens)
        return self.opening([w for w in order if w != well] if well in order else [*order, well])

    def changed(self, opens: Vector, random: np.random.Generator) -> Vector:
        order, well = self.order(opens), int(random.integers(len(opens)))
        place = int(random.integers(len(order))) if order else 0
        if well not in order:
            gives_way = bool(order) and self.optional[order[place]]
            replaces = gives_way and (len(order) >= self.most or random.random() < 0.5)
            order[place : place + replaces] = [well]
        elif self.optional[well] and random.random() < 0.3:
            order.remove(well)
        elif random.random() < 0.5:
            order[order.index(well)], order[place] = order[place], well
        else:
            order.remove(well)
            order.insert(place, well)
        return self.opening(order)


@dataclass(frozen=True)
class Placing:
    """Where one well may lie."""

    sites: Indices  # (sites, 2) its head's I and J
    columns: Matrix  # (sites, columns, 2) the x and y of its head, and of its connections
    spacing: float

    @cached_property
    def places(self) -> dict[tuple[int, ...], int]:
        return {tuple(site): place for place, site in enumerate(self.sites.tolist())}

    @cached_property
    def size(self) -> float:
        """Of its region."""
        return float(np.ptp(self.columns[:, 0], axis=0).max()) or 1.0

    def near(self, site: int, random: np.random.Generator) -> int:
        heads = self.columns[:, 0]
        aim = heads[site] + self.size * _length(random) * random.standard_normal(2)
        away = np.where(np.arange(len(heads)) == site, np.inf, ((heads - aim) ** 2).sum(axis=1))
        return int(away.argmin())


@dataclass(frozen=True)
class Range:
    """A parameter's. That of a choice runs over the places of its options."""

    low: float
    high: float
    is_whole: bool
    is_choice: bool

    def changed(self, value: float, random: np.random.Generator) -> float:
        if self.is_choice:
            return float(random.integers(int(self.high) + 1))
        step = (self.high - self.low) * _length(random) ** 1.5 * random.standard_normal()
        step = np.sign(step) * max(round(abs(step)), 1) if self.is_whole else step
        return float(np.clip(float(f"{value + step:.9g}"), self.low, self.high))


def _length(random: np.random.Generator) -> float:
    return float(np.exp(random.uniform(*np.log(_MOVES))))


@dataclass(frozen=True)
class PlannedWells:
    """The wells that are drilled, moved or both."""

    rig: Indices  # each one's place among the rigs' wells, or -1
    placing: Indices  # and among the placings
    role: Indices  # wells of one role could stand in for each other
    controls: Indices  # (n,) the well of each control, or -1
    ends: Vector  # (n,) the day on which each control's step ends
    worths: tuple[csr_array, ...]  # for each objective, each well's own part of it from the outputs
    costs: Matrix  # (objectives, wells) what drilling each one on day 0 takes off
    discount: float  # a day's, as a rate


@dataclass(frozen=True)
class PlanSpace:
    start: Vector
    rigs: Rigs
    placings: tuple[Placing, ...]
    ranges: tuple[Range, ...]
    wells: PlannedWells

    def split(self, plans: Matrix) -> list[Matrix]:
        """The opening days, the heads and the parameters, of one plan or of many."""
        first, last = len(self.rigs.days), len(self.rigs.days) + 2 * len(self.placings)
        return [plans[..., :first], plans[..., first:last], plans[..., last:]]

    @property
    def items(self) -> int:
        """How many things are decided."""
        return len(self.rigs.days) + len(self.placings) + len(self.ranges)

    def drilled(self, plans: Matrix) -> Mask:
        """For each of the planned wells."""
        opens = np.concatenate([self.split(plans)[0], np.zeros((*plans.shape[:-1], 1))], axis=-1)
        return np.asarray(opens[..., self.wells.rig] >= 0)

    @cached_property
    def moved(self) -> Indices:
        """The planned well of each placing."""
        return np.argsort(self.wells.placing, kind="stable")[(self.wells.placing < 0).sum() :]

    def sites(self, plan: Vector) -> list[int]:
        """For each placing, or -1 where the plan is on none of its sites."""
        heads = self.split(plan)[1].reshape(-1, 2).astype(int).tolist()
        return [p.places.get(tuple(head), -1) for p, head in zip(self.placings, heads, strict=True)]

    def are_apart(self, first: int, second: int, sites: Sequence[int]) -> bool:
        a, b = self.placings[first], self.placings[second]
        offsets = a.columns[sites[first]][:, None] - b.columns[sites[second]]
        least = max(a.spacing, b.spacing, _ROUNDING) * (1 - 1e-9)
        return bool((offsets**2).sum(axis=2).min() >= least**2)

    def allows(self, plan: Vector) -> bool:
        opens, _, values = self.split(plan)
        if not self.rigs.allows(opens) or -1 in (sites := self.sites(plan)):
            return False
        pairs = itertools.combinations(np.flatnonzero(self.drilled(plan)[self.moved]).tolist(), 2)
        within = (
            r.low <= v <= r.high and not (r.is_whole and v % 1)
            for r, v in zip(self.ranges, values, strict=True)
        )
        return all(within) and all(self.are_apart(*pair, sites) for pair in pairs)

    def with_opening(self, plan: Vector, opens: Vector) -> Vector:
        """A well that is not drilled lies where it began."""
        plan = np.concatenate([opens, plan[len(opens) :]])
        heads, idle = self.split(plan)[1], np.repeat(~self.drilled(plan)[self.moved], 2)
        heads[idle] = self.split(self.start)[1][idle]
        return plan

    def changed(self, plan: Vector, random: np.random.Generator) -> Vector:
        """With one thing decided otherwise. The result may not be allowed."""
        plan, item = plan.copy(), int(random.integers(self.items))
        opens, heads, values = self.split(plan)
        if item < len(opens):
            opens = self.rigs.changed(opens, random)
        elif (item := item - len(opens)) < len(self.placings):
            placing = self.placings[item]
            heads[2 * item : 2 * item + 2] = placing.sites[
                placing.near(self.sites(plan)[item], random)
            ]
        else:
            item -= len(self.placings)
            values[item] = self.ranges[item].changed(values[item], random)
        return self.with_opening(plan, opens)

    def idle(self, plan: Vector) -> Mask:
        """The controls of wells that have not opened by the end of their steps."""
        opens = np.append(self.split(plan)[0], 0.0)[
            np.append(self.wells.rig, -1)[self.wells.controls]
        ]
        return np.asarray((opens < 0) | (opens >= self.wells.ends))

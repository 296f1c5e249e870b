"""A study's plans as the optimizer's vectors, and as what a simulation is given."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, lil_array

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.errors import InputError
from hpcopt.optimize.plan_space import UNDRILLED, Placing, PlannedWells, PlanSpace, Range, Rigs
from hpcopt.study.calendar import YEAR
from hpcopt.study.cash_flow import DRILLING, opening_series
from hpcopt.study.definition import Decisions, Definition, Drilling, Position
from hpcopt.study.outputs import Outputs, own_series, parameter_series


@dataclass(frozen=True)
class Choices:
    """One plan, in the fields of a `Case`."""

    parameters: dict[str, float | int | str] = field(default_factory=dict)
    drilling: dict[str, float] = field(default_factory=dict)
    positions: dict[str, tuple[int, int]] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        return {
            "parameters": self.parameters,
            "drilling": [{"well": well, "opens_day": day} for well, day in self.drilling.items()],
            "positions": {well: {"i": i, "j": j} for well, (i, j) in self.positions.items()},
        }


def _rigs(drilling: Drilling | None, horizon: float) -> Rigs:
    if drilling is None:
        return Rigs(np.empty(0), np.empty(0, bool), np.empty((0, 0), bool), 1, 0, horizon)
    wells = drilling.wells
    after = np.array([[b in drilling.after.get(a, ()) for b in wells] for a in wells])
    return Rigs(
        np.array(drilling.days),
        np.isin(wells, drilling.optional),
        after,
        drilling.rigs,
        drilling.most,
        horizon,
    )


def _first_opening(rigs: Rigs) -> Vector:
    """The study's order, less its last optional wells if there are too many."""
    order = list(range(len(rigs.days)))
    while ((opens := rigs.opening(order)) >= 0).sum() > rigs.most:
        order.remove(max(well for well in order if rigs.optional[well]))
    return opens


class Layout:
    def __init__(self, definition: Definition) -> None:
        self.definition, self.decisions = definition, definition.decisions or Decisions()

    def _placing(self, position: Position) -> Placing:
        columns, sites = self.decisions.columns, np.array(position.sites)
        assert columns is not None
        i, j = np.moveaxis(sites[:, None] + position.reach - columns.first, -1, 0)
        return Placing(sites, np.stack([columns.x, columns.y], axis=-1)[j, i], position.spacing)

    def _wells(self) -> PlannedWells:
        definition, decisions, wells = self.definition, self.decisions, self.decisions.wells
        outputs, steps, prices = Outputs(definition), len(definition.step_days), definition.prices
        weights = dict(
            zip(outputs.names, np.hsplit(outputs.objectives(), len(outputs.names)), strict=True)
        )
        worths = [
            lil_array((len(wells), len(outputs.names) * steps)) for _ in definition.objectives
        ]
        for name in outputs.of_planned:
            (keyword, _, well), first = (
                name.partition(":"),
                outputs.names.index(own_series(name)) * steps,
            )
            for worth, row in zip(worths, weights[f"F{keyword[1:]}"], strict=True):
                worth[wells.index(well), first : first + steps] = row
        rows, columns = np.nonzero(definition.free)
        subjects = [row.plan.subject if row.plan.is_well else "" for row in definition.wells]
        paid = -weights[DRILLING][:, -1] if DRILLING in weights else np.zeros(len(worths))
        paid = paid * (1 + prices.discount_rate) ** (prices.reference_day / YEAR)

        def places(names: tuple[str, ...], among: tuple[str, ...]) -> Indices:
            return np.array(
                [among.index(name) if name in among else -1 for name in names], dtype=int
            )

        return PlannedWells(
            rig=places(wells, decisions.drilled),
            placing=places(wells, decisions.moved),
            role=places(
                tuple(decisions.roles.get(well, "") for well in wells), ("producer", "injector")
            ),
            controls=places(tuple(subjects[row] for row in rows), wells),
            ends=definition.step_ends[columns],
            worths=tuple(map(csr_array, worths)),
            costs=np.outer(paid, [prices.drilling_costs.get(well, 0.0) for well in wells]),
            discount=float(np.log1p(prices.discount_rate)) / YEAR,
        )

    def _first_sites(self, space: PlanSpace) -> list[int]:
        """Each well where the deck has it, or else at the nearest site that is allowed."""
        heads = [self.decisions.heads[well] for well in self.decisions.moved]
        nearest = [
            np.argsort(((p.sites - head) ** 2).sum(axis=1), kind="stable")
            for p, head in zip(space.placings, heads, strict=True)
        ]
        sites, placed = [0] * len(heads), list[int]()
        urgency = [
            (head not in p.places, len(p.sites))
            for p, head in zip(space.placings, heads, strict=True)
        ]
        for w in sorted(range(len(heads)), key=urgency.__getitem__):
            for site in nearest[w].tolist():
                sites[w] = site
                if all(space.are_apart(w, other, sites) for other in placed):
                    break
            else:
                raise InputError(
                    f'positions: found no place for "{self.decisions.moved[w]}" that keeps the'
                    " spacing from the other moved wells. Widen its region, or lower the spacing."
                )
            placed.append(w)
        return sites

    @cached_property
    def space(self) -> PlanSpace:
        definition, decisions = self.definition, self.decisions
        rigs = _rigs(decisions.drilling, float(definition.step_ends[-1 - definition.monitored]))
        placings = tuple(map(self._placing, decisions.positions))
        ranges = tuple(
            Range(p.low, p.high, p.is_whole, bool(p.choices)) for p in decisions.parameters
        )
        space = PlanSpace(np.empty(0), rigs, placings, ranges, self._wells())
        heads = [p.sites[site] for p, site in zip(placings, self._first_sites(space), strict=True)]
        start = np.concatenate(
            [_first_opening(rigs), *heads, [p.initial for p in decisions.parameters]]
        )
        return dataclasses.replace(space, start=start)

    @property
    def start(self) -> Vector:
        return self.space.start if self.definition.decisions else np.empty(0)

    def x(self, controls: Matrix, plan: Vector) -> Vector:
        return np.append(self.definition.normalize(controls), plan)

    def plan(self, x: Vector) -> Vector:
        return x[self.definition.free.sum() :]

    def choices(self, plan: Vector) -> Choices:
        decisions = self.decisions
        opens, heads, values = np.split(
            plan, np.cumsum([len(decisions.drilled), 2 * len(decisions.moved)])
        )
        order = [w for w in np.argsort(opens, kind="stable") if opens[w] >= 0]
        return Choices(
            {p.name: p.value(value) for p, value in zip(decisions.parameters, values, strict=True)},
            {decisions.drilled[w]: float(opens[w]) for w in order},
            {
                well: (int(i), int(j))
                for well, (i, j) in zip(decisions.moved, heads.reshape(-1, 2), strict=True)
            },
        )

    def encoded(self, choices: Choices) -> Vector:
        """NaN for what the choices lack. The space may not allow the result."""

        def number(name: str, options: tuple[float | int | str, ...]) -> float:
            value = choices.parameters.get(name, np.nan)
            if options:
                return options.index(value) if value in options else np.nan
            return np.nan if isinstance(value, str) else value

        return np.array([
            *(choices.drilling.get(well, UNDRILLED) for well in self.decisions.drilled),
            *(n for w in self.decisions.moved for n in choices.positions.get(w, (np.nan,) * 2)),
            *(number(each.name, each.choices) for each in self.decisions.parameters),
        ], dtype=float)  # fmt: skip

    def allows(self, plan: Vector) -> bool:
        return not len(plan) or (bool(np.isfinite(plan).all()) and self.space.allows(plan))

    def nearest(self, choices: Choices) -> Vector:
        """The start, with as much of another study's plan as this one allows."""
        if not self.definition.decisions:
            return self.start
        space, wanted, drilled = self.space, self.encoded(choices), self.decisions.drilled
        order = [drilled.index(well) for well in choices.drilling if well in drilled]
        order += [w for w in range(len(drilled)) if w not in order and not space.rigs.optional[w]]
        plan = space.with_opening(space.start, space.rigs.opening(order))
        plan = plan if choices.drilling and self.allows(plan) else space.start
        first = len(drilled) + 2 * len(space.placings)
        heads = [slice(at, at + 2) for at in range(len(drilled), first, 2)]
        for part in (
            slice(len(drilled), first),
            *heads,
            *(slice(at, at + 1) for at in range(first, len(plan))),
        ):
            changed = plan.copy()
            changed[part] = wanted[part]
            plan = changed if self.allows(changed) else plan
        return space.with_opening(plan, plan[: len(drilled)])

    def series(self, plan: Vector) -> dict[str, Vector]:
        """What is stored with a simulation's rates."""
        decisions, steps = self.decisions, len(self.definition.step_days)
        names = [
            *map(opening_series, decisions.drilled),
            *(parameter_series(p.name) for p in decisions.parameters),
        ]
        values = [*plan[: len(decisions.drilled)], *plan[len(plan) - len(decisions.parameters) :]]
        return {name: np.full(steps, value) for name, value in zip(names, values, strict=True)}

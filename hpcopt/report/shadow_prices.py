"""What a stage's limits and bounds cost, from the multipliers of its last linear models."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.arrays import Mask, Matrix, Vector
from hpcopt.formats import display
from hpcopt.formats.display import step_ranges
from hpcopt.optimize.problem import StageResult
from hpcopt.report.limits import describe_control, describe_quantity, place, readings
from hpcopt.runs.view import RunView
from hpcopt.simulators.controls import CONTROLS
from hpcopt.study.assessment import Assessment
from hpcopt.study.calendar import YEAR
from hpcopt.study.definition import Definition, label

# A limit with this much room in every step is free, whatever the models say.
_SLACK = 0.1
# A control this near a bound, as a share of its range, is on it.
_ON_BOUND = 0.01
# A price is trusted if so many models give it, and differ by no more than this share,
_LEAST_MODELS, _AGREEMENT = 3, 0.2
# and the stage's last models saw its objective move by no more than this share.
_SETTLED = 0.01
# Prices are worded for about this share of a limit's scale, and of a control's range.
_OF_LIMIT, _OF_RANGE = 0.02, 0.05
# The years that matter most are the fewest that have this share of a price.
_MOST_OF_IT = 2 / 3
# A price that is worth less than this share of the objective is not put in words.
_NOTED = 2e-5
_NAMED_WELLS = 4
_CAPACITIES = {"FLPR": "liquid handling", "FWPR": "water handling", "FGPR": "gas handling"}


@dataclass(frozen=True)
class ShadowPrice:
    """Of one more unit of room, in every step in which a limit or a bound holds."""

    key: dict[str, str]  # what it is the price of, for JSON
    what: str  # `amount` of that room, in words
    amount: float
    per_unit: float
    doubt: str | None  # why it cannot be trusted
    years: list[int]  # that matter most, from 1
    wells: list[str]  # likewise

    @property
    def worth(self) -> float:
        return self.per_unit * self.amount

    def when(self, definition: Definition) -> str:
        """A year from the first step is named for the calendar's year that has its middle."""
        middles = (definition.calendar.date((year - 0.5) * YEAR) for year in self.years)
        if named := [date.year - 1 for date in middles if date]:
            return step_ranges(named).partition(" ")[2]
        return (
            step_ranges([year - 1 for year in self.years]).replace("step", "year")
            if self.years
            else ""
        )

    def to_json(self) -> dict[str, Any]:
        known = {"per_unit": self.per_unit, "trusted": self.doubt is None, "doubt": self.doubt}
        return self.key | known | {"years": self.years, "wells": self.wells}

    def shown(self, definition: Definition, objective: str) -> str:
        value = float(f"{self.worth:.2g}")
        return (
            display.rough_money(value, definition.prices.currency)
            if definition.in_dollars(objective)
            else display.plain(value)
        )

    def sentence(self, definition: Definition, objective: str) -> str:
        where = [f"in {self.when(definition)}"] * bool(self.years) + [
            f"at {', '.join(self.wells)}"
        ] * bool(self.wells)
        mostly = f", mostly {' and '.join(where)}" if where else ""
        doubt = f" (uncertain: {self.doubt})" if self.doubt else ""
        worth = f"{self.shown(definition, objective)} of {label(objective)}"
        return f"{self.what} is worth about {worth}{mostly}{doubt}"


def _round(value: float) -> float:
    """The nearest of 1, 2 and 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return min(
        (power * each for each in (1, 2, 5, 10)), key=lambda each: abs(math.log(each / value))
    )


def _size(amount: float, unit: str) -> str:
    return f"{display.plain(amount)} {unit}".strip()


def _in_a_sentence(words: str) -> str:
    """Summary names and CO2 keep their capitals."""
    return words[0].lower() + words[1:] if words[1:2].islower() else words


def _years(definition: Definition, by_step: Vector) -> list[int]:
    """Years count as a whole where one long step makes them alike."""
    if by_step.sum() <= 0:
        return []
    edges = np.append(0.0, definition.step_ends)
    by_year = np.diff(
        np.interp(np.arange(0, edges[-1] + YEAR, YEAR), edges, np.append(0.0, by_step.cumsum()))
    )
    falling = -np.sort(-by_year)
    least = falling[np.searchsorted(falling.cumsum(), _MOST_OF_IT * by_step.sum())]
    return [int(year) + 1 for year in np.flatnonzero(by_year >= (1 - 1e-6) * least)]


def _doubt(stage: StageResult, point: Assessment, estimates: Vector) -> str | None:
    if not point.feasible:
        return "the answer is not feasible"
    if len(estimates) < _LEAST_MODELS:
        return "the stage had too few iterations"
    recent = stage.trace.objectives[-len(estimates) :, stage.objective]
    if not stage.converged and np.ptp(recent) > _SETTLED * abs(recent[-1]):
        return "the search had not settled"
    low, middle, high = np.quantile(estimates, (0.2, 0.5, 0.8))
    return "its last estimates disagree" if high - low > 2 * _AGREEMENT * middle else None


def limit_prices(view: RunView, stage: StageResult, point: Assessment) -> list[ShadowPrice]:
    """One for each limit; none at all if the stage has no linear model yet."""
    if stage.multipliers is None:
        return []
    definition, found, first = view.definition, [], 0
    for reading in readings(definition, point):
        limit = reading.limit
        prices = stage.multipliers[:, first : first + len(limit.steps)] / limit.scales
        first += len(limit.steps)
        is_free = reading.room.min() > _SLACK
        prices = np.maximum(prices, 0.0) * (not is_free)
        by_step = np.bincount(limit.steps, prices.mean(axis=0), len(definition.step_days))
        factor, unit = definition.shown_unit(limit.quantity)
        amount = _round(_OF_LIMIT * factor * float(np.median(limit.scales))) / factor
        size = _size(factor * amount, unit)
        capacity = _CAPACITIES.get(limit.quantity) if limit.side == "max" else None
        name = describe_quantity(limit.quantity, definition.prices)
        move = "Raising" if limit.side == "max" else "Lowering"
        found.append(
            ShadowPrice(
                key={"quantity": limit.quantity, "side": limit.side},
                what=f"{size} more {capacity}"
                if capacity
                else f"{move} the limit on {_in_a_sentence(name)} by {size}",
                amount=amount,
                per_unit=float(np.median(prices.sum(axis=1))),
                doubt=None
                if is_free and point.feasible
                else _doubt(stage, point, prices.sum(axis=1)),
                years=_years(definition, by_step.astype(float)),
                wells=[],
            )
        )
    return found


def _gains(definition: Definition, gains: Matrix) -> Matrix:
    """(models, wells, steps) for a unit of each control. Those that are held share their sum."""
    if (blocks := definition.blocks) is not None:
        sums = [np.bincount(blocks, row)[blocks] for row in gains]
        gains = np.array(sums) / np.bincount(blocks)[blocks]
    found = np.zeros((len(gains), *definition.free.shape))
    found[:, definition.free] = gains / definition.span[definition.free]
    return found


def _at_bounds(definition: Definition, controls: Matrix) -> Iterator[tuple[str, int, Mask]]:
    """The controls on each side's bounds, where those could be moved."""
    near = _ON_BOUND * (definition.high - definition.low)
    is_share = np.array([well.types for well in definition.wells]) == "gas_share"
    yield "min", -1, definition.free & (controls <= definition.low + near) & (definition.low > 0)
    yield (
        "max",
        1,
        definition.free
        & (controls >= definition.high - near)
        & ~(is_share & (definition.high >= 1)),
    )


def bound_prices(view: RunView, stage: StageResult, point: Assessment) -> list[ShadowPrice]:
    """One for each type of control and side on which bounds stand in the way."""
    if stage.gains is None:
        return []
    definition, found = view.definition, []
    gains, types = _gains(definition, stage.gains), np.array([w.types for w in definition.wells])
    for side, sign, on_bound in _at_bounds(definition, point.controls):
        pressing = on_bound & (sign * np.median(gains, axis=0) > 0)
        for kind in (kind for kind in CONTROLS if (pressing & (types == kind)).any()):
            cells = pressing & (types == kind)
            estimates, by_cell = (
                sign * gains[:, cells].sum(axis=1),
                sign * np.median(gains, axis=0) * cells,
            )
            amount = _round(_OF_RANGE * float(np.median(np.abs(definition.span[cells]))))
            size = _size(amount, CONTROLS[kind].dimension.label(definition.units))
            words = describe_control(definition, kind)
            move = "Raising the upper" if sign > 0 else "Lowering the lower"
            wells = np.argsort(-by_cell.sum(axis=1), kind="stable")[:_NAMED_WELLS]
            doubt = "linear constraints share the price" if definition.linear else None
            found.append(
                ShadowPrice(
                    key={"type": kind, "side": side},
                    what=f"{move} bound on {_in_a_sentence(words)} by {size}",
                    amount=amount,
                    per_unit=max(float(np.median(estimates)), 0.0),
                    doubt=_doubt(stage, point, estimates) or doubt,
                    years=_years(definition, by_cell.sum(axis=0)),
                    wells=[place(definition.wells[w]) for w in wells if by_cell[w].any()],
                )
            )
    return found


def dearest(view: RunView, stage: StageResult, point: Assessment) -> list[ShadowPrice]:
    """The limits and bounds that cost anything, the dearest first."""
    found = (*limit_prices(view, stage, point), *bound_prices(view, stage, point))
    least = _NOTED * abs(point.objectives[view.definition.objectives[stage.objective]])
    return sorted((price for price in found if price.worth > least), key=lambda price: -price.worth)

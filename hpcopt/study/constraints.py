"""`[[constraints]]` on what is simulated, and `[[linear_constraints]]` on the controls."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Literal

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.errors import ErrorList, InputError
from hpcopt.formats.text import located
from hpcopt.simulators import quantities
from hpcopt.simulators.base import Model
from hpcopt.simulators.controls import CONTROLS
from hpcopt.study.context import Context, find_well, match_wells
from hpcopt.study.definition import Limit, LinearRow, Prices, Well
from hpcopt.study.settings import Constraint, LinearConstraint
from hpcopt.units import VOLUME_OF, Dimension, Units, amount, difference, split_amount, unit_size

Side = Literal["min", "max"]
Terms = list[tuple[int, int, float]]

_OF_CO2 = (quantities.PURCHASE, quantities.RECYCLE)


def _sides(
    place: str,
    entry: Constraint | LinearConstraint,
    dimension: Dimension,
    context: Context,
    read: Callable[[float | str, Dimension, Units], float],
) -> tuple[list[int], dict[Side, Vector]]:
    """The steps where an entry applies, and its minimum and maximum in them."""
    problems = ErrorList()
    steps: list[int] = []
    with problems.at(f"{place}.steps"):
        steps = context.chosen_steps(entry.steps)
    if entry.min is None and entry.max is None:
        problems.add(place, "needs min, max or both.")
    problems.raise_any()
    given: dict[Side, list[float | str] | None] = {"min": entry.min, "max": entry.max}
    sides = {}
    for side, values in given.items():
        with problems.at(f"{place}.{side}"):
            if values is not None:
                sides[side] = context.series(values, dimension, steps, read)
    if len(sides) == 2 and (sides["min"] > sides["max"]).any():
        problems.add(place, "min is above max.")
    problems.raise_any()
    return steps, sides


def summary_names(quantity: str, model: Model | None, wells: Sequence[Well]) -> list[str]:
    """The summary names that `quantity` stands for: several, for a pattern of wells."""
    name = quantities.canonical(quantity)
    keyword, _, well = name.partition(":")
    if model is not None and model.oil_is_brine and model.lacks(name) and keyword[1] == "W":
        as_oil = f"{keyword[0]}O{name[2:]}"
        hint = f' Write "{as_oil}".' * (as_oil.partition(":")[0] in quantities.KEYWORDS)
        raise InputError(f"{model.name} holds its brine as OIL, so {name} is always 0.{hint}")
    if model and not model.co2_rates and name in _OF_CO2:
        raise InputError("the model has no CO2.")
    if not keyword.startswith("W") or model is None:
        return [name]
    if model.wells is not None:
        return [f"{keyword}:{found}" for found in match_wells([well], model.wells, model.name)]
    controlled = list(dict.fromkeys(w.plan.subject for w in wells if w.plan.is_well))
    if wells and ("*" in well or "?" in well):
        return [f"{keyword}:{found}" for found in match_wells([well], controlled, "the controls")]
    try:
        return [f"{keyword}:{find_well(well, controlled, 'the controls')}"]
    except InputError:  # the simulator may have wells that the study does not control
        return [name]


def _as_volume(value: float | str, name: str, prices: Prices | None) -> float | str:
    """For a rate or a volume of CO2, an amount such as "1 Mt/year" in the study's own unit."""
    number, unit = split_amount(value) if isinstance(value, str) else (value, "")
    found = re.fullmatch(r"(kg|t|tonnes|kt|Mt)\s*(?:/(.+))?", unit, re.IGNORECASE)
    of_gas = Dimension.GAS_RATE if found and found[2] else Dimension.GAS_VOLUME
    if found is None or quantities.dimension(name) is not of_gas:
        return value
    if prices is None:  # they have faults of their own
        return number
    letter = quantities.split_name(name)[0][1]
    if not prices.co2_rates or (name not in _OF_CO2 and letter != prices.co2_rates[0][1]):
        raise InputError(f'{name} is not CO2, so it cannot be given in "{unit}".')
    days = unit_size(found[2] or "d", Dimension.DAYS, "metric")
    return number * unit_size(found[1], Dimension.MASS, "metric") / 1e3 / prices.co2_density / days


def _needs_flow(name: str) -> bool:
    """Whether a quantity is 0 while the wells are shut."""
    name = name.partition(quantities.PER)[0]
    keyword = quantities.split_name(name)[0]
    is_rate = quantities.dimension(name) in VOLUME_OF or keyword[1:] in quantities.RATIOS
    return is_rate or keyword in ("WBHP", "WTHP")


def _ratios(names: list[str], per: str, model: Model | None, wells: Sequence[Well]) -> list[str]:
    """Where both stand for several wells, each well has a ratio of its own."""
    below = summary_names(per, model, wells)
    if any(quantities.split_extreme(name)[0] for name in (*names, *below)) or below == names:
        raise InputError("a ratio is of two different summary names.")
    owners = ([quantities.split_name(name)[1] for name in each] for each in (names, below))
    if len(below) > 1 and next(owners) != next(owners):
        raise InputError(f'"{per}" stands for other wells than `quantity` does.')
    if model is not None and model.lacks(below[0]):
        raise InputError(f"{below[0]} is always 0, as {model.name} does not have that phase.")
    return [f"{a}{quantities.PER}{b}" for a, b in zip(names, itertools.cycle(below))]


def resolve_limits(
    place: str,
    entry: Constraint,
    model: Model | None,
    wells: Sequence[Well],
    context: Context,
    prices: Prices | None,
) -> list[Limit]:
    problems = ErrorList()
    with problems.at(f"{place}.quantity"):
        names = summary_names(entry.quantity, model, wells)
        if entry.on == "peak" and names[0] in _OF_CO2:
            raise InputError("is worked out for each step as a whole, so it has no peak.")
    problems.raise_any()
    if entry.per is not None:
        with located(f"{place}.per"):
            if entry.on == "peak":
                raise InputError('a ratio is of each step\'s averages, so remove on = "peak".')
            names = _ratios(names, entry.per, model, wells)
    dimension = quantities.dimension(names[0])

    def read(value: float | str, dimension: Dimension, units: Units) -> float:
        return amount(_as_volume(value, names[0], prices), dimension, units)

    steps, sides = _sides(place, entry, dimension, context, read)
    scale = None
    with problems.at(f"{place}.scale"):
        if entry.scale is None and any((values == 0).any() for values in sides.values()):
            raise InputError("is needed where a limit is 0: give the quantity's typical size.")
        if entry.scale is not None:
            scale = difference(_as_volume(entry.scale, names[0], prices), dimension, context.units)
            if scale <= 0:
                raise InputError("must be above 0.")
    problems.raise_any()
    if "min" in sides and entry.steps is None and _needs_flow(names[0]):
        sides["min"] = sides["min"][: context.controlled.steps]
    return [
        Limit(
            quantity=name,
            side=side,
            peak=entry.on == "peak",
            steps=tuple(steps[: len(values)]),
            values=tuple(values.tolist()),
            scales=tuple(scale or abs(value) for value in values.tolist()),
            share=entry.holds,
        )
        for name in names
        for side, values in sides.items()
    ]


def _linear_terms(
    kind: str, cells: dict[int, list[int]], steps: list[int], wells: Sequence[Well], days: Vector
) -> Iterator[tuple[str, int, Terms]]:
    """Each row's label, position in `steps` and terms. `cells` holds each step's wells."""
    if kind == "total":
        yield "the total", 0, [(w, t, days[t]) for t in steps for w in cells[t]]
        return
    for position, t in enumerate(steps):
        if kind == "sum":
            yield f"the sum in step {t + 1}", position, [(w, t, 1.0) for w in cells[t]]
        elif t > 0:
            for w in sorted({*cells[t]} & {*cells[t - 1]}):
                label = f'the change of "{wells[w].name}" into step {t + 1}'
                yield label, position, [(w, t, 1.0), (w, t - 1, -1.0)]


def _check_reach(row: LinearRow, wells: Sequence[Well]) -> None:
    ends = np.array([(f * wells[w].low[t], f * wells[w].high[t]) for w, t, f in row.terms])
    least, most = ends.min(axis=1).sum(), ends.max(axis=1).sum()
    slack = 1e-9 * np.abs(ends).max()
    too_low = row.low is not None and most < row.low - slack
    if too_low or (row.high is not None and least > row.high + slack):
        raise InputError(
            f"{row.label} can never hold: the bounds keep it between {least:g} and {most:g}."
        )


def resolve_linear(
    place: str, entry: LinearConstraint, wells: Sequence[Well], context: Context
) -> list[LinearRow]:
    problems, context = ErrorList(), context.controlled
    with problems.at(f"{place}.wells"):
        names = match_wells(entry.wells, [well.name for well in wells], "the controls")
        chosen = [w for w, well in enumerate(wells) if well.name in names]
        types = {kind for w in chosen for kind in wells[w].types[: context.steps]}
        types &= {entry.type} if entry.type else types
        if not types:
            raise InputError(f"none of them is ever on {entry.type}.")
        if len(types) > 1:
            raise InputError(f"they are on {' and '.join(sorted(types))}. Choose one with `type`.")
    problems.raise_any()
    dimension = CONTROLS[next(iter(types))].dimension
    if entry.kind == "total":
        if dimension not in VOLUME_OF:
            raise InputError(f"{place}: only rates have a total.")
        if max(len(entry.min or ()), len(entry.max or ())) > 1:
            raise InputError(f"{place}: a total has one min or max, not one for each step.")
        dimension = VOLUME_OF[dimension]
    if entry.kind == "change" and entry.min is not None:
        raise InputError(f"{place}.min: a change has only a max, which holds both up and down.")
    read = difference if entry.kind == "change" else amount
    steps, sides = _sides(place, entry, dimension, context, read)
    if entry.kind == "change":
        if (sides["max"] < 0).any():
            raise InputError(f"{place}.max: is negative; it holds both up and down.")
        sides["min"] = -sides["max"]
    cells = {t: [w for w in chosen if wells[w].types[t] in types] for t in range(context.steps)}
    rows = [
        LinearRow(
            label=f"{place}: {label}",
            terms=tuple(terms),
            low=sides["min"][i] if "min" in sides else None,
            high=sides["max"][i] if "max" in sides else None,
        )
        for label, i, terms in _linear_terms(
            entry.kind, cells, steps, wells, np.array(context.step_days)
        )
        if terms
    ]
    if not rows:
        raise InputError(f"{place}: applies to no control in these steps.")
    for row in rows:
        _check_reach(row, wells)
    return rows

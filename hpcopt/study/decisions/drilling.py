"""`[drilling]`."""

import graphlib
from collections.abc import Callable, Sequence

from hpcopt.errors import ErrorList, InputError
from hpcopt.formats.text import located
from hpcopt.simulators.base import Model
from hpcopt.study import settings
from hpcopt.study.context import Context, match_wells
from hpcopt.study.definition import Drilling
from hpcopt.study.economics import read_price
from hpcopt.units import Dimension, amount

_AMONG = "drilling.wells"


def _by_well(
    given: float | str | dict[str, float | str],
    wells: Sequence[str],
    read: Callable[[float | str], float],
) -> list[float]:
    """A well's own name counts before a pattern."""
    if not isinstance(given, dict):
        return [read(given)] * len(wells)
    keys = sorted(given, key=lambda key: not {"*", "?"} & set(key))
    found = {well: read(given[key]) for key in keys for well in match_wells([key], wells, _AMONG)}
    if lacking := [well for well in wells if well not in found]:
        raise InputError(f"has no value for {', '.join(lacking[:6])}.")
    return [found[well] for well in wells]


def _after(table: settings.Drilling, wells: list[str]) -> dict[str, tuple[str, ...]]:
    after: dict[str, tuple[str, ...]] = {}
    for key, earlier in table.after.items():
        for well in match_wells([key], wells, _AMONG):
            after[well] = (*after.get(well, ()), *match_wells(earlier, wells, _AMONG))
    try:
        graphlib.TopologicalSorter(after).prepare()
    except graphlib.CycleError as error:
        raise InputError(
            f"{' before '.join(error.args[1])}: no well can come after itself."
        ) from None
    return after


def _required(
    wells: list[str], optional: list[str], after: dict[str, tuple[str, ...]]
) -> list[str]:
    """With the optional wells that a required one must follow."""
    found = [well for well in wells if well not in optional]
    for well in found:  # grows as it goes
        found += [earlier for earlier in after.get(well, ()) if earlier not in found]
    return found


def resolve_drilling(
    table: settings.Drilling, model: Model, context: Context
) -> tuple[Drilling, dict[str, float]]:
    """And each well's cost."""
    with located(_AMONG):
        wells = match_wells(table.wells, model.wells, model.name)
        if twice := [well for place, well in enumerate(wells) if well in wells[:place]]:
            raise InputError(f'"{twice[0]}" is listed twice.')
        if len(wells) > settings.MAX_DECISIONS:
            raise InputError(f"has {len(wells)} wells; the limit is {settings.MAX_DECISIONS}.")
    problems = ErrorList()
    with problems.at("drilling.days"):
        days = _by_well(table.days, wells, lambda value: amount(value, Dimension.DAYS, "metric"))
        if not 0 <= min(days) <= max(days) <= sum(context.step_days):
            raise InputError("must be from 0 to the length of the schedule.")
    with problems.at("drilling.cost"):
        costs = _by_well(
            table.cost, wells, lambda value: read_price(value, Dimension.FRACTION, context)
        )
        if min(costs) < 0:
            raise InputError(f"{min(costs):g} is negative, and a cost is written without a sign.")
    with problems.at("drilling.optional"):
        optional = match_wells(table.optional, wells, _AMONG)
    with problems.at("drilling.after"):
        after = _after(table, wells)
    problems.raise_any()
    required, most = (
        _required(wells, optional, after),
        len(wells) if table.max_wells is None else table.max_wells,
    )
    if most < len(required):
        raise InputError(
            f"drilling.max_wells: is {most}, but {len(required)} wells must be drilled:"
            f" {', '.join(required[:8])}. Raise it, or make more of them `optional`."
        )
    drilling = Drilling(
        wells=tuple(wells),
        days=tuple(days),
        optional=tuple(well for well in wells if well not in required),
        after=after,
        rigs=min(table.rigs, len(wells)),
        most=min(most, len(wells)),
    )
    return drilling, dict(zip(wells, costs, strict=True))

"""A plan as a CSV table, which `export` writes and `evaluate` reads."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.errors import ErrorList, InputError, suggestion
from hpcopt.formats.csv import CsvTable, Row, fold, read_table, write_table
from hpcopt.study.decisions.layout import Choices, Layout

_HEADER = ("decision", "name", "value", "date")


def _rows(layout: Layout, choices: Choices) -> Iterator[tuple[Any, ...]]:
    for well, day in choices.drilling.items():
        yield "opens_day", well, day, str(layout.definition.calendar.date(day) or "")
    for well, head in choices.positions.items():
        yield from ((axis, well, index, "") for axis, index in zip("ij", head, strict=True))
    yield from (("parameter", name, value, "") for name, value in choices.parameters.items())


def write_plan(path: Path, layout: Layout, choices: Choices) -> None:
    write_table(path, _HEADER, _rows(layout, choices))


def _value(table: CsvTable, row: Row, column: int, options: tuple[float | int | str, ...]) -> float:
    if not options:
        return table.number(row, column)
    texts = [fold(str(option)) for option in options]
    if (text := fold(row.cells[column].removeprefix("'"))) in texts:
        return texts.index(text)
    if all(isinstance(each, str) for each in options) or table.number(row, column) not in options:
        raise InputError(
            f"{table.place(row, column)}: the choices are {', '.join(map(str, options))}."
        )
    return options.index(table.number(row, column))


def read_plan(path: Path, layout: Layout) -> Vector:
    """A well of the drilling that has no row is not drilled."""
    table, decisions = read_table(path, _HEADER), layout.decisions
    kind, name, value = (table.column(heading) for heading in _HEADER[:3])
    if kind is None or name is None or value is None:
        raise InputError(f'{path}: needs the columns "decision", "name" and "value".')
    keys = [("opens_day", well) for well in decisions.drilled]
    keys += [(axis, well) for well in decisions.moved for axis in "ij"]
    options = {("parameter", each.name): each.choices for each in decisions.parameters}
    keys += options
    places = {(fold(a), fold(b)): place for place, (a, b) in enumerate(keys)}
    plan, problems = np.full(len(keys), np.nan), ErrorList()
    for row in table.rows:
        with problems.at():
            said = f"{row.cells[kind]} of {row.cells[name]}"
            if (place := places.get((fold(row.cells[kind]), fold(row.cells[name])))) is None:
                hint = suggestion(said, [" of ".join(key) for key in keys])
                raise InputError(f"{path}:{row.line}: the study does not decide {said}.{hint}")
            if not np.isnan(plan[place]):
                raise InputError(f"{path}:{row.line}: a second value for {said}.")
            plan[place] = _value(table, row, value, options.get(keys[place], ()))
    problems.raise_any()
    plan[: len(decisions.drilled)] = np.nan_to_num(plan[: len(decisions.drilled)], nan=-1.0)
    if len(lacking := np.flatnonzero(np.isnan(plan))):
        raise InputError(f"{path}: no value for {' of '.join(keys[lacking[0]])}.")
    opens, heads, _ = layout.space.split(plan)
    if not layout.space.rigs.allows(opens):
        raise InputError(
            f"{path}: the rigs cannot drill that, by the study's days, optional,"
            " max_wells and after."
        )
    if (heads % 1).any() or not layout.allows(plan):
        raise InputError(
            f"{path}: a value is out of its bounds, or a well is on no site that the study allows."
        )
    return plan

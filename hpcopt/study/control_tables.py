"""CSV tables of controls: bounds for a study, and whole schedules to evaluate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.errors import ErrorList, InputError, suggestion
from hpcopt.formats.csv import (
    CsvTable,
    Row,
    fold,
    read_table,
    split_heading,
    split_units,
    write_table,
)
from hpcopt.formats.text import located
from hpcopt.simulators.controls import CONTROLS
from hpcopt.study.context import Context, find_well
from hpcopt.study.definition import Definition
from hpcopt.units import Dimension, convert

_BOUNDS = {
    "low": ("low", "lower", "min"),
    "high": ("high", "upper", "max"),
    "initial": ("initial",),
}
_SCHEDULE = ("well", "step", "start_day", "end_day", "type", "value", "unit")
_DATES = ("start_date", "end_date")
_MOST_LISTED = 10


def _step(table: CsvTable, row: Row, column: int, steps: int) -> int:
    number = table.number(row, column)
    if number != int(number) or not 1 <= number <= steps:
        raise InputError(f"{table.place(row, column)}: no step {number:g}; they run 1 to {steps}.")
    return int(number) - 1


def _cell(table: CsvTable, row: Row, name: str) -> str:
    column = table.column(name)
    return "" if column is None else row.cells[column]


def _raise_first(problems: ErrorList) -> None:
    if (more := len(problems.found) - _MOST_LISTED) > 0:
        problems.found[_MOST_LISTED:] = [f"... and {more} more in that table."]
    problems.raise_any()


def read_bounds(
    path: Path, wells: list[str], steps: Sequence[int], dimension: Dimension, context: Context
) -> dict[tuple[str, int], dict[str, float]]:
    """Low, high and initial values by well and step. A row with no step holds for all `steps`."""
    known = ["well", "step", "unit", *(name for names in _BOUNDS.values() for name in names)]
    table, under = split_units(read_table(path, known))
    header, beside = zip(*map(split_heading, table.header), strict=True)
    table, units = (
        replace(table, header=header),
        [a or b for a, b in zip(beside, under, strict=True)],
    )
    columns = {key: i for key, names in _BOUNDS.items() if (i := table.column(*names)) is not None}
    well_column, step_column = table.column("well"), table.column("step")
    if well_column is None or not columns:
        raise InputError(f'{path}: needs the column "well", and "low", "high" or "initial".')
    for i, name in enumerate(table.header):
        hint = suggestion(name, known)
        # Other columns are the user's own, unless they may be bounds under another name.
        if (
            name
            and fold(name) not in known
            and table.holds_numbers(i)
            and (hint or len(columns) < 3)
        ):
            hint = hint or " The columns are well, step, low, high, initial and unit."
            raise InputError(f'{path}: unknown column "{name}".{hint}')
    problems = ErrorList()
    given: dict[tuple[str, int | None], dict[str, float]] = {}
    for row in table.rows:
        with problems.at():
            place, step = f"{path}:{row.line}", None
            if step_column is not None and row.cells[step_column]:
                step = _step(table, row, step_column, context.steps)
            numbers = {k: table.number(row, i) for k, i in columns.items() if row.cells[i]}
            with located(place):
                unit = _cell(table, row, "unit")
                values = {
                    key: convert(number, unit or units[columns[key]], dimension, context.units)
                    for key, number in numbers.items()
                }
            with problems.at(place):
                well = find_well(row.cells[well_column], wells, "this entry's wells")
                if step is not None and step not in steps:
                    raise InputError(f"step {step + 1} is not among this entry's steps.")
                if given.setdefault((well, step), values) is not values:
                    raise InputError(f'a second row for "{well}" and this step.')
    _raise_first(problems)
    return {
        (well, step): given.get((well, None), {}) | given.get((well, step), {})
        for well in wells
        for step in steps
    }


def _value_cells(table: CsvTable, wells: list[str]) -> Iterator[tuple[Row, int, str, str]]:
    """Each value's row, column, well and unit, from a long table or a wide one."""
    well_column, value_column = table.column("well"), table.column("value")
    if well_column is not None and value_column is not None:
        for row in table.rows:
            yield row, value_column, row.cells[well_column], _cell(table, row, "unit")
        return
    for column, heading in enumerate(table.header):
        if heading and fold(heading) not in map(fold, (*_SCHEDULE, *_DATES)):
            well, unit = (heading, "") if heading in wells else split_heading(heading)
            if table.holds_numbers(column) or fold(well) in map(fold, wells):
                yield from ((row, column, well, unit) for row in table.rows)


def read_schedule(path: Path, definition: Definition) -> Matrix:
    """Controls by (well, step), from rows of well, step and value or a column for each well."""
    wells = definition.well_names
    table, units = split_units(read_table(path, [*_SCHEDULE, *wells]))
    if (step_column := table.column("step")) is None:
        raise InputError(
            f'{path}: needs the column "step", and "well" and "value" or a column for each well.'
        )
    problems = ErrorList()
    controls = np.full(definition.low.shape, np.nan)
    for row, column, name, unit in _value_cells(table, wells):
        with problems.at():
            place = f"{path}:{row.line}"
            step = _step(table, row, step_column, len(definition.step_days))
            value = table.number(row, column)
            with problems.at(place):
                well = wells.index(find_well(name, wells, "the study's controls"))
                kind = definition.wells[well].types[step]
                if fold(_cell(table, row, "type")) not in ("", fold(kind)):
                    raise InputError(f'the study has "{name}" on {kind} in step {step + 1}.')
                value = convert(
                    value, unit or units[column], CONTROLS[kind].dimension, definition.units
                )
                if not np.isnan(controls[well, step]):
                    raise InputError(f'a second value for "{name}" in step {step + 1}.')
                controls[well, step] = value
                low, high = definition.low[well, step], definition.high[well, step]
                if not low - 1e-6 * high <= value <= high + 1e-6 * high:
                    raise InputError(
                        f'{value:g} {definition.control_unit(well, step)} for "{name}" in step '
                        f"{step + 1} is outside the study's bounds, {low:g} to {high:g}."
                    )
    if not problems.found:
        for well, step in np.argwhere(np.isnan(controls) & definition.free):
            problems.add(str(path), f'no value for "{wells[well]}" in step {step + 1}.')
    _raise_first(problems)
    return np.where(np.isnan(controls), definition.low, controls)


def date_headings(definition: Definition) -> tuple[str, ...]:
    """The last columns of a table by steps, where the model has dates."""
    return _DATES * definition.calendar.has_dates


def step_dates(definition: Definition, step: int) -> list[str]:
    calendar = definition.calendar
    return [calendar.day(day) for day in calendar.edges[step : step + 2] if calendar.has_dates]


def write_schedule(path: Path, definition: Definition, controls: Matrix) -> None:
    """Write controls so that `read_schedule` gives them back exactly."""
    days = [0.0, *definition.step_ends.tolist()]
    rows = (
        (
            well.name,
            t + 1,
            days[t],
            days[t + 1],
            kind,
            controls[w, t],
            definition.control_unit(w, t),
            *step_dates(definition, t),
        )
        for w, well in enumerate(definition.wells)
        for t, kind in enumerate(well.types)
    )
    write_table(path, (*_SCHEDULE, *date_headings(definition)), rows)

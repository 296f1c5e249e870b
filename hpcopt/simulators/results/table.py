"""Results as a CSV table: a column of days or dates, and columns of rates or cumulatives."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.errors import InputError
from hpcopt.formats.csv import CsvTable, fold, read_table, split_units
from hpcopt.simulators.quantities import KEYWORDS, canonical, dimension, split_name, total_of
from hpcopt.simulators.results.series import Series
from hpcopt.units import Dimension, Units, unit_size, unit_zero

TIME = "TIME"
_TIME_NAMES = ("time", "days", "day", "date", "dates")
_WITH_UNIT = re.compile(r"(?!(?:max|min)\s*\()(.+?)\s*[(\[](.*)[)\]]", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ](\d\d?)[-/. ](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})")
_LIKE_A_DATE = re.compile(r"\d[-/]\d|\d.*[A-Za-z]{3}|[A-Za-z]{3}.*\d|\..*\.")
_NAMED_MONTH = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d")
_CLOCK = re.compile(r"(.*?)[T ]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?Z?")


def _day(text: str, day_first: bool | None) -> datetime.datetime:
    if match := _YEAR_FIRST.fullmatch(text):
        return datetime.datetime(int(match[1]), int(match[2]), int(match[3]))
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, match.groups())
        if day_first is None and first != second:
            raise InputError("may have its day or its month first. Write dates as 2030-01-31.")
        return datetime.datetime(year, *((second, first) if day_first else (first, second)))
    for form in _NAMED_MONTH:
        try:
            return datetime.datetime.strptime(re.sub(r"[-/,.'\s]+", " ", text), form)
        except ValueError:
            continue
    raise ValueError(text)


def _dates(table: CsvTable, column: int) -> list[datetime.datetime]:
    parts = [m.groups() for row in table.rows if (m := _YEAR_LAST.match(row.cells[column]))]
    orders = {int(a) > 12 for a, b, _ in parts if max(int(a), int(b)) > 12}
    day_first = orders.pop() if len(orders) == 1 else None
    dates = []
    for row in table.rows:
        cell = row.cells[column]
        day, *clock = match.groups() if (match := _CLOCK.fullmatch(cell)) else (cell, 0, 0, 0)
        try:
            hours, minutes, seconds = (float(part or 0) for part in clock)
            since_midnight = datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
            dates.append(_day(day, day_first) + since_midnight)
        except ValueError as error:
            cause = str(error) if isinstance(error, InputError) else "is not a date."
            raise InputError(f'{table.place(row, column)}: "{cell}" {cause}') from None
    return dates


def _headings(table: CsvTable) -> tuple[CsvTable, list[tuple[str, str]]]:
    """The rows of numbers, and each column's name and unit, from the header or a row under it."""
    matches = [_WITH_UNIT.fullmatch(cell) or (cell, cell, "") for cell in table.header]
    table, units = split_units(table)
    return table, [(m[1], m[2] or unit) for m, unit in zip(matches, units, strict=True)]


@dataclass(frozen=True)
class TableFormat:
    """`columns` gives the heading of each summary name (or TIME) that the table calls otherwise."""

    columns: Mapping[str, str]
    system: Units
    rates_start_at_row: bool = False
    start: datetime.datetime | None = None

    def _positions(self, table: CsvTable, headings: list[tuple[str, str]]) -> dict[str, int]:
        renamed = {fold(heading): name for name, heading in self.columns.items()}
        found: dict[str, list[int]] = {}
        for position, (heading, _) in enumerate(headings):
            name = renamed.get(fold(table.header[position])) or renamed.get(fold(heading))
            if name is None and split_name(heading)[0] in KEYWORDS:
                name = canonical(heading)
                name = None if name in self.columns else name
            if name:
                found.setdefault(name, []).append(position)
        if missing := [heading for name, heading in self.columns.items() if name not in found]:
            raise InputError(f'{table.path.name} has no column "{missing[0]}".')
        if twice := [name for name, positions in found.items() if len(positions) > 1]:
            raise InputError(f"{table.path.name} has more than one column for {twice[0]}.")
        names = [fold(heading) for heading, _ in headings]
        times = found.get(TIME) or [names.index(name) for name in _TIME_NAMES if name in names]
        return {name: at[0] for name, at in found.items()} | ({TIME: times[0]} if times else {})

    def _days(self, table: CsvTable, column: int, heading: str, unit: str) -> Vector:
        dated = fold(heading).startswith("date") or _LIKE_A_DATE.search(table.rows[0].cells[column])
        if not dated:
            hourly = unit.lower() in ("h", "hr", "hour", "hours")
            size = 1 / 24 if hourly else unit_size(unit or "d", Dimension.DAYS, self.system)
            return _numbers(table, column) * size
        dates = _dates(table, column)
        if self.start is None:
            raise InputError(f"{table.path.name} has dates. Give day 0 as `simulator.start_date`.")
        return np.array([(date - self.start) / datetime.timedelta(days=1) for date in dates])

    def _factor(self, name: str, unit: str, units: Units) -> float:
        kind = dimension(name)
        if not unit or (kind is Dimension.FRACTION and unit != "%"):
            return kind.factor(self.system, units)
        try:
            return unit_size(unit, kind, units)
        except InputError as error:
            raise InputError(f"the column of {name}: {error}") from None

    def read(self, path: Path, edges: Vector, units: Units) -> Series:
        """The table in `units`. Without times, it has a row for each step between `edges`."""
        table, headings = _headings(
            read_table(path, (*_TIME_NAMES, *KEYWORDS, *self.columns.values()))
        )
        positions = self._positions(table, headings)
        if (time := positions.pop(TIME, None)) is not None:
            days = self._days(table, time, *headings[time])
        elif len(table.rows) == len(edges) - 1:
            days = edges[1:].copy()
        else:
            raise InputError(
                f"{path.name} has no TIME or DATE column, and {len(table.rows)} rows for"
                f" {len(edges) - 1} control steps."
            )
        order = np.arange(len(days))[:: -1 if days[0] > days[-1] else 1]
        shifted = self.rates_start_at_row and time is not None
        columns, last = {}, {}
        for name, position in positions.items():
            values = _numbers(table, position)[order]
            unit = headings[position][1]
            zero = unit_zero(unit, units) * (values != 0)  # a shut well's pressure stays 0
            values = values * self._factor(name, unit, units) + zero
            if shifted and total_of(name):
                values, last[name] = np.concatenate([[0.0], values[:-1]]), values[-1]
            columns[name] = values
        days = days[order]
        if days[-1] > edges[-1] + 1 and not ((days > edges[0]) & (days < edges[-1] + 1)).any():
            raise InputError(
                f"{path.name} has no row between day {edges[0]:g} and day {edges[-1]:g}. If its"
                ' times are not in days, put their unit in the heading: "TIME (h)".'
            )
        if shifted and days[-1] < edges[-1] and abs(days[-1] - edges[-2]) < 1e-3:
            # Each step has a row at its start, and the last one's rates hold to its end.
            columns = {name: np.append(columns[name], last[name]) for name in last}
            days = np.append(days, edges[-1])
        return Series(days, columns, self.start)


def _numbers(table: CsvTable, column: int) -> Vector:
    return np.array([table.number(row, column) for row in table.rows])

"""CSV tables as people and spreadsheets save them."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from hpcopt.errors import InputError
from hpcopt.formats.text import read_text

MAX_TABLE_BYTES = 64 * 2**20

_DELIMITERS = "\t;,|"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_UNIT = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def as_text(cell: str) -> str:
    """A cell that no spreadsheet takes for a formula. `read_table` undoes it."""
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) else cell


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 CSV in which text stays text and numbers keep every digit."""

    def cell(value: object) -> object:
        if isinstance(value, float):
            return repr(float(value)) if math.isfinite(value) else ""
        return as_text(value) if isinstance(value, str) else value

    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([cell(value) for value in row] for row in (header, *rows))


def fold(name: str) -> str:
    """A column's name without what people vary: letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", name).casefold()


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]


@dataclass(frozen=True)
class CsvTable:
    """Rows are as wide as the header, and none is empty."""

    path: Path
    header: tuple[str, ...]
    rows: tuple[Row, ...]
    delimiter: str

    def column(self, *names: str) -> int | None:
        """The position of the column with one of these names."""
        wanted = {fold(name) for name in names}
        found = [i for i, name in enumerate(self.header) if fold(name) in wanted]
        if len(found) > 1:
            raise InputError(f'{self.path}: the column "{names[0]}" is there twice.')
        return found[0] if found else None

    def holds_numbers(self, column: int) -> bool:
        """False for a column of remarks, or an empty one."""
        cells = [_bare(row.cells[column]) for row in self.rows if row.cells[column]]
        numbers = sum(any(form.fullmatch(c) for form in _NUMBER.values()) for c in cells)
        return numbers > len(cells) / 2

    def place(self, row: Row, column: int) -> str:
        return f'{self.path}:{row.line}: column "{self.header[column]}"'

    def number(self, row: Row, column: int) -> float:
        """The cell's finite value. 1,234 is read as the table's other numbers show, or refused."""
        cell = row.cells[column]
        text = _bare(cell)
        marks = [mark for mark in ".," if _NUMBER[mark].fullmatch(text)]
        if _EITHER_MARK.fullmatch(text):
            if self._decimal_mark is None:
                raise InputError(
                    f'{self.place(row, column)}: "{cell}" may have a decimal mark or a thousands '
                    "separator. Save the table without thousands separators, or with more decimals."
                )
            marks = [self._decimal_mark]
        if marks:
            value = float(text.replace("," if marks[0] == "." else ".", "").replace(",", "."))
            if math.isfinite(value):
                return value
        cause = f'"{cell}" is not a number' if cell else "is empty"
        raise InputError(f"{self.place(row, column)}: {cause}.")

    @cached_property
    def _decimal_mark(self) -> str | None:
        texts = {_bare(cell) for row in self.rows for cell in row.cells}
        fits = [{mark for mark in ".," if _NUMBER[mark].fullmatch(text)} for text in texts]
        shown = {mark for marks in fits if len(marks) == 1 for mark in marks}
        if len(shown) == 1:
            return shown.pop()
        commas = any("," in text for text in texts if _EITHER_MARK.fullmatch(text))
        return "." if not shown and not commas and self.delimiter != ";" else None


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit of "low (psig)"."""
    match = _WITH_UNIT.fullmatch(heading)
    return (match[1], match[2]) if match else (heading, "")


def split_units(table: CsvTable) -> tuple[CsvTable, list[str]]:
    """The table without a row of units under its header, and each column's unit from that row."""
    first = table.rows[0].cells
    if len(table.rows) == 1 or any(re.match(r"[-+.,]?\d", _bare(cell)) for cell in first):
        return table, [""] * len(first)
    units = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell).strip("- ") for cell in first]
    return replace(table, rows=table.rows[1:]), units


def _bare(cell: str) -> str:
    return _SPACED_THOUSANDS.sub("", cell.replace("\N{MINUS SIGN}", "-"))


def _clean(cell: str) -> str:
    cell = cell.translate(_INVISIBLE).strip()
    if wrapped := re.fullmatch(r'="(.*)"', cell):
        return wrapped[1]
    guarded = cell[1:].startswith(_FORMULA_STARTS) or _NUMBER["."].fullmatch(cell[1:])
    return cell[1:] if cell.startswith("'") and guarded else cell


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for raw in reader:
        cells = [_clean(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not re.match(r"#(\s|$)", cells[0]):
            rows.append(Row(reader.line_num, tuple(cells)))
    return rows


def _delimiter(text: str) -> str:
    """The one that splits the most rows. A comma loses a tie, as it may be a decimal mark."""
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        return declared[1]
    sample = "\n".join(text.split("\n", 200)[:200])
    split = {d: sum(len(row.cells) > 1 for row in _split(sample, d)) for d in _DELIMITERS}
    best = max(split.values())
    return next(d for d in _DELIMITERS if split[d] > best / 2) if best else ","


def _header_position(rows: list[Row], expect: Iterable[str]) -> int:
    """The first row to name an expected column, or else the first as wide as the rows after it."""
    wanted = {fold(name) for name in expect}
    named = [
        (sum(fold(cell) in wanted for cell in row.cells), -position)
        for position, row in enumerate(rows[:50])
        if len(row.cells) > 1
    ]
    if named and max(named)[0]:
        return -max(named)[1]
    widths = sorted(len(row.cells) for row in rows)
    return next(i for i, row in enumerate(rows) if len(row.cells) >= widths[len(widths) // 2])


def read_table(path: Path, expect: Iterable[str] = ()) -> CsvTable:
    """Read a table. `expect` holds column names that tell the header from a title above it."""
    text = read_text(path, MAX_TABLE_BYTES)
    try:
        delimiter = _delimiter(text)
        rows = _split(text, delimiter)
    except csv.Error as error:
        raise InputError(f"{path}: not a CSV table: {error}.") from None
    if not rows:
        raise InputError(f"{path}: the table is empty.")
    start = _header_position(rows, expect)
    header = rows[start].cells
    body = [row for row in rows[start + 1 :] if row.cells != header]
    if not body:
        raise InputError(f"{path}: the table has no rows under its header.")
    for row in body:
        if len(row.cells) > len(header):
            hint = " Are its decimal commas unquoted?" if delimiter == "," else ""
            raise InputError(
                f"{path}:{row.line}: {len(row.cells)} cells, but the header on line "
                f"{rows[start].line} has {len(header)}.{hint}"
            )
    padded = (Row(r.line, r.cells + ("",) * (len(header) - len(r.cells))) for r in body)
    return CsvTable(path, header, tuple(padded), delimiter)

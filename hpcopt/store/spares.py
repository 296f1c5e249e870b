"""A second record of each row, with which damage to a chunk costs only the cells that it touched.

A spare row is a CRC-32 of the rest of it, and then, column by column, a copy of each number or
vector and a CRC-32 of each larger cell. All are XORed with what a blank cell gives, so the zeros at
the end of the row already stand for the columns that may be added later.
"""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcopt.store.columns import Column

NAME = "commits/spares"
_ROOM_FOR_LATER_COLUMNS = 64


def _is_copied(column: Column) -> bool:
    return len(column.shape) <= 1


def _width(column: Column) -> int:
    return column.row_bytes // 8 if _is_copied(column) else 1


def _digests(column: Column, cells: NDArray[Any]) -> NDArray[np.int64]:
    if _is_copied(column):
        return np.ascontiguousarray(cells).view("<i8").reshape(len(cells), _width(column))
    return np.array([zlib.crc32(cell.tobytes()) for cell in cells], "<i8").reshape(-1, 1)


def _seal(row: int, spare: NDArray[np.int64]) -> int:
    return zlib.crc32(spare[1:].tobytes(), row + 1)


def spare_column(columns: Iterable[Column]) -> Column:
    width = 1 + sum(map(_width, columns)) + _ROOM_FOR_LATER_COLUMNS
    return Column(NAME, "int64", (width,), ("spare",))


class Spares:
    """Makes and reads the spare rows of a store with these arrays, the spare one among them."""

    def __init__(self, arrays: Mapping[str, Column]) -> None:
        (self._width,) = arrays[NAME].shape
        self._places: dict[str, tuple[Column, slice, NDArray[np.int64]]] = {}
        start = 1
        for name, column in arrays.items():
            if name != NAME and (end := start + _width(column)) <= self._width:
                blank = _digests(column, column.blank(1))[0]
                self._places[name], start = (column, slice(start, end), blank), end

    def of(self, first: int, count: int, blocks: Mapping[str, NDArray[Any]]) -> NDArray[np.int64]:
        """For `count` rows from `first` on. A column that `blocks` lacks is blank."""
        spares = np.zeros((count, self._width), "<i8")
        for name, (column, place, blank) in self._places.items():
            if name in blocks:
                spares[:, place] = _digests(column, blocks[name]) ^ blank
        spares[:, 0] = [_seal(first + i, spare) for i, spare in enumerate(spares)]
        return spares

    @staticmethod
    def is_whole(row: int, spare: NDArray[np.int64]) -> bool:
        return bool(spare[0] == _seal(row, spare))

    def recover(self, name: str, spare: NDArray[np.int64], found: NDArray[Any]) -> Any:
        """The cell as it was written, from a whole spare row and what is `found` now; or None."""
        if name not in self._places:
            return None
        column, place, blank = self._places[name]
        if _is_copied(column) or not spare[place].any():
            cell = column.blank(1)
            if _is_copied(column):
                cell = (spare[place] ^ blank).view(cell.dtype).reshape(cell.shape)
            return cell[0]
        return found if spare[place] ^ blank == _digests(column, found[None])[0] else None

"""Reads all that can still be vouched for in a damaged store, and nothing else."""

import contextlib
import itertools
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcopt.errors import RunError
from hpcopt.store import spares
from hpcopt.store.columns import Column
from hpcopt.store.durable import Damaged, read_bytes, read_document
from hpcopt.store.packing import unpack
from hpcopt.store.snapshot import Commit, check_format, copy_node, read_markers, state_node


def _document(store: Path, name: str) -> Any:
    for node in (store / name, copy_node(store, name)):
        with contextlib.suppress(Damaged):
            return read_document(node)
    raise RunError(
        f"{store / name} is damaged and has no intact copy, and without it nobody can tell what"
        " the store's numbers mean. Restore that folder from a copy of the run."
    )


class Salvage:
    """`state` is the newest that is intact, or None. Without a `commit`, rows may be unseen."""

    def __init__(self, path: Path) -> None:
        with contextlib.suppress(Damaged):
            check_format(path)
        self.path = path
        self.record: dict[str, Any] = _document(path, "record")
        layout = _document(path, "layout")
        self.labels: dict[str, dict[str, list[Any]]] = layout["labels"]
        self._commits: list[Commit] = []
        with contextlib.suppress(Damaged):
            self._commits = read_markers(path)[0]
        self.commit = self._commits[0] if self._commits else None
        self._arrays = {
            name: Column(**spec)
            for name, spec in layout["columns"].items()
            if self.commit is None or name in self.commit.checksums
        }
        self.columns = {name: c for name, c in self._arrays.items() if name != spares.NAME}
        self.state: Any = max(self._states(), key=lambda pair: pair[0], default=(0, None))[1]

    def _states(self) -> Iterator[tuple[int, Any]]:
        for slot in (0, 1):
            with contextlib.suppress(Damaged):
                node = state_node(self.path, slot)
                outline, data = read_document(node), read_bytes(node / "c.0")
                known = [c.state_checksum for c in self._commits if c.state_slot == slot]
                vouched = [outline["crc32"]] if "crc32" in outline else known
                committed = self.commit is None or outline["sequence"] <= self.commit.sequence
                if committed and zlib.crc32(data) in vouched:
                    yield outline["sequence"], unpack(outline["tree"], np.frombuffer(data, "<f8"))

    def _cells(self, column: Column) -> Iterator[tuple[NDArray[Any], bool]]:
        """Row by row without end: what is there, and whether a commit's checksum vouches for it."""
        for index in itertools.count():
            vouched = 0
            for commit in self._commits:
                if index < len(sums := commit.checksums.get(column.name, [])):
                    with contextlib.suppress(Damaged):
                        rows = column.read_chunk(self.path, index, commit.rows, sums)
                        vouched = max(vouched, len(rows))
            for offset, cell in enumerate(column.read_unchecked(self.path, index)):
                yield cell, offset < vouched

    def rows(self) -> Iterator[dict[str, Any]]:
        """Each row's intact cells, by column."""
        keeper = spares.Spares(self._arrays) if spares.NAME in self._arrays else None
        readers = {name: self._cells(column) for name, column in self._arrays.items()}
        for row in range(self.commit.rows if self.commit else self._rows_at_most()):
            found = {name: next(reader) for name, reader in readers.items()}
            cells = {name: cell for name, (cell, vouched) in found.items() if vouched}
            if keeper and keeper.is_whole(row, spare := found[spares.NAME][0]):
                for name in found.keys() - cells.keys():
                    cells[name] = keeper.recover(name, spare, found[name][0])
            elif self.commit is None:
                continue  # it may never have been written
            yield {name: cells[name] for name in self.columns if cells.get(name) is not None}

    def _rows_at_most(self) -> int:
        if spares.NAME not in self._arrays:
            return 0
        chunks = (path.name.split(".")[1] for path in (self.path / spares.NAME).glob("c.*.0"))
        last = max((int(index) for index in chunks if index.isdigit()), default=-1)
        return (last + 1) * self._arrays[spares.NAME].chunk_rows

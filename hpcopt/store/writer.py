"""The one writer of a store. Data is synced first, and the commit marker last."""

import contextlib
import functools
import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from hpcopt._version import __version__
from hpcopt.store import durable, spares
from hpcopt.store.columns import Column, array_metadata
from hpcopt.store.fence import Fence, fenced, locked
from hpcopt.store.packing import pack
from hpcopt.store.snapshot import (
    Commit,
    Snapshot,
    commit_node,
    copy_node,
    state_node,
)

# For each dimension, its coordinates by name. The one named as the dimension is its index.
Labels = Mapping[str, Mapping[str, Sequence[Any]]]


@functools.cache
def _state_metadata() -> dict[str, Any]:
    return array_metadata([1], [1], "float64", ["position"])


def _write_state(fence: Fence, commit: Commit, state: Any) -> Commit:
    """Write into the slot that the last commit does not use."""
    outline, numbers = pack(state)
    data = np.append(numbers, np.nan).astype("<f8").tobytes()  # a chunk cannot be empty
    node, shape = state_node(fence.store, 1 - commit.state_slot), [len(numbers) + 1]
    checksum = zlib.crc32(data)
    content = {"sequence": commit.sequence, "tree": outline, "crc32": checksum}
    own = {
        "shape": shape,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": shape}},
        "attributes": durable.sealed(content),
    }
    fence.put_metadata(node, _state_metadata() | own)
    fence.put(node / "c.0", data)
    return replace(commit, state_slot=1 - commit.state_slot, state_checksum=checksum)


def _write_labels(fence: Fence, labels: Labels) -> None:
    for dimension, coordinates in labels.items():
        for name, values in coordinates.items():
            text = isinstance(values[0], str)
            files: dict[str, Any] = {}
            array = zarr.create_array(
                files,
                shape=(len(values),),
                chunks=(len(values),),
                dtype=str if text else np.array(values).dtype,
                dimension_names=[dimension],
                attributes={"units": "d"} if name.endswith(("_day", "_days")) else {},
            )
            array[:] = np.array(values, dtype=object if text else None)
            for key in sorted(files):  # the metadata last
                fence.put(fence.store / name / key, files[key].to_bytes())


def _write_twice(fence: Fence, name: str, content: Any) -> None:
    """For a document without which nothing else can be read."""
    for node in (copy_node(fence.store, name), fence.store / name):
        fence.put_document(node, content)


def _write_groups(fence: Fence) -> None:
    for group in ("commits", "optimizer"):
        fence.put_metadata(fence.store / group, durable.group_metadata({}))


def create_store(path: Path, record: dict[str, Any], state: Any) -> None:
    """Make a store with no rows. Give it its final name only after this has returned."""
    with fenced(path) as fence, fence.writing():
        root = {
            "format_version": record.get("format_version", 1),
            "written_by": f"hpcopt {__version__}",
        }
        fence.put_metadata(path, durable.group_metadata(root))
        _write_groups(fence)
        _write_twice(fence, "record", record)
        _write_twice(fence, "layout", {"columns": {}, "labels": {}})
        fence.put_document(commit_node(path, 0), asdict(_write_state(fence, Commit(), state)))
        durable.sync(path.parent)


@contextlib.contextmanager
def open_store(path: Path, take_over: bool = False) -> Iterator["Store"]:
    """Open for writing, and shut out every earlier writer.

    One that holds the store's lock is respected, unless the caller has the right to `take_over`.
    """
    Snapshot(path)  # a folder that is no store is left untouched
    with locked(path, take_over), fenced(path) as fence:
        yield Store(fence)


class Store(Snapshot):
    """A snapshot that moves on with its own commits. Get one from `open_store`."""

    def __init__(self, fence: Fence) -> None:
        self._fence = fence
        with fence.writing():
            super().__init__(fence.store)
            self.verify()
            self._metadata = {name: column.metadata() for name, column in self._arrays.items()}
            if self.rolled_back:  # overwrite the torn commit's marker before its rows
                self._mark(replace(self.commit, sequence=self.commit.sequence + 1))
            for name, column in self._arrays.items():
                column.clear_tail(fence, len(self), self.commit.checksums[name])
            if not self._shapes_are_current():
                self._publish_shapes()
            if self._arrays and spares.NAME not in self._arrays:  # it is from an earlier release
                self.refresh()

    def refresh(self) -> None:
        """Write again what no reader checks: groups, labels and copies. Add spares, if none."""
        with self._fence.writing():
            _write_groups(self._fence)
            _write_twice(self._fence, "record", self.record)
        if self._arrays:
            self.add_columns([], self.labels)

    @property
    def held(self) -> bool:
        """False once another writer has taken over."""
        return self._fence.held

    def add_columns(self, columns: Sequence[Column], labels: Labels) -> None:
        """Add arrays, blank for the rows so far."""
        fence, checksums = self._fence, dict(self.commit.checksums)
        with fence.writing():
            _write_labels(fence, labels)
            for column in columns:
                checksums[column.name] = column.append(fence, 0, [], column.blank(len(self)))
                self._declare(column)
            if spares.NAME not in self._arrays:
                self._declare(spares.spare_column(self.columns.values()))
                checksums[spares.NAME] = self._write_spares()
            self.labels |= {d: {n: list(v) for n, v in c.items()} for d, c in labels.items()}
            specs = {name: asdict(column) for name, column in self._arrays.items()}
            _write_twice(fence, "layout", {"columns": specs, "labels": self.labels})
            self._mark(replace(self.commit, sequence=self.commit.sequence + 1, checksums=checksums))

    def _declare(self, column: Column) -> None:
        self._arrays[column.name], self._metadata[column.name] = column, column.metadata()
        self._fence.put(self.path / column.name / durable.METADATA, self._shaped(column.name))

    def _write_spares(self) -> list[int]:
        """For the rows so far. Returns the checksums of their chunks."""
        column, keeper = self._arrays[spares.NAME], spares.Spares(self._arrays)
        sums: list[int] = []
        for first in range(0, len(self), column.chunk_rows):
            count, blocks = min(column.chunk_rows, len(self) - first), {}
            for name in self.commit.checksums:
                index, offset = divmod(first, self._arrays[name].chunk_rows)
                blocks[name] = self._chunk(name, index)[offset : offset + count]
            sums = column.append(self._fence, first, sums, keeper.of(first, count, blocks))
        return sums

    def append(self, rows: Sequence[Mapping[str, Any]]) -> None:
        """Commit rows together. A column that a row leaves out is blank."""
        blocks = {name: column.blank(len(rows)) for name, column in self.columns.items()}
        for name, block in blocks.items():
            for i, row in enumerate(rows):
                block[i] = row.get(name, block[i])
        blocks[spares.NAME] = spares.Spares(self._arrays).of(len(self), len(rows), blocks)
        old = self.commit.checksums
        with self._fence.writing():
            checksums = {
                name: column.append(self._fence, len(self), old[name], blocks[name])
                for name, column in self._arrays.items()
            }
            commit = replace(self.commit, rows=len(self) + len(rows), checksums=checksums)
            self._mark(replace(commit, sequence=commit.sequence + 1))
            self._publish_shapes()

    def save_state(self, state: Any) -> None:
        with self._fence.writing():
            commit = replace(self.commit, sequence=self.commit.sequence + 1)
            self._mark(_write_state(self._fence, commit, state))
        self.state = state

    def _mark(self, commit: Commit) -> None:
        self._fence.put_document(commit_node(self.path, commit.sequence), asdict(commit))
        self.commit = commit

    def _shaped(self, name: str) -> bytes:
        shape = [len(self), *self._arrays[name].shape]
        return json.dumps(self._metadata[name] | {"shape": shape}).encode()

    def _shapes(self) -> dict[Path, bytes]:
        return {self.path / name / durable.METADATA: self._shaped(name) for name in self._arrays}

    def _shapes_are_current(self) -> bool:
        with contextlib.suppress(durable.Damaged):
            return all(durable.read_bytes(path) == text for path, text in self._shapes().items())
        return False

    def _publish_shapes(self) -> None:
        """Show other Zarr readers the committed rows. Not synced, as the marker can restore it."""
        self._fence.put_together(self._shapes())

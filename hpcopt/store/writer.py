"""The one writer of a store. Data is synced first, and the commit marker last."""

import errno
import fcntl
import functools
import json
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from hpcopt._version import __version__
from hpcopt.errors import InputError, writing
from hpcopt.store import durable
from hpcopt.store.columns import Column, array_metadata
from hpcopt.store.packing import pack
from hpcopt.store.snapshot import FORMAT_VERSION, Commit, Snapshot, commit_node, state_node

# For each dimension, its coordinates by name. The one named as the dimension is its index.
Labels = Mapping[str, Mapping[str, Sequence[Any]]]


@functools.cache
def _state_metadata() -> dict[str, Any]:
    return array_metadata([1], [1], "float64", ["position"])


def _write_state(store: Path, commit: Commit, state: Any) -> Commit:
    """Write into the slot that the last commit does not use."""
    outline, numbers = pack(state)
    data = np.append(numbers, np.nan).astype("<f8").tobytes()  # a chunk cannot be empty
    node, shape = state_node(store, 1 - commit.state_slot), [len(numbers) + 1]
    own = {
        "shape": shape,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": shape}},
        "attributes": durable.sealed({"sequence": commit.sequence, "tree": outline}),
    }
    durable.write_metadata(node, _state_metadata() | own)
    durable.replace_synced(node / "c.0", data)
    return replace(commit, state_slot=1 - commit.state_slot, state_checksum=zlib.crc32(data))


def _write_labels(store: Path, labels: Labels) -> None:
    for dimension, coordinates in labels.items():
        for name, values in coordinates.items():
            text = isinstance(values[0], str)
            array = zarr.create_array(
                store / name,
                shape=(len(values),),
                chunks=(len(values),),
                dtype=str if text else np.array(values).dtype,
                dimension_names=[dimension],
                attributes={"units": "d"} if name.endswith(("_day", "_days")) else {},
                overwrite=True,
            )
            array[:] = np.array(values, dtype=object if text else None)
            durable.sync_tree(store / name)


def create_store(path: Path, record: dict[str, Any], state: Any) -> None:
    """Make a store with no rows. Give it its final name only after this has returned."""
    with writing(path):
        root = {"format_version": FORMAT_VERSION, "written_by": f"hpcopt {__version__}"}
        durable.write_metadata(path, durable.group_metadata(root))
        for group in ("commits", "optimizer"):
            durable.write_metadata(path / group, durable.group_metadata({}))
        durable.write_document(path / "record", record)
        durable.write_document(path / "layout", {"columns": {}, "labels": {}})
        durable.write_document(commit_node(path, 0), asdict(_write_state(path, Commit(), state)))


@contextmanager
def open_store(path: Path) -> Iterator["Store"]:
    """Open for writing, under a lock that the kernel drops when its holder dies."""
    Snapshot(path)  # a folder that is no store is left untouched
    with writing(path):
        lock = os.open(state_node(path, 1) / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path} is in use: another coordinator is running.") from None
        except OSError as error:  # without locks, a run's heartbeat keeps others out
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
        yield Store(path)
    finally:
        os.close(lock)


class Store(Snapshot):
    """A snapshot that moves on with its own commits. Get one from `open_store`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.verify()
        self._metadata = {name: column.metadata() for name, column in self.columns.items()}
        with writing(path):
            if self.rolled_back:  # overwrite the torn commit's marker before its rows
                self._mark(replace(self.commit, sequence=self.commit.sequence + 1))
            for name, column in self.columns.items():
                column.clear_tail(path, len(self), self.commit.checksums[name])
            if not self._shapes_are_current():
                self._publish_shapes()

    def add_columns(self, columns: Sequence[Column], labels: Labels) -> None:
        """Add arrays, blank for the rows so far."""
        with writing(self.path):
            _write_labels(self.path, labels)
            checksums = dict(self.commit.checksums)
            for column in columns:
                self.columns[column.name] = column
                self._metadata[column.name] = column.metadata()
                checksums[column.name] = column.append(self.path, 0, [], column.blank(len(self)))
                (self.path / column.name).mkdir(exist_ok=True)
            self.labels |= {d: {n: list(v) for n, v in c.items()} for d, c in labels.items()}
            specs = {name: asdict(column) for name, column in self.columns.items()}
            durable.write_document(self.path / "layout", {"columns": specs, "labels": self.labels})
            durable.sync(self.path)
            self._mark(replace(self.commit, sequence=self.commit.sequence + 1, checksums=checksums))
            self._publish_shapes()

    def append(self, rows: Sequence[Mapping[str, Any]]) -> None:
        """Commit rows together. A column that a row leaves out is blank."""
        checksums = {}
        with writing(self.path):
            for name, column in self.columns.items():
                block = column.blank(len(rows))
                for i, row in enumerate(rows):
                    block[i] = row.get(name, block[i])
                sums = self.commit.checksums[name]
                checksums[name] = column.append(self.path, len(self), sums, block)
            commit = replace(self.commit, rows=len(self) + len(rows), checksums=checksums)
            self._mark(replace(commit, sequence=commit.sequence + 1))
            self._publish_shapes()

    def save_state(self, state: Any) -> None:
        with writing(self.path):
            commit = replace(self.commit, sequence=self.commit.sequence + 1)
            self._mark(_write_state(self.path, commit, state))
        self.state = state

    def _mark(self, commit: Commit) -> None:
        durable.write_document(commit_node(self.path, commit.sequence), asdict(commit))
        self.commit = commit

    def _shaped(self, name: str) -> bytes:
        shape = [len(self), *self.columns[name].shape]
        return json.dumps(self._metadata[name] | {"shape": shape}).encode()

    def _shapes_are_current(self) -> bool:
        paths = {name: self.path / name / durable.METADATA for name in self.columns}
        return all(p.exists() and p.read_bytes() == self._shaped(n) for n, p in paths.items())

    def _publish_shapes(self) -> None:
        """Show other Zarr readers the committed rows. Not synced, as the marker can restore it."""
        paths = {name: self.path / name / durable.METADATA for name in self.columns}
        stages = [durable.staged(path, self._shaped(name)) for name, path in paths.items()]
        for stage, path in zip(stages, paths.values(), strict=True):
            stage.replace(path)

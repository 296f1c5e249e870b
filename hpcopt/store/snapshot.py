"""Reads a store as of its last whole commit, while a coordinator may be writing the next."""

import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcopt.errors import InputError
from hpcopt.store import spares
from hpcopt.store.columns import Column
from hpcopt.store.durable import METADATA, Damaged, read_attributes, read_bytes, read_document
from hpcopt.store.packing import unpack

# The second is the first with a plan after the controls in x. Only a run that has plans takes it.
FORMAT_VERSION = 2


@dataclass(frozen=True)
class Commit:
    """A commit marker. Two are kept and written in turn, so that a torn one leaves the other."""

    sequence: int = 0
    rows: int = 0
    checksums: dict[str, list[int]] = field(default_factory=dict)  # by column and chunk
    state_slot: int = 0
    state_checksum: int = 0


def commit_node(store: Path, sequence: int) -> Path:
    return store / "commits" / f"slot_{sequence % 2}"


def state_node(store: Path, slot: int) -> Path:
    return store / "optimizer" / f"slot_{slot}"


def copy_node(store: Path, name: str) -> Path:
    return store / "commits" / name


def check_format(store: Path) -> None:
    if not (store / METADATA).exists() and not (store / "commits").exists():
        raise InputError(f"{store} is not an hpcopt store.")
    attributes = read_attributes(store)
    version = attributes.get("format_version")
    if not isinstance(version, int):
        if (store / "commits").is_dir():
            raise Damaged(store / METADATA, "has lost its format_version")
        raise InputError(f"{store} is not an hpcopt store: it has no format_version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{store} has store format {version}, from {attributes.get('written_by')}. This hpcopt "
            f"reads formats up to {FORMAT_VERSION}: upgrade it to open this newer run."
        )


def read_markers(store: Path) -> tuple[list[Commit], Damaged | None]:
    """Those that are whole, newest first, and what is wrong with the other if one is not."""
    found, fault = [], None
    for slot in (0, 1):
        try:
            found.append(Commit(**read_document(commit_node(store, slot))))
        except Damaged as error:
            if slot and not found:
                raise
            is_new = slot and found[0].sequence == 0 and error.cause.endswith("is missing")
            fault = None if is_new else error
    return sorted(found, key=lambda commit: -commit.sequence), fault


class Snapshot:
    """`record` is fixed at creation; `state` is the last that was committed; rows only grow."""

    def __init__(self, path: Path) -> None:
        check_format(path)
        self.path = path
        self.record: dict[str, Any] = read_document(path / "record")
        commits, of_marker = read_markers(path)
        while True:
            loaded, of_commit = self._load_newest(commits)
            if of_commit is None or (now := read_markers(path))[0] == commits:
                break
            commits, of_marker = now  # the writer overtook this reader
        if of_commit and not loaded:
            raise of_commit
        #: Why the newest commit cannot be trusted, if this is, or may be, the one before it.
        self.fault = of_commit or of_marker

    @property
    def rolled_back(self) -> bool:
        return self.fault is not None

    def _load_newest(self, commits: list[Commit]) -> tuple[bool, Damaged | None]:
        """Whether any could be loaded, and the last fault on the way."""
        fault = None
        for commit in commits:
            try:
                self._load(commit)
            except Damaged as error:
                fault = error
            else:
                return True, fault
        return False, fault

    def _load(self, commit: Commit) -> None:
        """Take `commit` as the truth, after checking all that its own write could have torn."""
        self.commit = commit
        layout = read_document(self.path / "layout")
        self.labels: dict[str, dict[str, list[Any]]] = layout["labels"]
        self._arrays = {name: Column(**layout["columns"][name]) for name in commit.checksums}
        node = state_node(self.path, commit.state_slot)
        outline, data = read_document(node), read_bytes(node / "c.0")
        if zlib.crc32(data) != commit.state_checksum or outline["sequence"] > commit.sequence:
            raise Damaged(node / "c.0")
        self.state: Any = unpack(outline["tree"], np.frombuffer(data, "<f8"))
        for name, sums in commit.checksums.items():
            self._arrays[name].check_present(self.path, len(sums) - 1)
            if sums:
                self._chunk(name, len(sums) - 1)

    @property
    def columns(self) -> dict[str, Column]:
        return {name: column for name, column in self._arrays.items() if name != spares.NAME}

    def __len__(self) -> int:
        return self.commit.rows

    def _chunk(self, name: str, index: int) -> NDArray[Any]:
        sums = self.commit.checksums[name]
        return self._arrays[name].read_chunk(self.path, index, len(self), sums)

    def read(self, name: str, pick: Any = ...) -> NDArray[Any]:
        """A whole column, or `row[pick]` for each of its rows."""
        parts = [self._arrays[name].blank(0)[:, pick]]
        for index in range(len(self.commit.checksums[name])):
            parts.append(self._chunk(name, index)[:, pick])
        return np.concatenate(parts)

    def row(self, name: str, row: int) -> NDArray[Any]:
        index, offset = divmod(row, self._arrays[name].chunk_rows)
        return np.array(self._chunk(name, index)[offset])

    def verify(self) -> None:
        """Raise Damaged unless every committed byte is as it was written."""
        for name, sums in self.commit.checksums.items():
            for index in range(len(sums)):
                self._chunk(name, index)

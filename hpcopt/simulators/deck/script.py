"""A deck as pieces that a worker writes out without reading the original again."""

import os
import re
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

from hpcopt.arrays import Vector
from hpcopt.errors import InputError
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.deck.files import load
from hpcopt.simulators.deck.scan import Block, Source

# Longer stretches of a file are read from it when needed, and not carried to the workers.
_CARRIED_BYTES = 32 * 2**10
# Eclipse reads 132 columns, and no simulator has a way to escape these characters.
_PLAIN_PATH = re.compile(rb"[^'\"$\\\x00-\x1f]{1,126}")


class Excerpt(NamedTuple):
    """A stretch of a file."""

    path: Path
    start: int
    end: int
    checksum: int


class FileName(NamedTuple):
    """A file's name in quotes. For a `root`, the simulator adds the ending itself."""

    path: Path
    root: bool = False


class Control(NamedTuple):
    """A well's control in a step, times `factor`, after the text for a flowing or an idle well."""

    well: str
    step: int
    factor: float
    flowing: bytes
    idle: bytes


class Switch(NamedTuple):
    """WELOPEN for a well whose rate is zero in `step`, or was so in the step `before`."""

    well: str
    step: int
    before: int
    name: bytes


class MapsOnly(NamedTuple):
    """Text for a simulation that writes its grid."""

    text: bytes


Piece = bytes | Excerpt | FileName | Control | Switch | MapsOnly


class Script:
    """Gathers pieces. A file that is kept whole is included where it lies."""

    def __init__(self) -> None:
        self._pieces: list[Piece] = []
        self._run: tuple[Source, int, int] | None = None

    def keep(self, block: Block) -> None:
        if self._run and self._run[0] is block.source and self._run[2] == block.start:
            self._run = (block.source, self._run[1], block.end)
        else:
            self._flush()
            self._run = (block.source, block.start, block.end)

    def drop_if_cheap(self, block: Block) -> None:
        """Leave the block out, unless that would mean copying a large file."""
        if block.source.size > _CARRIED_BYTES and not any(
            other.keyword in ("RUNSPEC", "SCHEDULE") for other in block.source.blocks
        ):
            self.keep(block)

    def add(self, *pieces: Piece | str) -> None:
        self._flush()
        for piece in pieces:
            self._pieces.append(piece.encode("latin-1") if isinstance(piece, str) else piece)

    def finish(self) -> tuple[Piece, ...]:
        self._flush()
        return tuple(self._pieces)

    def _flush(self) -> None:
        if self._run is None:
            return
        (source, start, end), self._run = self._run, None
        if source.native and end - start == source.size:
            self.add("INCLUDE\n ", FileName(source.path), " /\n")
            return
        text = source.data[start:end]
        small = len(text) <= _CARRIED_BYTES
        self.add(text if small else Excerpt(source.path, start, end, zlib.crc32(text)))
        if not text.endswith(b"\n"):
            self.add("\n")


def _read(excerpt: Excerpt) -> bytes:
    try:
        text = load(excerpt.path)[0][excerpt.start : excerpt.end]
    except InputError as error:
        raise SimulationFailure(str(error)) from None
    if zlib.crc32(text) != excerpt.checksum:
        raise SimulationFailure(f"{excerpt.path} has changed since the study was read.")
    return text


def quoted_name(name: FileName, folder: Path) -> bytes:
    """The path as a deck in `folder` can hold it: through a link there, if not as it is."""
    path = name.path
    if not _PLAIN_PATH.fullmatch(os.fsencode(path)) or name.root:
        link = folder / f"LINK{zlib.crc32(os.fsencode(path)):08X}{path.suffix}"
        if not link.is_symlink():
            link.symlink_to(path)
        path = Path(link.stem if name.root else link.name)
    return b"'" + os.fsencode(path) + b"'"


def write(
    file: BinaryIO, pieces: Iterable[Piece], controls: Mapping[str, Vector], maps: bool = False
) -> None:
    for piece in pieces:
        if isinstance(piece, bytes):
            file.write(piece)
        elif isinstance(piece, Control):
            value = float(controls[piece.well][piece.step]) * piece.factor
            file.write((piece.flowing if value > 0 else piece.idle) + b" %.12g" % max(value, 0))
        elif isinstance(piece, Switch):
            now, before = controls[piece.well][[piece.step, piece.before]] > 0
            if not (now and before):
                file.write(
                    b"WELOPEN\n '%s' '%s' /\n/\n" % (piece.name, b"OPEN" if now else b"SHUT")
                )
        elif isinstance(piece, FileName):
            file.write(quoted_name(piece, Path(file.name).parent))
        elif isinstance(piece, Excerpt):
            file.write(_read(piece))
        elif maps:
            file.write(piece.text)

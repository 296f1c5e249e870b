"""A deck as pieces that a worker writes out without reading the original again."""

import datetime
import math
import os
import re
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

from hpcopt.arrays import Vector
from hpcopt.errors import InputError
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.deck.files import SMALL_BYTES, load
from hpcopt.simulators.deck.lexer import Block, Source
from hpcopt.simulators.deck.reader import Bundle
from hpcopt.simulators.deck.records import write_date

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


class Link(NamedTuple):
    """A file that an untouched include names by its path from the deck."""

    name: str
    path: Path


class Control(NamedTuple):
    """A well's control in a step, times `factor`, after the text for a flowing or an idle well."""

    well: str
    step: int
    factor: float
    flowing: bytes
    idle: bytes


class Equal(NamedTuple):
    """The condition that a well's controls have these values, each given after its step.

    None stands for the control in the first of the steps.
    """

    well: str
    values: tuple[tuple[int, float | None], ...]


class When(NamedTuple):
    condition: Equal
    then: "tuple[Piece, ...]" = ()
    otherwise: "tuple[Piece, ...]" = ()


class Keyword(NamedTuple):
    """A keyword with its records. It is left out if the controls leave it none."""

    name: str
    records: "tuple[Piece, ...]"


class MapsOnly(NamedTuple):
    """Text for a simulation that writes its grid."""

    text: bytes


class Cycle(NamedTuple):
    """What injectors are told in the two parts of a step, which the control `share` divides."""

    share: str
    step: int
    water_first: bool
    parts: "tuple[tuple[Piece, ...], tuple[Piece, ...]]"


class Cycles(NamedTuple):
    """The `span` between two report times, with a new one wherever a cycle changes its phase."""

    cycles: tuple[Cycle, ...]
    step: tuple[float, float]  # the days on which the control step begins and ends
    span: tuple[float, float]
    origin: datetime.datetime


Piece = bytes | Excerpt | FileName | Link | Control | When | Keyword | Cycles | MapsOnly

# The (well, step) that are idle whatever their controls.
Shut = Collection[tuple[str, int]]

# A change of phase this near a report time, in days, is made there.
_SHORTEST_PART = 0.01


def is_cheap_to_edit(source: Source) -> bool:
    """Whether the file is small, or has to be copied anyway."""
    sections = ("RUNSPEC", "SCHEDULE")
    return source.size <= SMALL_BYTES or any(block.keyword in sections for block in source.blocks)


class Script:
    """Gathers pieces. A file or a bundle that is kept whole is included where it lies."""

    def __init__(self, bundles: Mapping[Block, Bundle]) -> None:
        self._bundles = bundles
        self._pieces: list[Piece] = []
        self._kept: list[Block] = []

    def keep(self, block: Block) -> None:
        self._kept.append(block)

    def add(self, *pieces: Piece | str) -> None:
        self._flush()
        for piece in pieces:
            self._pieces.append(piece.encode("latin-1") if isinstance(piece, str) else piece)

    def finish(self) -> tuple[Piece, ...]:
        self._flush()
        return tuple(self._pieces)

    def _flush(self) -> None:
        kept, self._kept, first = self._kept, [], 0
        while first < len(kept):
            bundle = self._bundles.get(kept[first])
            if bundle and kept[first : first + len(bundle.blocks)] == bundle.blocks:
                self._pieces += [Link(*entry) for entry in bundle.names.items()]
                self._include(bundle.source)
                first += len(bundle.blocks)
                continue
            last = first
            while last + 1 < len(kept) and _adjoin(kept[last], kept[last + 1]):
                last += 1
            self._stretch(kept[first].source, kept[first].start, kept[last].end)
            first = last + 1

    def _include(self, source: Source) -> None:
        self._pieces += [b"INCLUDE\n ", FileName(source.path), b" /\n"]

    def _stretch(self, source: Source, start: int, end: int) -> None:
        closed = source.blocks[-1].keyword == "ENDINC" and end == source.blocks[-1].start
        if source.native and start == 0 and (end == source.size or (closed and end > SMALL_BYTES)):
            self._include(source)
            return
        text = source.data[start:end]
        small = len(text) <= SMALL_BYTES
        self._pieces.append(text if small else Excerpt(source.path, start, end, zlib.crc32(text)))
        if not text.endswith(b"\n"):
            self._pieces.append(b"\n")


def _adjoin(first: Block, second: Block) -> bool:
    return first.source is second.source and first.end == second.start


def depth_needed(pieces: Iterable[Piece]) -> int:
    """How many folders deep a deck must lie for its links to stay inside the simulation's."""
    return max((Path(p.name).parts.count("..") for p in pieces if isinstance(p, Link)), default=0)


def _read(excerpt: Excerpt) -> bytes:
    try:
        text = load(excerpt.path)[0][excerpt.start : excerpt.end]
    except InputError as error:
        raise SimulationFailure(str(error)) from None
    if zlib.crc32(text) != excerpt.checksum:
        raise SimulationFailure(f"{excerpt.path} has changed since the study was read.")
    return text


def _link(link: Link, folder: Path) -> None:
    place = folder / os.fsdecode(link.name.encode("latin-1"))
    place.parent.mkdir(parents=True, exist_ok=True)
    if not place.is_symlink():
        place.symlink_to(link.path)


def _quoted(name: FileName, folder: Path) -> bytes:
    """The path as a deck in `folder` can hold it: through a link there, if not as it is."""
    path = name.path
    if not _PLAIN_PATH.fullmatch(os.fsencode(path)) or name.root:
        link = folder / f"LINK{zlib.crc32(os.fsencode(path)):08X}{path.suffix}"
        if not link.is_symlink():
            link.symlink_to(path)
        path = Path(link.stem if name.root else link.name)
    return b"'" + os.fsencode(path) + b"'"


def _alternate(piece: Cycles, controls: Mapping[str, Vector]) -> Iterator[Piece]:
    (now, end), changes = piece.span, []
    for cycle in piece.cycles:
        share = float(controls[cycle.share][cycle.step])
        first = 1 - share if cycle.water_first else share
        change = piece.step[0] + first * (piece.step[1] - piece.step[0])
        yield from cycle.parts[change < now + _SHORTEST_PART]
        if now + _SHORTEST_PART <= change < end - _SHORTEST_PART:
            changes.append((change, cycle.parts[1]))
    for days, part in sorted(changes, key=lambda change: change[0]):
        if days >= now + _SHORTEST_PART:
            now, date = days, piece.origin + datetime.timedelta(days=days)
            yield f"DATES\n{write_date(date)} /\n/\n".encode()
        yield from part


def _holds(condition: Equal, controls: Mapping[str, Vector], shut: Shut) -> bool:
    well, values = condition
    row = controls[well]
    return all(
        math.isclose(max(row[step], 0.0), row[values[0][0]] if value is None else value)
        and (well, step) not in shut
        for step, value in values
    )


def _chosen(pieces: Iterable[Piece], controls: Mapping[str, Vector], shut: Shut) -> Iterator[Piece]:
    """The pieces, with all settled that depends on the controls."""
    for piece in pieces:
        if isinstance(piece, Control):
            value = float(controls[piece.well][piece.step]) * piece.factor
            flows = value > 0 and (piece.well, piece.step) not in shut
            yield (piece.flowing if flows else piece.idle) + b" %.12g" % max(value, 0)
        elif isinstance(piece, When):
            holds = _holds(piece.condition, controls, shut)
            yield from _chosen(piece.then if holds else piece.otherwise, controls, shut)
        elif isinstance(piece, Keyword):
            if records := list(_chosen(piece.records, controls, shut)):
                yield from (f"{piece.name}\n".encode(), *records, b"/\n")
        elif isinstance(piece, Cycles):
            yield from _chosen(_alternate(piece, controls), controls, shut)
        else:
            yield piece


def write(
    file: BinaryIO,
    pieces: Iterable[Piece],
    controls: Mapping[str, Vector],
    maps: bool = False,
    shut: Shut = (),
) -> None:
    for piece in _chosen(pieces, controls, shut):
        if isinstance(piece, bytes):
            file.write(piece)
        elif isinstance(piece, FileName):
            file.write(_quoted(piece, Path(file.name).parent))
        elif isinstance(piece, Link):
            _link(piece, Path(file.name).parent)
        elif isinstance(piece, Excerpt):
            file.write(_read(piece))
        elif isinstance(piece, MapsOnly) and maps:
            file.write(piece.text)

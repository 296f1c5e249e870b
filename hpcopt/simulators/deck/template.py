"""A deck as pieces that a worker writes out without reading the original again."""

import datetime
import zlib
from collections.abc import Iterable, Mapping
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from hpcopt.simulators.deck.files import SMALL_BYTES
from hpcopt.simulators.deck.lexer import Block, Source
from hpcopt.simulators.deck.lines import has_placeholders
from hpcopt.simulators.deck.reader import Bundle


class Use(Enum):
    """What a deck is written for. Some pieces are for one use alone."""

    MAPS = auto()
    HISTORY = auto()  # it ends with the history, in a restart file
    RESTART = auto()  # it starts from that file
    FINER = auto()  # it has report times enough to keep the forecast's time steps short


class Excerpt(NamedTuple):
    """A stretch of a file."""

    path: Path
    start: int
    end: int
    checksum: int
    has_parameters: bool = False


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


class AsDeck(NamedTuple):
    """The condition that a row has the deck's own controls, each given after its step.

    It never holds around a restart, whose file need not agree with the deck's earlier keywords.
    """

    well: str
    values: tuple[tuple[int, float], ...]


class Equal(NamedTuple):
    """The condition that a row has these controls, each given after its step."""

    well: str
    values: tuple[tuple[int, float], ...]


class Idle(NamedTuple):
    """The condition that a well is to be shut in a step, as with a rate of zero."""

    well: str
    step: int


class Moved(NamedTuple):
    """The condition that a well's head is no longer in this column."""

    well: str
    head: tuple[int, int]


Condition = AsDeck | Equal | Idle | Moved | Use


class Shifted(NamedTuple):
    """The I (axis 0) or J of a cell that lies so far from a well's head."""

    well: str
    axis: int
    offset: int


class RestartStep(NamedTuple):
    """The number of the report step at which the history ends."""


class When(NamedTuple):
    condition: Condition
    then: "tuple[Piece, ...]" = ()
    otherwise: "tuple[Piece, ...]" = ()


class Keyword(NamedTuple):
    """A keyword with its records. It is left out if the controls leave it none."""

    name: str
    records: "tuple[Piece, ...]"


class Cycle(NamedTuple):
    """What injectors are told in the two parts of a step, which the control `share` divides."""

    share: str
    step: int
    water_first: bool
    parts: "tuple[tuple[Piece, ...], tuple[Piece, ...]]"


class Opening(NamedTuple):
    """What keeps a well shut until it is drilled, and what then opens it."""

    well: str
    shut: "tuple[Piece, ...]"
    opened: "tuple[Piece, ...]"


class Span(NamedTuple):
    """The forecast between two report times, with a new one wherever something happens inside it.

    `clock` is what ends it if nothing does.
    """

    days: tuple[float, float]
    origin: datetime.datetime
    clock: bytes
    first: float  # the day on which the first control step begins
    step: tuple[float, float]  # the days on which its own begins and ends
    is_fixed: bool = False  # no simulation differs in it, so no verification does
    cycles: tuple[Cycle, ...] = ()
    openings: tuple[Opening, ...] = ()


Piece = bytes | Excerpt | FileName | Link | Control | Shifted | RestartStep | When | Keyword | Span
Pieces = tuple[Piece, ...]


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
        """All since the last call."""
        self._flush()
        pieces, self._pieces = self._pieces, []
        return tuple(pieces)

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
        small = len(text) <= SMALL_BYTES or source.text is not None
        if small:
            self._pieces.append(text)
        else:
            named = bool(source.placeholders) and has_placeholders(text)
            self._pieces.append(Excerpt(source.path, start, end, zlib.crc32(text), named))
        if not text.endswith(b"\n"):
            self._pieces.append(b"\n")


def _adjoin(first: Block, second: Block) -> bool:
    return first.source is second.source and first.end == second.start


def depends_on_the_plan(pieces: Iterable[Piece]) -> bool:
    """Whether they place a well that is moved, or hold a parameter."""

    def depends(piece: Piece) -> bool:
        if isinstance(piece, When):
            return isinstance(piece.condition, Moved) or any(
                map(depends, piece.then + piece.otherwise)
            )
        if isinstance(piece, Keyword):
            return any(map(depends, piece.records))
        if isinstance(piece, Excerpt):
            return piece.has_parameters
        return isinstance(piece, Shifted) or (isinstance(piece, bytes) and has_placeholders(piece))

    return any(map(depends, pieces))


def depth_needed(pieces: Iterable[Piece]) -> int:
    """How many folders deep a deck must lie for its links to stay inside the simulation's."""
    return max((Path(p.name).parts.count("..") for p in pieces if isinstance(p, Link)), default=0)

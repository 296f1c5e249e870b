"""A deck's pieces as text, for one case."""

import datetime
import hashlib
import math
import os
import re
import shutil
import zlib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from hpcopt.errors import InputError
from hpcopt.simulators.base import Case, SimulationFailure
from hpcopt.simulators.deck.files import load
from hpcopt.simulators.deck.lines import with_values, wrapped
from hpcopt.simulators.deck.records import write_date
from hpcopt.simulators.deck.template import (
    AsDeck,
    Condition,
    Control,
    Excerpt,
    FileName,
    Idle,
    Keyword,
    Link,
    Moved,
    Piece,
    RestartStep,
    Shifted,
    Span,
    Use,
    When,
)

# Eclipse reads 132 columns, and no simulator has a way to escape these characters.
_PLAIN_PATH = re.compile(rb"[^'\"$\\\x00-\x1f]{1,126}")
# What happens this near a report time, in days, happens there.
_SHORTEST_PART = 0.01
#: The folder beside a movable deck that holds the files which it names.
INCLUDED = "include"

Settled = bytes | Excerpt | FileName | Link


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


def _copied(name: FileName, folder: Path) -> bytes:
    """The path of a copy below `folder`, so that the deck can be moved."""
    stem = re.sub(r"[^A-Za-z0-9_-]", "_", name.path.stem)[:40]
    copy = Path(INCLUDED, f"{stem}_{zlib.crc32(os.fsencode(name.path)):08X}{name.path.suffix}")
    if not _PLAIN_PATH.fullmatch(os.fsencode(copy)):
        copy = copy.with_suffix("")
    if not (folder / copy).exists():
        (folder / INCLUDED).mkdir(exist_ok=True)
        shutil.copyfile(name.path, folder / copy)
    return b"'" + os.fsencode(copy.with_suffix("") if name.root else copy) + b"'"


@dataclass
class Writer:
    case: Case
    uses: Collection[Use] = ()
    #: The (well, step) that are idle whatever their controls.
    shut: Collection[tuple[str, int]] = ()
    restart_step: int = 0
    movable: bool = False
    _held: dict[int, bool] = field(default_factory=dict)

    def _is_idle(self, well: str, step: int) -> bool:
        return not self.case.controls[well][step] > 0 or (well, step) in self.shut

    def _holds(self, condition: Condition) -> bool:
        if isinstance(condition, Use):
            return condition in self.uses
        if isinstance(condition, Idle):
            return self._is_idle(*condition)
        if isinstance(condition, Moved):
            return tuple(self.case.positions[condition.well]) != condition.head
        if isinstance(condition, AsDeck) and {Use.HISTORY, Use.RESTART} & {*self.uses}:
            return False
        if id(condition) not in self._held:  # many pieces share one that spans every step
            well, values = condition
            self._held[id(condition)] = all(
                math.isclose(max(self.case.controls[well][step], 0.0), value)
                and (well, step) not in self.shut
                for step, value in values
            )
        return self._held[id(condition)]

    def _times(self, span: Span, events: Iterable[float]) -> list[float]:
        """The span's start, and each report time that it gains."""
        times, end = [span.days[0]], span.days[1]
        for days in sorted(events):
            if times[-1] + _SHORTEST_PART <= days < end - _SHORTEST_PART:
                times.append(days)
        longest = self.case.longest_time_step
        if Use.FINER not in self.uses or span.is_fixed or longest is None:
            return times
        return [
            first + part * (last - first) / parts
            for first, last in pairwise([*times, end])
            for parts in [max(math.ceil((last - first) / longest - 1e-6), 1)]
            for part in range(parts)
        ]

    def _inside(self, span: Span) -> Iterator[Piece]:
        changes = []
        for cycle in span.cycles:
            share = float(self.case.controls[cycle.share][cycle.step])
            first = 1 - share if cycle.water_first else share
            changes.append(span.step[0] + first * (span.step[1] - span.step[0]))
        ready = [span.first + self.case.drilling.get(o.well, math.inf) for o in span.openings]
        times, before = self._times(span, [*changes, *ready]), span.days[0] - _SHORTEST_PART
        for now, then in pairwise([*times, span.days[1]]):
            until = min(now + _SHORTEST_PART, then - _SHORTEST_PART)
            if now == times[0] or any(before <= days < until for days in (*changes, *ready)):
                for cycle, change in zip(span.cycles, changes, strict=True):
                    yield from cycle.parts[change < until]
                for opening, days in zip(span.openings, ready, strict=True):
                    if days >= before:
                        yield from opening.opened if days < until else opening.shut
            date, before = span.origin + datetime.timedelta(days=then), until
            yield span.clock if len(times) == 1 else f"DATES\n{write_date(date)} /\n/\n".encode()

    def settled(self, pieces: Iterable[Piece]) -> Iterator[Settled]:
        """The pieces, with all decided that depends on the case."""
        for piece in pieces:
            if isinstance(piece, Control):
                value = max(float(self.case.controls[piece.well][piece.step]) * piece.factor, 0)
                text = piece.idle if self._is_idle(piece.well, piece.step) else piece.flowing
                yield text + b" %.12g" % value
            elif isinstance(piece, Shifted):
                yield b" %d" % (self.case.positions[piece.well][piece.axis] + piece.offset)
            elif isinstance(piece, RestartStep):
                yield b" %d" % self.restart_step
            elif isinstance(piece, When):
                yield from self.settled(
                    piece.then if self._holds(piece.condition) else piece.otherwise
                )
            elif isinstance(piece, Keyword):
                texts = (text for text in self.settled(piece.records) if isinstance(text, bytes))
                if records := b"".join(texts):
                    yield f"{piece.name}\n".encode() + wrapped(records) + b"/\n"
            elif isinstance(piece, Span):
                yield from self.settled(self._inside(piece))
            else:
                yield piece

    def digest(self, pieces: Iterable[Piece]) -> str:
        """The same for decks that read the same."""
        return hashlib.sha256(repr(list(self.settled(pieces))).encode()).hexdigest()[:16]

    def write(self, path: Path, pieces: Iterable[Piece]) -> None:
        with path.open("wb") as file:
            for piece in self.settled(pieces):
                if isinstance(piece, FileName):
                    file.write((_copied if self.movable else _quoted)(piece, path.parent))
                elif isinstance(piece, Link):
                    _link(piece, path.parent)
                else:
                    text = _read(piece) if isinstance(piece, Excerpt) else piece
                    file.write(with_values(text, self.case.parameters))

"""Users' text files, decoded as people really save them."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcopt.errors import InputError, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:2000]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) // 4:
        return "utf-16-be"
    return "utf-8"


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, else Windows-1252; no byte-order mark, and lines end in \\n."""
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put a place in a file before the causes of an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(*(f"{place}: {cause}" for cause in error.problems)) from None


def missing_file(path: Path) -> str:
    """Says that `path` does not exist, and suggests a neighbour."""
    try:
        neighbours = [entry.name for entry in path.parent.iterdir()]
    except OSError:
        neighbours = []
    return f"no file {path}.{suggestion(path.name, neighbours)}"


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text, or an InputError that says why it cannot be had."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file.")
        if (size := path.stat().st_size) > max_bytes:
            raise InputError(
                f"{path} is {size / 2**20:,.0f} MiB; the limit is {max_bytes / 2**20:,.0f} MiB."
            )
        text = decode(path.read_bytes())
    except FileNotFoundError:
        raise InputError(missing_file(path)) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save a spreadsheet as CSV.")
    return text


def end_of(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - size))
            return file.read(size)
    except OSError:
        return b""


def tail(log: Path, lines: int = 20) -> str:
    """The last lines of a file, or nothing if it cannot be read."""
    return "\n".join(end_of(log, 8192).decode(errors="replace").strip().splitlines()[-lines:])

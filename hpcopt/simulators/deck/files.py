"""A deck's files as bytes.

Decks have no encoding: names must reach the simulator byte for byte, whichever file holds them. So
the text is handled as Latin-1, and only what is shown to the user is decoded.
"""

import codecs
import mmap
from pathlib import Path

from hpcopt.errors import InputError
from hpcopt.formats.text import decode, missing_file

MAX_FILE_BYTES = 4 * 2**30
# Text up to this size costs nothing to copy, or to carry to the workers.
SMALL_BYTES = 32 * 2**10
_MAPPED_FROM = 32 * 2**20
_HEAD = 4096

Data = bytes | mmap.mmap


def shown(raw: str) -> str:
    """A name from a deck, as its author saw it."""
    return raw if raw.isascii() else decode(raw.encode("latin-1"))


def load(path: Path) -> tuple[Data, bool]:
    """The contents in a form that a simulator reads, and whether the file has that form itself."""
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path} is not a regular file.")
        if size > MAX_FILE_BYTES:
            raise InputError(
                f"{path} is {size / 2**30:,.1f} GiB; the limit for one file of a deck is"
                f" {MAX_FILE_BYTES // 2**30} GiB. Split it into several includes."
            )
        with path.open("rb") as file:
            large = size > _MAPPED_FROM
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if large else file.read()
    except FileNotFoundError:
        raise InputError(missing_file(path)) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    head = data[:_HEAD]
    if b"\0" in head:
        if "\0" in decode(head):
            raise InputError(f"{path} is not a text file.")
        return decode(data[:]).encode(), False
    if b"\r" in head and b"\n" not in head:
        return data[:].removeprefix(codecs.BOM_UTF8).replace(b"\r", b"\n"), False
    if head.startswith(codecs.BOM_UTF8) or data[-1:] == b"\x1a":
        return data[:].replace(codecs.BOM_UTF8, b"").rstrip(b"\x1a"), False
    return data, True


def locate(folder: Path, raw: str) -> Path:
    """The file that a deck names, also where the name was written on Windows."""
    exact = folder / raw.encode("latin-1").decode(errors="surrogateescape")
    if _exists(exact):
        return exact
    path = folder
    for part in Path(shown(raw)).parts:
        if not _exists(path / part) and _exists(path) and path.is_dir():
            alike = [entry.name for entry in path.iterdir() if entry.name.lower() == part.lower()]
            part = alike[0] if len(alike) == 1 else part
        path /= part
    return path


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False

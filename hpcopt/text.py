"""Users' text files, decoded as people really save them."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError, suggestion

MAX_TOML_BYTES = 16 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TOML_SLIPS = (
    ("[\u2018\u2019\u201c\u201d\u201e]", 'It has curly quotes: use straight ones (").'),
    ("[\u00a0\u202f\u200b]", "It has a no-break or invisible space: type the line again."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point, and no thousands separators."),
    (r'"[^"]*\\', "Write paths with /, or between single quotes."),
    (r"=\s*(?!true|false)([A-Za-z]|[\d.]+\s*[A-Za-z%])", "Put text, or a unit, between quotes."),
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


def _toml_hint(text: str, error: Exception) -> str:
    """The line at fault, and its likely cause."""
    if (where := re.search(r"at line (\d+)", str(error))) is None:
        return ""
    line = text.split("\n")[int(where[1]) - 1]
    hints = (hint for pattern, hint in _TOML_SLIPS if re.search(pattern, line))
    return f"\n  {line[:200]}" + next((f"\n  {hint}" for hint in hints), "")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_BYTES)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}.{_toml_hint(text, error)}") from None

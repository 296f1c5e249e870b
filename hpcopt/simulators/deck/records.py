"""A keyword's records: items up to a slash, with quotes, repeat counts and defaults."""

import datetime
import math
import re
from collections.abc import Iterable

from hpcopt.errors import InputError
from hpcopt.simulators.deck.files import Data, shown

MAX_ITEMS = 100_000

# None is a defaulted item.
Record = tuple[str | None, ...]

_TOKEN = re.compile(
    r"""--.*|/|(?:(\d+)\*)?(?:'([^']*)'|"([^"]*)")|(?:(\d+)\*)?((?:[^\s,/-]|-(?!-))*)""", re.ASCII
)
_SKIP = re.compile(rb"[ \t]*SKIP(?:100)?\s.*?\n[ \t]*ENDSKIP\b[^\n]*", re.IGNORECASE | re.DOTALL)
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?")
#: A parameter's name, where its value is to stand.
PLACEHOLDER = re.compile(r"<([A-Za-z_][A-Za-z0-9_]*)>")
_MONTH_NAMES = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
_MONTHS = {name: month for month, name in enumerate(_MONTH_NAMES.split(), 1)}
_MONTHS |= {"MAI": 5, "JLY": 7, "OKT": 10, "DES": 12}


def line_end(data: Data, position: int) -> int:
    """Where the next line begins."""
    return data.find(b"\n", position) + 1 or len(data)


def read_record(data: Data, position: int) -> tuple[Record, int]:
    """The record that begins at `position`, and where the line after its slash begins."""
    items: list[str | None] = []
    while position < len(data):
        if skipped := _SKIP.match(data, position):
            position = skipped.end()
        end = line_end(data, position)
        for token in _TOKEN.finditer(data[position:end].decode("latin-1")):
            if token[0] == "/":
                return tuple(items), end
            if not token[0] or token[0].startswith("--"):
                continue
            count = int((token[1] or token[4] or "1")[:12])
            if len(items) + count > MAX_ITEMS:
                raise InputError(f"a record has more than {MAX_ITEMS:,} items, the limit.")
            items += [(token[2] or token[3] or token[5] or "").strip(" \t") or None] * count
        position = end
    raise InputError('the file ends before the "/" that closes it.')


def data_tokens(line: str) -> list[str]:
    """A line's items and the spaces between them, up to its comment or its record's end.

    A slash may be a UDQ's division, so it ends the data only if the line does not end in another.
    """
    found = re.findall(r"""--.*|(?:\d+\*)?'[^']*'|\s+|/|(?:[^\s/-]|-(?!-))+""", line, re.DOTALL)
    for place, token in enumerate(found):
        rest = "".join(found[place + 1 :]).partition("--")[0] if token == "/" else "/"
        if token.startswith("--") or not rest.rstrip().endswith("/"):
            return found[:place]
    return found


def write_items(items: Iterable[str | None]) -> str:
    """Items as a deck has them, each after a space."""

    def written(text: str | None) -> str:
        is_bare = text is None or _NUMBER.fullmatch(text) or PLACEHOLDER.fullmatch(text)
        return f" {text or '1*'}" if is_bare else f" '{text}'"

    return "".join(map(written, items))


def trimmed(record: Record) -> Record:
    """Without the defaults at its end."""
    while record and record[-1] is None:
        record = record[:-1]
    return record


def item(record: Record, index: int) -> str | None:
    return record[index] if index < len(record) else None


def word(record: Record, index: int, default: str = "") -> str:
    return (item(record, index) or default).upper()


def number(text: str | None) -> float | None:
    """None for a default, or for a word such as the name of a UDQ."""
    if text is None or not _NUMBER.fullmatch(text):
        return None
    value = float(text.lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def read_date(record: Record) -> datetime.datetime:
    try:
        month = _MONTHS.get(word(record, 1)) or int(word(record, 1))
        day = datetime.datetime(int(word(record, 2)), month, int(word(record, 0)))
        clock = [float(part) for part in word(record, 3, "0").split(":")]
        return day + datetime.timedelta(seconds=sum(t * 60 ** (2 - i) for i, t in enumerate(clock)))
    except (ValueError, OverflowError):
        found = shown(write_items(record[:4]).strip())
        raise InputError(f"{found} is not a date such as 1 'JAN' 2030.") from None


def write_date(date: datetime.datetime) -> str:
    """The items of DATES, to the nearest second."""
    date += datetime.timedelta(seconds=0.5)
    clock = f"{date:%H:%M:%S}".removeprefix("00:00:00") or None
    items = str(date.day), _MONTH_NAMES.split()[date.month - 1], str(date.year), clock
    return write_items(trimmed(items))

"""Lines of data that every simulator reads whole, with parameters' values in their places."""

import re
from collections.abc import Mapping

from hpcopt.simulators.deck.records import PLACEHOLDER, data_tokens, number

# Eclipse reads no further.
_COLUMNS = 132
_LONG_LINE = re.compile(rb"^[^\n]{%d,}" % (_COLUMNS + 1), re.MULTILINE)
_WITH_A_NAME = re.compile(rb"^[^\n<]*<[^\n]*", re.MULTILINE)

Values = Mapping[str, float | int | str]


def _broken(line: re.Match[bytes]) -> bytes:
    text, lines = line[0].decode("latin-1"), [""]
    tokens = data_tokens(text)
    for before, token in zip(["", *tokens], tokens, strict=False):
        if before.isspace() and len(lines[-1]) + len(token) + len(" /") > _COLUMNS:
            lines.append(" ")
        lines[-1] += token
    rest = text[len("".join(tokens)) :]
    return ("\n".join(each.rstrip() for each in lines) + " " * bool(rest) + rest).encode("latin-1")


def wrapped(text: bytes) -> bytes:
    """With long lines broken between their items."""
    return _LONG_LINE.sub(_broken, text)


def _filled(token: str, values: Values) -> str:
    """A word goes between quotes, so that it can be neither a keyword nor several items."""

    def value(name: re.Match[str]) -> str:
        found = values.get(name[1], name[0])
        return found.encode().decode("latin-1") if isinstance(found, str) else f"{found:.12g}"

    words = [value(n) for n in PLACEHOLDER.finditer(token) if n[1] in values]
    text = PLACEHOLDER.sub(value, token)
    if not words or "'" in token:
        return text
    if all(number(word) is not None for word in words):
        return text.replace("--", "+")  # a negative value after a minus sign is no comment
    count = re.match(r"(\d+\*)?", token)
    assert count is not None
    return f"{count[0]}'{text[count.end() :]}'"


def has_placeholders(text: bytes) -> bool:
    lines = (line.decode("latin-1") for line in _WITH_A_NAME.findall(text))
    return any(PLACEHOLDER.search("".join(data_tokens(line))) for line in lines)


def with_values(text: bytes, values: Values) -> bytes:
    def filled(line: re.Match[bytes]) -> bytes:
        tokens = data_tokens(old := line[0].decode("latin-1"))
        new = "".join(_filled(token, values) for token in tokens) + old[len("".join(tokens)) :]
        return wrapped(new.encode("latin-1")) if new != old else line[0]

    return _WITH_A_NAME.sub(filled, text) if values and b"<" in text else text

"""A file of numbers, one for each cell: a plain list, or one keyword of an Eclipse grid file."""

import math
import re
from pathlib import Path

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.errors import InputError
from hpcopt.formats.text import read_text

MAX_BYTES = 256 * 2**20

_ITEM = re.compile(r"(?:(\d{1,9})\*)?([-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?)", re.ASCII)
_KEYWORD = re.compile(r"(?!nan$|inf$)[a-z][a-z_]*", re.IGNORECASE)


def read_numbers(path: Path, count: int) -> Vector:
    """Exactly `count` numbers. `3*0.2` is three of them; `--` and `#` begin a comment."""
    repeats: list[int] = []
    numbers: list[float] = []
    commas = named = ended = False
    for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1):
        line = re.split(r"--|#", line, maxsplit=1)[0].replace("\N{MINUS SIGN}", "-")
        commas |= "," in line
        for word in re.findall(r'/|[^\s,;/"]+', line):
            item = _ITEM.fullmatch(word)
            if ended:
                raise InputError(f'{path}:{number}: "{word:.30}" follows the closing slash.')
            if word == "/":
                ended = True
            elif item and math.isfinite(value := float(item[2].lower().replace("d", "e"))):
                repeats.append(int(item[1] or 1))
                numbers.append(value)
            elif not numbers and not named and _KEYWORD.fullmatch(word):
                named = True
            else:
                raise InputError(f'{path}:{number}: "{word:.30}" is not a number.')
    if sum(repeats) != count:
        hint = " A comma separates numbers: write decimals with a point." * commas
        raise InputError(f"{path} has {sum(repeats):,} numbers, but {count:,} are needed.{hint}")
    return np.repeat(numbers, repeats)

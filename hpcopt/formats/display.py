"""Amounts as people read them."""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby


def _in_currency(value: float, digits: str, currency: str) -> str:
    """A sign stands close to its number, and a name such as NOK apart from it."""
    return f"{'-' if value < 0 else ''}{currency}{' ' * currency[-1].isalpha()}{digits}"


def money(value: float, currency: str = "$") -> str:
    """ "$8.3812 billion", with five digits."""
    if not math.isfinite(value):
        return "-"
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            digits = max(0, 4 - int(math.log10(abs(value) / size)))
            return _in_currency(value, f"{abs(value) / size:,.{digits}f} {word}", currency)
    return _in_currency(value, f"{abs(value):,.{0 if abs(value) >= 1000 else 2}f}", currency)


def rough_money(value: float, currency: str = "$") -> str:
    """ "$41 million", with two digits."""
    value = float(f"{value:.2g}")
    size, word = next(
        ((s, w) for s, w in ((1e9, " billion"), (1e6, " million")) if abs(value) >= s), (1, "")
    )
    return _in_currency(value, f"{abs(value) / size:,.10g}{word}", currency)


def span_of_time(days: float) -> str:
    """ "9 years", "6 months"."""
    for size, word in ((365.25, "year"), (30.44, "month")):
        if days >= 1.9 * size or abs(days / size - 1) < 0.05:
            number = round(days / size, int(word == "year" and days < 3600))
            return f"{number:,g} {word}{'' if number == 1 else 's'}"
    return f"{days:.3g} day{'' if days == 1 else 's'}"


def plain(value: float) -> str:
    """A number of no known unit, with six digits or thousands separators."""
    return f"{value:z,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:z,.6g}"


def duration(seconds: float) -> str:
    for size, unit in ((86400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.{int(seconds < 10 * size)}f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def change(value: float, base: float) -> str:
    """ "+4.2%", or nothing where there is no base to compare with."""
    return f"{(value - base) / abs(base):+z.1%}" if base else ""


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def step_ranges(steps: Sequence[int]) -> str:
    """ "steps 1-3, 7" for the positions 0, 1, 2 and 6."""
    grouped = groupby(enumerate(steps), key=lambda pair: pair[1] - pair[0])
    runs = ([step + 1 for _, step in run] for _, run in grouped)
    spans = (f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    return f"step{'s' * (len(steps) > 1)} {', '.join(spans)}"


def some(names: Iterable[str], most: int = 6) -> str:
    names = list(names)
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def printable(text: str) -> str:
    """Users' and simulators' text, without the codes that would steer a terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else "?" for c in text)

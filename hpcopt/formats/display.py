"""Amounts as people read them."""

import math


def dollars(value: float) -> str:
    """ "$8.3812 billion", with five digits."""
    if not math.isfinite(value):
        return "-"
    sign = "-" if value < 0 else ""
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            digits = max(0, 4 - int(math.log10(abs(value) / size)))
            return f"{sign}${abs(value) / size:,.{digits}f} {word}"
    return f"{sign}${abs(value):,.{0 if abs(value) >= 1000 else 2}f}"


def rough_dollars(value: float) -> str:
    """ "$41 million", with two digits."""
    value = float(f"{value:.2g}")
    size, word = next(
        ((s, w) for s, w in ((1e9, " billion"), (1e6, " million")) if abs(value) >= s), (1, "")
    )
    return f"{'-' * (value < 0)}${abs(value) / size:,.10g}{word}"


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
    return f"{number:,} {noun}{'s' * (number != 1)}"


def printable(text: str) -> str:
    """Users' and simulators' text, without the codes that would steer a terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else "?" for c in text)

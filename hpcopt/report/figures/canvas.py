"""What all figures share: their look, their layout and their files.

Panels are placed by margins in inches. A layout engine would draw every figure twice.
"""

import io
import logging
import math
import re
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
from markupsafe import Markup
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap, to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, ScalarFormatter

from hpcopt.arrays import Vector
from hpcopt.formats.display import printable
from hpcopt.runs.view import RunView
from hpcopt.study.definition import Definition, label

WIDTH = 7.4  # inches: the two columns of a journal's page
INK, MUTED, GREY, RED = "#1f2933", "#52606d", "#8d99a6", "#b5382e"
_FIRST = "#1d4f91"
_LATER = LinearSegmentedColormap.from_list("later", ["#12917e", "#8fb339", "#e39b2d", "#8e4585"])
_LEGEND_ROW = 0.19
_LONGEST_NAME = 22
_MOST_DAYS = 15 * 365  # a longer time axis is in years

_STYLE: dict[Any, Any] = {
    "font.size": 7.5,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "text.color": INK,
    "text.parse_math": False,  # a well may be named $x$
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "axes.labelcolor": MUTED,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#e4e7eb",
    "grid.linewidth": 0.6,
    **{f"{axis}tick.color": GREY for axis in "xy"},
    **{f"{axis}tick.labelcolor": MUTED for axis in "xy"},
    **{f"{axis}tick.labelsize": 7 for axis in "xy"},
    **{f"{axis}tick.major.size": 2.5 for axis in "xy"},
    **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 7,
    "savefig.dpi": 200,
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "hpcopt",
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
_drawing = threading.RLock()


@contextmanager
def drawing() -> Iterator[None]:
    """Figures are made and saved inside this, whatever the user's own matplotlib settings."""
    defaults = {key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"}
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    with _drawing, mpl.rc_context(defaults | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has more fonts
        yield


def colour(view: RunView, position: int) -> str:
    """A stage's colour, the same in every figure. The initial controls, at -1, are grey."""
    if position < 1:
        return _FIRST if position == 0 else GREY
    return to_hex(_LATER((position - 1) / max(len(view.stages) - 2, 1)))


def short(name: str) -> str:
    """A user's name, on one line and cut to fit beside an axis."""
    name = " ".join(printable(name).split())
    return name if len(name) <= _LONGEST_NAME else f"{name[:12]}\N{HORIZONTAL ELLIPSIS}{name[-9:]}"


def _magnitude(values: Iterable[float], least: float) -> tuple[float, str]:
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    sizes = ((1e9, "billion"), (1e6, "million"), (1e3, "thousand"))
    return next(((size, word) for size, word in sizes if largest >= size >= least), (1.0, ""))


def objective_axis(
    definition: Definition, name: str, values: Iterable[float], words: str = ""
) -> tuple[float, str]:
    """What to divide an objective's values by, and the label of their axis."""
    size, word = _magnitude(values, least=1e3)
    unit = f"{definition.prices.currency * definition.in_dollars(name)} {word}".strip()
    return size, f"{short(label(name))}{words}{f' ({unit})' * bool(unit)}"


class _Numbers(ScalarFormatter):
    """Whole values with thousands separators, and never an offset in a corner."""

    def __init__(self, size: float = 1.0) -> None:
        super().__init__(useOffset=False)
        self._size = size

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        ticks = np.array(values) / self._size
        slack = 1e-3 * (np.abs(np.diff(ticks)).min() if len(ticks) > 1 else 1e-3)
        digits = next((d for d in range(9) if np.allclose(ticks.round(d), ticks, 0, slack)), 9)
        return [f"{tick:z,.{digits}f}".replace("-", "\N{MINUS SIGN}") for tick in ticks]


def numbers(axis: Axis, most: int = 5, *, whole: bool = False) -> None:
    fewest = 3 if most > 4 and not whole else 2
    axis.set_major_locator(
        MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=fewest)
    )
    axis.set_major_formatter(_Numbers())


def label_amounts(axes: Axes, text: str, unit: str) -> None:
    """Label the y axis of a finished plot, in millions if its numbers would not fit."""
    size, word = _magnitude(axes.get_ylim(), least=1e6)
    axes.yaxis.set_major_formatter(_Numbers(size))
    unit = f"{word} {unit}".strip()
    axes.set_ylabel(f"{text} ({unit})" if text and unit else text or unit)


def key(text: str, shade: str, **style: Any) -> Line2D:
    """An entry of a legend."""
    return Line2D([], [], label=text, color=shade, **style)


class Sheet:
    """A figure that is filled from the top, under its legend. Lengths are in inches."""

    def __init__(self, height: float, legend: Sequence[Artist] = ()) -> None:
        longest = max((len(str(entry.get_label())) for entry in legend), default=0)
        columns = max(1, min(len(legend), int(WIDTH / (0.5 + 0.055 * longest))))
        rows = math.ceil(len(legend) / columns)
        self._top = rows * _LEGEND_ROW + 0.08 * bool(legend)
        self._height = height + self._top
        self.figure = Figure((WIDTH, self._height))
        if legend:
            self.figure.legend(
                handles=legend,
                loc="upper center",
                ncols=math.ceil(len(legend) / rows),
                borderaxespad=0.1,
                columnspacing=1.6,
            )

    def axes(self, left: float, top: float, width: float, height: float) -> Axes:
        bottom = 1 - (self._top + top + height) / self._height
        return self.figure.add_axes((left / WIDTH, bottom, width / WIDTH, height / self._height))


def panels(
    count: int, columns: int, legend: Sequence[Artist], height: float = 1.55
) -> tuple[Figure, list[Axes]]:
    """Plots in rows, each with room for a title and for its axes' labels."""
    left, right, above, below = 0.78, 0.14, 0.24, 0.46
    across, down = WIDTH / columns, above + height + below
    sheet = Sheet(math.ceil(count / columns) * down, legend)
    made = []
    for row, column in (divmod(i, columns) for i in range(count)):
        axes = sheet.axes(column * across + left, row * down + above, across - left - right, height)
        numbers(axes.xaxis, 8 if columns == 1 else 7 - columns)
        numbers(axes.yaxis, 5 if height < 2 else 8)
        made.append(axes)
    return sheet.figure, made


def _time_unit(definition: Definition) -> tuple[float, str]:
    return (365.0, "years") if definition.step_ends[-1] > _MOST_DAYS else (1.0, "days")


def times(definition: Definition, days: Vector) -> Vector:
    """On the time axis, which counts the calendar's years where there are dates."""
    calendar = definition.calendar
    return calendar.in_years(days) if calendar.has_dates else days / _time_unit(definition)[0]


def step_edges(definition: Definition) -> Vector:
    return times(definition, definition.calendar.edges)


class _Dates(Locator):
    """The beginnings of years, or of months on a short axis."""

    def __init__(self, most: int) -> None:
        self._most = most

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = 12 * np.array(self.axis.get_view_interval())
        months = (1, 2, 3, 6, *(12 * size * 10**power for power in range(4) for size in (1, 2, 5)))
        apart = next((each for each in months if (high - low) / each <= self._most), months[-1])
        return (np.arange(np.ceil(low / apart - 1e-6) * apart, high + 1e-6, apart) / 12).tolist()


def _date_label(axes: Axes, year: float, _: int | None) -> str:
    year, month = divmod(round(12 * year), 12)
    ticks = axes.xaxis.get_majorticklocs()
    return str(year) if len(ticks) > 1 and ticks[1] - ticks[0] > 0.99 else f"{year}-{month + 1:02}"


def time_axis(axes: Axes, definition: Definition, *, monitoring: bool = True) -> None:
    """With the steps for monitoring shaded, or else left out."""
    edges = step_edges(definition)
    shut = edges[-1 - definition.monitored]
    if monitoring and definition.monitored:
        axes.axvspan(shut, edges[-1], color=GREY, alpha=0.12, lw=0)
        style = {"ha": "right", "va": "bottom", "size": 6.5, "color": MUTED}
        axes.text(0.99, 0.3, "monitoring", style, transform=axes.transAxes)
    axes.set_xlim(edges[0], edges[-1] if monitoring else shut)
    axes.set_xlabel(
        "Date" if definition.calendar.has_dates else f"Time ({_time_unit(definition)[1]})"
    )
    if definition.calendar.has_dates:
        axes.xaxis.set_major_locator(_Dates(max(int(axes.get_position().width * WIDTH / 0.55), 2)))
        axes.xaxis.set_major_formatter(FuncFormatter(partial(_date_label, axes)))


def stairs(axes: Axes, edges: Vector, values: Vector, **style: Any) -> None:
    """A value for each step, with gaps at NaN."""
    axes.plot(np.repeat(edges, 2)[1:-1], np.repeat(values, 2), **style)


def stair_band(axes: Axes, edges: Vector, low: Vector, high: Vector, shade: str) -> None:
    days = np.repeat(edges, 2)[1:-1]
    axes.fill_between(days, np.repeat(low, 2), np.repeat(high, 2), color=shade, alpha=0.18, lw=0)


def save(figure: Figure, kind: str) -> bytes:
    """The figure as "svg" or "pdf", with no date in it."""
    blank = {"svg": ("Date", "Creator", "Format", "Type"), "pdf": ("CreationDate",)}[kind]
    file = io.BytesIO()
    figure.savefig(file, format=kind, metadata=dict.fromkeys(blank))
    return file.getvalue()


def inline(svg: bytes) -> Markup:
    """An SVG file as part of a page. matplotlib has escaped its text."""
    text = svg.decode()
    text = re.sub(r'<g id="[^"]*"', "<g", text[text.index("<svg") :])  # ids repeat in each figure
    return Markup(re.sub(r' xmlns(:xlink)?="[^"]*"', "", text, count=2))

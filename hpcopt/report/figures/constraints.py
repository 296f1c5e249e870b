"""Each limited quantity against its limit (Nguyen et al. 2023, Figs. 5 and 8)."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from hpcopt.arrays import Vector
from hpcopt.report import spread
from hpcopt.report.figures import canvas
from hpcopt.report.figures.heat_maps import HeatMap, heat_maps
from hpcopt.report.limits import describe_quantity, judged, judged_on, readings
from hpcopt.report.optima import Result
from hpcopt.runs.view import RunView
from hpcopt.simulators import quantities
from hpcopt.study.definition import Definition, Limit

# A keyword that is limited for more wells or groups than this gets a heat map instead.
_MOST_PANELS = 4
_MARKERS = {"max": "^", "min": "v"}


def _crowded(definition: Definition) -> set[str]:
    owners = defaultdict(set)
    for limit in definition.limits:
        keyword, owner = quantities.split_name(limit.quantity)
        owners[keyword].add(owner)
    return {keyword for keyword, names in owners.items() if len(names) > _MOST_PANELS}


def _in_steps(definition: Definition, limit: Limit, values: Sequence[float] | Vector) -> Vector:
    full = np.full(len(definition.step_days), np.nan)
    full[list(limit.steps)] = values
    return full


def _panel(axes: Axes, view: RunView, optimum: Result, limits: list[Limit]) -> None:
    definition, name = view.definition, limits[0].quantity
    edges, shade = canvas.step_edges(definition), canvas.colour(view, optimum.position)
    factor, unit = definition.shown_unit(name)
    if spread.is_ensemble(definition) and (found := spread.series(definition, optimum.point, name)):
        low, middle, high = factor * spread.band(*found)
        canvas.stair_band(axes, edges, low, high, shade)
        canvas.stairs(axes, edges, middle, color=shade, lw=0.8, ls=":")
    for limit in limits:
        for point, ink, width in ((view.initial, canvas.GREY, 0.9), (optimum.point, shade, 1.5)):
            if point and (values := judged(definition, point, limit, name)) is not None:
                canvas.stairs(axes, edges, factor * values, color=ink, lw=width)
        if (peaks := judged(definition, optimum.point, limit, limit.extreme)) is not None:
            middles, peaks = (edges[:-1] + edges[1:]) / 2, factor * peaks
            axes.plot(middles, peaks, _MARKERS[limit.side], color=shade, mfc="white", ms=3, mew=0.6)
        bound = factor * _in_steps(definition, limit, limit.values)
        canvas.stairs(axes, edges, bound, color=canvas.RED, lw=1.0, ls="--")
    keyword, owner = quantities.split_name(name)
    short = f"{keyword}:{canvas.short(owner)}" if owner else keyword
    short, keyword = (name, "Ratio") if quantities.PER in name else (short, keyword)
    axes.set_title(describe_quantity(short, definition.prices))
    canvas.label_amounts(axes, keyword, unit)
    canvas.time_axis(axes, definition)


def _legend(view: RunView, optimum: Result, limits: list[Limit]) -> list[Artist]:
    shade, label = canvas.colour(view, optimum.position), "Optimum"
    entries: list[Artist] = []
    if spread.is_ensemble(view.definition):
        ways = {judged_on(limit) for limit in limits}
        label += f", {ways.pop() if len(ways) == 1 else 'as each limit is judged'}"
        entries += [canvas.key("P50", shade, lw=0.8, ls=":")]
        entries += [Patch(label="P10 to P90", color=shade, alpha=0.18, lw=0)]
    rates = next(iter(optimum.point.rates.values()))
    for side, name in (("max", "Peak inside the step"), ("min", "Lowest inside the step")):
        if any(limit.side == side and limit.extreme in rates for limit in limits):
            style = {"marker": _MARKERS[side], "mfc": "white", "ms": 3.5, "mew": 0.6, "ls": ""}
            entries.append(canvas.key(name, shade, **style))
    return [
        canvas.key(view.initial_label, canvas.GREY, lw=0.9),
        canvas.key(label, shade),
        *entries,
        canvas.key("Limit", canvas.RED, lw=1.0, ls="--"),
    ]


def constraints(view: RunView, optimum: Result) -> Figure | None:
    """A panel for each quantity, but for those that `room_left` shows."""
    crowded = _crowded(view.definition)
    limits = [
        x for x in view.definition.limits if quantities.split_name(x.quantity)[0] not in crowded
    ]
    if not (names := list(dict.fromkeys(limit.quantity for limit in limits))):
        return None
    figure, made = canvas.panels(len(names), min(len(names), 2), _legend(view, optimum, limits))
    for axes, name in zip(made, names, strict=True):
        _panel(axes, view, optimum, [limit for limit in limits if limit.quantity == name])
    return figure


def room_left(view: RunView, optimum: Result) -> Figure | None:
    """Limits on many wells, as the room that each has left in each step."""
    definition, crowded = view.definition, _crowded(view.definition)
    rooms: dict[str, dict[str, Vector]] = defaultdict(dict)
    for reading in readings(definition, optimum.point) if crowded else ():
        keyword, owner = quantities.split_name(reading.limit.quantity)
        if keyword in crowded:
            room = _in_steps(definition, reading.limit, 100 * reading.room)
            rooms[keyword][owner] = np.fmin(room, rooms[keyword].get(owner, room))
    heats = []
    for keyword, owners in rooms.items():
        values = np.array(list(owners.values()))
        most = float(np.clip(np.nanmax(values), 5, 100))
        scale = TwoSlopeNorm(0, min(np.nanmin(values), -most / 4), most)
        title = f"{describe_quantity(keyword, definition.prices)}: room left to the limit"
        heats.append(
            HeatMap(title, "% (below 0: broken)", list(owners), values, colormaps["RdBu"], scale)
        )
    return heat_maps(heats, definition) if heats else None

"""The reservoir from above at the end of each schedule (Nguyen et al. 2023, Fig. 9)."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hpcopt.arrays import Matrix
from hpcopt.report.figures import canvas
from hpcopt.report.optima import Result
from hpcopt.simulators.base import TopView
from hpcopt.study.definition import Definition

_WELLS: dict[str, dict[str, Any]] = {
    "Injector": {"marker": "v", "mfc": "white", "ms": 4.2},
    "Producer": {"marker": "o", "mfc": canvas.INK, "mec": "white", "ms": 3.8},
    "Not optimized": {"marker": "s", "mfc": canvas.GREY, "ms": 2.6},
}
_MOST_NAMED = 40
_FAINT = 0.01  # of the highest value
_MARGIN = 0.07  # of the longer side
_LEFT, _RIGHT, _ABOVE, _BELOW, _BARS = 0.86, 0.08, 0.24, 0.46, 0.62  # inches


def _roles(definition: Definition, top: TopView) -> dict[str, str]:
    injects = {
        w.plan.subject: any("injection" in kind for kind in w.types)
        for w in definition.wells
        if w.plan.is_well
    }
    roles = {True: "Injector", False: "Producer", None: "Not optimized"}
    return {name: roles[injects.get(name)] for name in top.wells}


def _map(
    axes: Axes, top: TopView, values: Matrix, colours: ScalarMappable, roles: dict[str, str]
) -> None:
    shown = np.ma.masked_invalid(values)
    axes.grid(False)
    axes.pcolormesh(top.x, top.y, shown, cmap=colours.cmap, rasterized=True).set_clim(
        colours.get_clim()
    )
    shrink = 1.0 if len(roles) <= _MOST_NAMED else 0.6
    for role, style in _WELLS.items():
        places = np.reshape([top.wells[n] for n in roles if roles[n] == role], (-1, 2))
        axes.plot(
            *places.T,
            ls="",
            color=canvas.INK,
            mew=0.6 * shrink,
            **style | {"ms": style["ms"] * shrink},
        )
    axes.set(xlabel=f"x ({top.length_unit})", ylabel=f"y ({top.length_unit})")
    axes.spines[:].set_visible(True)
    canvas.numbers(axes.xaxis, 4 if axes.bbox.width > 2 * axes.figure.dpi else 2)
    canvas.numbers(axes.yaxis, 4)


def _name_wells(axes: Axes, top: TopView) -> None:
    box = {"boxstyle": "square,pad=0.08", "fc": "white", "alpha": 0.7, "lw": 0}
    style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": 5, "bbox": box}
    names = defaultdict(list)  # a water and a gas injector may share a place
    for name, place in top.wells.items() if len(top.wells) <= _MOST_NAMED else ():
        names[place].append(canvas.short(name))
    for place, together in names.items():
        axes.annotate(", ".join(together), place, (0, 3.5), **style)


def _window(top: TopView, stack: Matrix) -> Matrix:
    """The ranges of x and y with a well or anything to see. An aquifer may be most of a grid."""
    corners = np.stack([top.x, top.y], axis=-1)
    rows, columns = np.nonzero((abs(stack) >= _FAINT * np.nanmax(stack)).any(axis=0))
    seen = [corners[rows + down, columns + across] for down in (0, 1) for across in (0, 1)]
    points = np.vstack([*seen, np.reshape(list(top.wells.values()), (-1, 2))])
    margin = _MARGIN * np.ptp(points, axis=0).max()
    ends = np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])
    return ends.clip(corners.min(axis=(0, 1)), corners.max(axis=(0, 1))).T


def _panel_size(window: Matrix) -> tuple[float, float]:
    """True to scale, unless that would leave a sliver."""
    shape = float(np.clip(np.ptp(window[1]) / np.ptp(window[0]), 0.2, 2.0))
    width = min(canvas.WIDTH / 2 - _LEFT - _RIGHT, 2.7 / shape)
    return width, width * shape


def top_views(definition: Definition, maps: Sequence[tuple[Result, TopView]]) -> Figure:
    """A row for each schedule: its map, and beside it the change from the first one's."""
    first, base = maps[0]
    stack = np.array([top.values for _, top in maps])
    window = _window(base, stack)
    roles, (width, height) = _roles(definition, base), _panel_size(window)
    legend = [
        canvas.key(role, canvas.INK, ls="", mew=0.6, **style)
        for role, style in _WELLS.items()
        if role in roles.values()
    ]
    down = _ABOVE + height + _BELOW
    sheet = canvas.Sheet(len(maps) * down + _BARS, legend)
    reach = max(float(np.nanmax(np.abs(stack - stack[0]))), 1e-3)
    amounts = ScalarMappable(Normalize(0, max(float(np.nanmax(stack)), 1e-3)), "YlGnBu")
    changes = ScalarMappable(Normalize(-reach, reach), "BrBG")
    for row, (result, top) in enumerate(maps):
        left = sheet.axes(_LEFT, row * down + _ABOVE, width, height)
        right = sheet.axes(canvas.WIDTH / 2 + _LEFT, row * down + _ABOVE, width, height)
        _map(left, top, top.values, amounts, roles)
        left.set_title(result.label)
        if row:
            _map(right, top, top.values - base.values, changes, roles)
            right.set_title(f"Change from {first.label if first.stage else 'the initial controls'}")
        else:
            _map(right, top, 0 * top.values, changes, roles)
            _name_wells(right, top)
            right.set_title("Wells")
        for axes in (left, right):
            axes.set(xlim=window[0], ylim=window[1])
    bars = [(amounts, base.label), (changes, "Change")][: len(maps)]
    for column, (colours, label) in enumerate(bars):
        strip = sheet.axes(column * canvas.WIDTH / 2 + _LEFT, len(maps) * down + 0.08, width, 0.1)
        sheet.figure.colorbar(colours, strip, orientation="horizontal", label=f"{label} (fraction)")
        canvas.numbers(strip.xaxis)
    return sheet.figure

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
_LEFT, _RIGHT, _ABOVE, _BELOW, _BARS = 0.86, 0.08, 0.24, 0.46, 0.62  # inches


def _roles(definition: Definition, top: TopView) -> dict[str, str]:
    injects = {w.name: any("injection" in kind for kind in w.types) for w in definition.wells}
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


def _panel_size(top: TopView) -> tuple[float, float]:
    """True to scale, unless that would leave a sliver."""
    shape = float(np.clip(np.ptp(top.y) / np.ptp(top.x), 0.2, 2.0))
    width = min(canvas.WIDTH / 2 - _LEFT - _RIGHT, 2.7 / shape)
    return width, width * shape


def top_views(definition: Definition, maps: Sequence[tuple[Result, TopView]]) -> Figure:
    """A row for each schedule: its map, and beside it the change from the first one's."""
    first, base = maps[0]
    roles, (width, height) = _roles(definition, base), _panel_size(base)
    legend = [
        canvas.key(role, canvas.INK, ls="", mew=0.6, **style)
        for role, style in _WELLS.items()
        if role in roles.values()
    ]
    down = _ABOVE + height + _BELOW
    sheet = canvas.Sheet(len(maps) * down + _BARS, legend)
    stack = np.array([top.values for _, top in maps])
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
    bars = [(amounts, base.label), (changes, "Change")][: len(maps)]
    for column, (colours, label) in enumerate(bars):
        strip = sheet.axes(column * canvas.WIDTH / 2 + _LEFT, len(maps) * down + 0.08, width, 0.1)
        sheet.figure.colorbar(colours, strip, orientation="horizontal", label=f"{label} (fraction)")
        canvas.numbers(strip.xaxis)
    return sheet.figure

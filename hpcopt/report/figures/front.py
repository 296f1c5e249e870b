"""The Pareto front (Nguyen et al. 2023, Fig. 10)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcopt.arrays import Matrix
from hpcopt.report.figures import canvas
from hpcopt.report.optima import Result, compared
from hpcopt.runs.view import RunView
from hpcopt.study.definition import label

_MARKS: dict[str, dict[str, Any]] = {
    "On the front": {"marker": "o", "ms": 6},
    "Dominated": {"marker": "o", "ms": 6, "mfc": "white"},
    "Breaks a limit": {"marker": "x", "ms": 6, "mew": 1.4},
    "Initial controls": {"marker": "s", "ms": 5},
    "Initial controls (break a limit)": {"marker": "s", "ms": 5, "mfc": "white"},
}
# Points nearer than this, as shares of the axes, have one label.
_NEAR = (0.07, 0.055)


def _kind(result: Result) -> str:
    if result.stage is None:
        return "Initial controls" + ("" if result.point.feasible else " (break a limit)")
    if not result.point.feasible:
        return "Breaks a limit"
    return "Dominated" if result.stage.dominated else "On the front"


def _words(group: list[Result]) -> str:
    gammas = sorted({r.stage.gamma for r in group if r.stage and r.stage.gamma})
    parts = [r.label for r in group if r.position == 0]
    parts += [f"point {r.stage.point}" for r in group if r.stage and r.stage.point and r.position]
    if gammas:
        listed = [f"{gamma:g}" for gamma in gammas]
        span = ", ".join(listed) if len(listed) < 3 else f"{listed[0]} to {listed[-1]}"
        parts.append(f"\N{GREEK SMALL LETTER GAMMA} = {span}")
    return "; ".join(parts)


def _label_points(axes: Axes, results: list[Result], places: Matrix) -> None:
    shares = (places - places.min(axis=0)) / np.maximum(np.ptp(places, axis=0), 1e-12)
    groups: dict[int, list[Result]] = {}
    for i, result in enumerate(results):
        if result.stage is not None:
            near = (j for j in groups if (abs(shares[i] - shares[j]) < _NEAR).all())
            groups.setdefault(next(near, i), []).append(result)
    for i, group in groups.items():
        axes.annotate(_words(group), places[i], (5, 5), textcoords="offset points", size=7)


def _panel(axes: Axes, view: RunView, results: list[Result], names: tuple[str, str]) -> None:
    places = np.array([[result.point.objectives[name] for name in names] for result in results])
    for i, (axis, name) in enumerate(zip((axes.xaxis, axes.yaxis), names, strict=True)):
        size, title = canvas.objective_axis(view.definition, name, places[:, i])
        places[:, i] /= size
        axis.set_label_text(title)
    line = places[[_kind(result) == "On the front" for result in results]]
    axes.plot(*line[np.argsort(line[:, 0])].T, color=canvas.GREY, lw=0.9)
    for result, place in zip(results, places, strict=True):
        shade, layer = canvas.colour(view, result.position), 1000 - result.position
        axes.plot(*place, color=shade, zorder=layer, **_MARKS[_kind(result)])  # the first on top
    _label_points(axes, results, places)
    axes.margins(0.06, 0.12)
    left, right = axes.get_xlim()
    axes.set_xlim(left, right + 0.12 * (len(view.definition.order) - 1) * (right - left))
    axes.grid(axis="x")


def _dwarfs(results: list[Result], names: Sequence[str]) -> bool:
    """Whether the initial controls lie so far off that a front of several points would shrink."""
    places = np.array([[result.point.objectives[name] for name in names] for result in results])
    if results[0].stage is not None or len(np.unique(places[1:], axis=0)) < 3:
        return False
    return bool((np.ptp(places[1:], axis=0) < np.ptp(places, axis=0) / 3).any())


def front(view: RunView) -> Figure | None:
    """Each later objective against the first."""
    results, (first, *later) = compared(view), view.definition.order
    if not later or not results:
        return None
    start = results.pop(0) if _dwarfs(results, view.definition.order) else None
    kinds = {_kind(result) for result in results}
    legend = [canvas.key(k, canvas.MUTED, ls="", **_MARKS[k]) for k in _MARKS if k in kinds]
    if start is not None:
        values = (
            f"{label(n)} {view.definition.show(n, start.point.objectives[n])}"
            for n in (first, *later)
        )
        legend.append(canvas.key(f"{start.label}, off the scale: {', '.join(values)}", "none"))
    figure, made = canvas.panels(len(later), len(later), legend, height=2.5)
    for axes, name in zip(made, later, strict=True):
        _panel(axes, view, results, (first, name))
    return figure

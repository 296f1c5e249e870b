"""Objectives and the worst violation as the search goes on (Nguyen et al. 2023, Figs. 3 and 6)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcopt.arrays import Indices, Vector
from hpcopt.optimize.problem import StageResult, Trace
from hpcopt.report.figures.canvas import MUTED, RED, colour, key, numbers, objective_axis, panels
from hpcopt.runs.view import RunView, stage_label
from hpcopt.study.definition import Definition, label

Against = Literal["Iterations", "Simulations"]
Coloured = Sequence[tuple[StageResult, str]]

_MOST_MARKERS = 60


def traced_objectives(view: RunView) -> list[int]:
    """The objectives of which some stage has a trace, in their order."""
    return list(dict.fromkeys(s.objective for s in view.stages if len(s.trace.iteration)))


def _has_floor(stage: StageResult, objective: int) -> bool:
    """That of a front's far end is out of the way."""
    is_far_end = stage.point is not None and stage.floors[objective] < stage.trace.objectives[
        :, objective
    ].min() - abs(stage.trace.objectives[0, objective])
    return bool(np.isfinite(stage.floors[objective]) and not is_far_end)


def _rows(trace: Trace, against: Against) -> tuple[Indices, Indices]:
    """The last row at each count, and those counts."""
    counts = trace.iteration if against == "Iterations" else trace.simulations
    rows = np.flatnonzero(np.diff(counts, append=counts[-1] + 1))
    return rows, counts[rows]


def _iterates(axes: Axes, counts: Indices, values: Vector, shade: str) -> None:
    marker = "o" if len(counts) <= _MOST_MARKERS else ""
    axes.plot(counts, values, color=shade, lw=0.7, alpha=0.65, marker=marker, ms=2.4, mew=0)


def _objective(
    definition: Definition, objective: int, stages: Coloured, axes: Axes, against: Against
) -> None:
    values = (value for stage, _ in stages for value in stage.trace.objectives[:, objective])
    size, title = objective_axis(definition, definition.objectives[objective], values)
    for stage, shade in stages:
        rows, counts = _rows(stage.trace, against)
        _iterates(axes, counts, stage.trace.objectives[rows, objective] / size, shade)
        if stage.objective == objective:
            best = stage.trace.best[rows] / size
            axes.plot(counts, best, color=shade, drawstyle="steps-post", marker="o", markevery=[-1])
        elif _has_floor(stage, objective):
            axes.axhline(stage.floors[objective] / size, color=shade, lw=0.9, ls="--")
    axes.set_ylabel(title)


def _violation(tolerance: float, stages: Coloured, axes: Axes, against: Against) -> None:
    for stage, shade in stages:
        rows, counts = _rows(stage.trace, against)
        _iterates(axes, counts, 100 * stage.trace.violation[rows], shade)
    axes.axhline(100 * tolerance, color=RED, lw=0.8, ls=":")
    top = 100 * max(2 * tolerance, 1e-3, *(stage.trace.violation.max() for stage, _ in stages))
    axes.set_ylim(-0.04 * top, 1.06 * top)
    axes.set_ylabel("Worst violation (%)")


def _legend(
    definition: Definition, stages: Coloured, floored: list[int], limited: bool
) -> list[Artist]:
    ink = stages[0][1] if len(stages) == 1 else MUTED
    entries: list[Artist] = [
        key(stage_label(s, definition), shade) for s, shade in stages if len(stages) > 1
    ]
    if any(np.isfinite(stage.trace.best).any() for stage, _ in stages):
        entries.append(key("Best feasible", ink))
    entries.append(key("Iterate", ink, lw=0.7, alpha=0.65, marker="o", ms=2.4, mew=0))
    if floored := [i for i in floored if any(_has_floor(stage, i) for stage, _ in stages)]:
        names = " and ".join(label(definition.objectives[i]) for i in floored)
        entries.append(key(f"Lower bound on {names}", ink, lw=0.9, ls="--"))
    return [*entries, key("Tolerance", RED, lw=0.8, ls=":")] if limited else entries


def convergence(view: RunView, objective: int, against: Sequence[Against]) -> Figure:
    """All stages of one objective: it, the earlier ones with their bounds, and the violation."""
    stages = [
        (stage, colour(view, position))
        for position, stage in enumerate(view.stages)
        if stage.objective == objective and len(stage.trace.iteration)
    ]
    floored = np.flatnonzero(np.isfinite(stages[-1][0].floors)).tolist()
    plots: list[Callable[[Axes, Against], None]] = [
        partial(_objective, view.definition, each, stages) for each in (objective, *floored)
    ]
    if limited := bool(view.definition.limits or floored):
        plots.append(partial(_violation, view.settings.constraint_tolerance, stages))
    cells = [(plot, counted) for plot in plots for counted in against]
    columns = len(against) if len(against) > 1 else len(plots) if len(plots) < 4 else 2
    figure, made = panels(
        len(cells), columns, _legend(view.definition, stages, floored, limited), height=1.3
    )
    for axes, (plot, counted) in zip(made, cells, strict=True):
        plot(axes, counted)
        last = max(1, *(_rows(stage.trace, counted)[1][-1] for stage, _ in stages))
        axes.set_xlim(-0.02 * last, 1.03 * last)
        axes.set_xlabel(counted)
        numbers(axes.xaxis, 7 - columns, whole=True)
    return figure

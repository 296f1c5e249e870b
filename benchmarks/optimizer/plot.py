"""Best feasible NPV against simulations and against rounds."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from benchmarks.optimizer.curves import Curve

_COLOURS = {"hpcopt": "#0072b2", "Everest's optimizer": "#e69f00", "Group control": "#777777"}


def _draw(axes: Axes, method: str, runs: Sequence[Curve], cost: str, unit: float) -> None:
    """A line for each seed. Group control takes one round, and is drawn as a level."""
    for run in runs:
        if len(run.best) == 1:
            axes.axhline(run.best[0] / unit, color=_COLOURS[method], linestyle="--", label=method)
            continue
        spent = run.simulations if cost == "Simulations" else 1 + np.arange(len(run.best))
        best = np.array(run.best) / unit
        axes.step(spent, best, where="post", color=_COLOURS[method], linewidth=1.1, label=method)


def save(columns: Mapping[str, Mapping[str, Sequence[Curve]]], path: Path) -> None:
    """`columns` holds, for each study, each method's seeds."""
    figure = Figure(figsize=(2.9 * len(columns), 5.2), layout="constrained")
    grid = figure.subplots(2, len(columns), squeeze=False, sharey="col")
    for pair, (title, methods) in zip(grid.T, columns.items(), strict=True):
        top = np.nanmax([run.best[-1] for runs in methods.values() for run in runs])
        unit, words = (1e9, "billion") if top > 1e9 else (1e6, "million")
        pair[0].set_title(title, fontsize=10)
        for axes, cost in zip(pair, ("Simulations", "Rounds"), strict=True):
            for method, runs in methods.items():
                _draw(axes, method, runs, cost, unit)
            axes.set(xlabel=cost, ylabel=f"Best feasible NPV, ${words}", xlim=(0, None))
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
            axes.spines[["top", "right"]].set_visible(False)
    lines = {line.get_label(): line for axes in grid[0] for line in axes.get_lines()}
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)

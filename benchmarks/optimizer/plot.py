"""Best feasible NPV against simulations and against rounds."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks.optimizer.curves import Curve

_COLOURS = {"causal": "#0072b2", "stosag": "#e69f00", "ropt": "#777777"}
_TICKS = {"Simulations": (10, 30, 125, 400, 1250), "Rounds": (1, 3, 10, 30, 100, 300)}

# One column of the figure: each method's seeds, and the reference NPV if there is one.
Column = tuple[Mapping[str, Sequence[Curve]], float | None]


def _draw(axes: Axes, method: str, runs: Sequence[Curve], cost: str) -> None:
    """The median over the seeds, in a band from the worst to the best."""
    if cost == "Simulations":
        spent = np.unique(np.concatenate([run.simulations for run in runs]))
        values = np.array([[run.after(n) for n in spent] for run in runs]) / 1e9
    else:
        spent = 1 + np.arange(max(len(run.best) for run in runs))
        values = np.array([[run.after(rounds=n) for n in spent] for run in runs]) / 1e9
    low, middle, high = np.ma.masked_invalid([values.min(0), np.median(values, 0), values.max(0)])
    colour = _COLOURS[method]
    axes.step(spent, middle, where="post", color=colour, label=method)
    axes.fill_between(spent, low, high, step="post", color=colour, alpha=0.2, linewidth=0)


def save(columns: Mapping[str, Column], path: Path) -> None:
    figure = Figure(figsize=(2.7 * len(columns), 5.4), layout="constrained")
    grid = figure.subplots(2, len(columns), squeeze=False, sharey="col")
    for pair, (title, (methods, reference)) in zip(grid.T, columns.items(), strict=True):
        pair[0].set_title(title, fontsize=10)
        for axes, (cost, ticks) in zip(pair, _TICKS.items(), strict=True):
            for method, runs in methods.items():
                if runs:
                    _draw(axes, method, runs, cost)
            if reference:
                axes.axhline(reference / 1e9, color="k", linestyle=":", label="reference")
            axes.set(xscale="log", xlabel=cost, xlim=(ticks[0], 1.1 * ticks[-1]))
            axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.spines[["top", "right"]].set_visible(False)
    figure.supylabel("Best feasible NPV, $1e9", fontsize=10)
    lines = {line.get_label(): line for axes in grid[0] for line in axes.get_lines()}
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=80)

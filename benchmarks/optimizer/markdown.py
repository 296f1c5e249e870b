"""Results as Markdown tables."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from benchmarks.optimizer.runs import SEEDS


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"{title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def number(value: float, form: str = ",.0f") -> str:
    return format(value, form) if np.isfinite(value) else "never"


def spread(values: Sequence[float], worst: Callable = max, form: str = ",.0f") -> str:
    """The median over the seeds, and the worst seed in brackets; a star counts fewer seeds."""
    if not len(values):
        return "not run"
    fewer = f" \\*{len(values)}" if len(values) < len(SEEDS) else ""
    return f"{number(float(np.median(values)), form)} ({number(worst(values), form)}){fewer}"


def count(flags: Sequence[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}"

"""Tables of the runs, and their data profiles (Moré and Wild 2009)."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.population.curves import Results
from benchmarks.population.problems import BUDGET

_SHOWN = {
    "hpcopt": ("hpcopt", "#0072b2"),
    "hpcopt-wide": ("hpcopt, 32 workers", "#56b4e9"),
    "release": ("Release 23a135b", "#009e73"),
    "group": ("Group control", "#777777"),
    "stosag": ("stosag", "#cc79a7"),
    "everest": ("Everest's optimizer", "#e69f00"),
}
_LEVELS = (0.9, 0.96)
_ROUNDS = 20


def best_known(results: Results, problem: str) -> float:
    """The best feasible value that any run has seen, verified or not."""
    return max(curve.highest for (name, _), curve in results.items() if name == problem)


def _share(results: Results, problem: str, method: str, **within: float) -> float:
    """Of the best known. With nothing feasible it is 0."""
    return max(results[problem, method].after(**within), 0.0) / best_known(results, problem)


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def table(results: Results, problems: Sequence[str]) -> str:
    """Each answer in % of the best known. A star marks one that is verified."""
    problems = [name for name in problems if any(name == known for known, _ in results)]
    methods = list(dict.fromkeys(method for name, method in results if name in problems))

    def cell(name: str, method: str) -> str:
        if (curve := results.get((name, method))) is None:
            return ""
        star = "*" if curve.verified else ""
        return (
            "none" if curve.answer is None else f"{100 * _share(results, name, method):.1f}{star}"
        )

    rows = [
        [name, f"{best_known(results, name) / 1e6:,.1f}", *(cell(name, m) for m in methods)]
        for name in problems
    ]
    shares = [[_share(results, p, m) for p in problems if (p, m) in results] for m in methods]
    for label, statistic in (("Mean", np.mean), ("Worst", np.min)):
        rows.append([label, "", *(f"{100 * statistic(each):.1f}" for each in shares)])
    return _markdown(["Problem", "Best known, $1e6", *methods], rows)


def save_profiles(results: Results, problems: Sequence[str], path: Path) -> None:
    """The share of the problems on which each method has reached a level, against its cost."""
    figure = Figure(figsize=(9, 6), layout="constrained")
    costs = {"simulations": np.arange(BUDGET + 1), "rounds": np.arange(_ROUNDS + 1)}
    for row, level in zip(figure.subplots(2, 2, sharey=True), _LEVELS, strict=True):
        for axes, (cost, spent) in zip(row, costs.items(), strict=True):
            for method, (label, colour) in _SHOWN.items():
                is_off_scale = method == "hpcopt-wide" and cost == "simulations"
                if is_off_scale or any((name, method) not in results for name in problems):
                    continue
                shares = [
                    [_share(results, p, method, **{cost: n}) for p in problems] for n in spent
                ]
                solved = 100 * (np.array(shares) >= level).mean(axis=1)
                axes.step(spent, solved, where="post", color=colour, label=label)
            axes.set(xlabel=cost.capitalize(), xlim=(0, spent[-1]), ylim=(-2, 102))
            axes.set_xticks(spent[::5])
            axes.spines[["top", "right"]].set_visible(False)
        row[0].set_ylabel(f"Fields at {level:.0%} of the best known, %")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=90)

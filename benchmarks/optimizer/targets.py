"""The tables for the proxy fields."""

from collections.abc import Iterator

import numpy as np

from benchmarks.optimizer.curves import Curve, each
from benchmarks.optimizer.fields import FIELDS, STARTS
from benchmarks.optimizer.fronts import dominated, front, hypervolume
from benchmarks.optimizer.markdown import count, spread, table
from benchmarks.optimizer.reference import reference
from benchmarks.optimizer.runs import SEEDS, WIDE, npv_run, ropt_scale, sweep_run, wide_run

_SWEPT = ("paper", "held-out")
_SWEEP_SEEDS = SEEDS[:3]


def _cases() -> Iterator[tuple[str, str, str]]:
    for field in FIELDS:
        for start in STARTS:
            yield field, start, f"{_label(field)}, {start}"


def _label(field: str) -> str:
    return f"**{field}**" if FIELDS[field].held_out else field


def _seeds(method: str, field: str, start: str) -> list[Curve]:
    return each(SEEDS, npv_run, method, field, start)


def against_baselines() -> str:
    rows = []
    for field, start, label in _cases():
        causal, best = _seeds("causal", field, start), reference(field)
        finals = [[run.after() for run in _seeds(m, field, start)] for m in ("stosag", "ropt")]
        level = max(np.median(final) for final in finals if final)
        npvs = [[run.after(125) for run in causal], *finals]
        shares = [spread(100 * np.array(npv) / best, min, ".1f") for npv in npvs]
        needs = spread([run.cost(level)[0] for run in causal])
        rows.append([label, *shares, ropt_scale(field), needs])
    header = ["Field, start", "`causal` at 125", "`stosag` at 1,250", "ropt at 1,250"]
    header += ["ropt's scale", "Simulations to match the better"]
    return table("Best feasible NPV, in % of the reference:", header, rows)


def convergence() -> str:
    rows = []
    for field, start, label in _cases():
        runs, best = _seeds("causal", field, start), reference(field)
        simulations, rounds = np.transpose([run.cost_of_gain(best, 0.95) for run in runs])
        rows.append(
            [
                label,
                spread([run.cost()[0] for run in runs]),
                spread(simulations),
                spread(rounds),
                spread([run.cost_of_gain(best, 0.99)[0] for run in runs]),
                spread([100 * run.gain(best) for run in runs], min, ".1f"),
                spread([run.simulations[-1] for run in runs]),
                count([run.converged for run in runs]),
            ]
        )
    header = ["Field, start", "Feasible", "95%", "95%, rounds", "99%", "Final gain, %", "Ends at"]
    title = "Simulations that `causal` takes to each share of the gain:"
    return table(title, [*header, "By itself"], rows)


def rounds() -> str:
    rows = []
    for field, start, label in _cases():
        narrow, wide = _seeds("causal", field, start), each(SEEDS, wide_run, field, start)
        ratios = [(len(run.best) - 1) / run.iterations for run in narrow]
        costs = [
            spread([run.cost_of_gain(reference(field), 0.95)[1] for run in runs])
            for runs in (narrow, wide)
        ]
        rows.append([label, spread(ratios, max, ".2f"), *costs])
    header = ["Field, start", "Rounds an iteration", "To 95%", f"To 95%, {WIDE} at a time"]
    return table("Rounds that `causal` takes:", header, rows)


def _sweep_figures(field: str, seed: int) -> list[list[float]]:
    sweeps = [sweep_run(method, field, seed) for method in ("causal", "stosag")]
    fronts = [front(stages) for stages in sweeps]
    corner = np.array([0.7 * reference(field), 0.9 * np.vstack(fronts)[:, 1].min()])
    return [
        [
            sum(stage.simulations[-1] for stage in stages[1:] if stage.simulations),
            len(stages) - len(points),
            dominated(points),
            hypervolume(points, corner) / hypervolume(fronts[1], corner),
        ]
        for stages, points in zip(sweeps, fronts, strict=True)
    ]


def sweeps() -> str:
    rows = []
    for field in _SWEPT:
        figures = np.transpose(each(_SWEEP_SEEDS, _sweep_figures, field), (1, 2, 0))
        for method, (*counts, volume) in zip(("causal", "stosag"), figures, strict=True):
            rows.append(
                [_label(field), f"`{method}`", *map(spread, counts), spread(volume, min, ".2f")]
            )
    header = ["Field", "Method", "Simulations after NPV", "Infeasible points", "Dominated points"]
    return table("Seven gammas:", [*header, "Hypervolume over `stosag`'s"], rows)

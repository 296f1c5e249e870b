"""What more workers buy."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.optimizer.reference import reference
from benchmarks.population.curves import Curve
from benchmarks.population.methods import Setting, curve_of, hpcopt, optimize
from benchmarks.population.problems import write_problem
from hpcopt.runs.view import RunView

_SLOTS = 32
_WIDTHS, _FIELD, _LEVEL = (1, 4, 16, 64, 256), "uneven", 0.98
# A method has so many turns of all the workers, and at least so many simulations.
_OWN_BUDGET, _PEERS_BUDGET = (8, 100), (20, 1500)
_SLEEP = """

def slowly(case):
    import random, time

    draw = random.Random(b"".join(row.tobytes() for row in case.controls.values()))
    time.sleep(draw.uniform(1, 3) * (10 if draw.random() < 0.05 else 1))
    return this_field(case)
"""


def brugge(decks: Path, folder: Path) -> str:
    return str(optimize("brugge-coarse", Setting(decks, 2), folder, simulations=160, slots=_SLOTS))


def stragglers(decks: Path, folder: Path) -> str:
    """Simulations of 1 to 3 s, one in twenty of them ten times slower, with the default budget."""
    study = write_problem(_FIELD, decks, folder)
    with (folder / "model.py").open("a") as file:
        file.write(_SLEEP)
    text = study.read_text().replace(":this_field", ":slowly")
    study.write_text(f'{text}perturbations = "auto"\n')
    hpcopt("run", study, "--workers", _SLOTS, "--no-report")
    store = RunView(folder / "run").store
    ended, seconds = store.read("ended"), store.read("duration")
    began = ended - seconds
    order = np.argsort(began)
    # While no slot at all is busy, the optimizer is at work.
    pauses = np.maximum(began[order][1:] - np.maximum.accumulate(ended[order])[:-1], 0.0).sum()
    whole = ended.max() - began.min()
    return (
        f"{seconds.sum() / _SLOTS / (whole - pauses):.0%} of the slots' time is used, and"
        f" {seconds.sum() / _SLOTS / whole:.0%} with the pauses in which none is;"
        f" {len(seconds)} simulations in {whole:.0f} s, NPV {curve_of(folder / 'run').answer:.4g}"
    )


def _turns(curve: Curve, workers: int, level: float) -> float:
    """Until it has the level. A round of more simulations than workers takes several turns."""
    turns = np.cumsum(-(-np.diff([0, *curve.simulations]) // workers))
    reached = np.array([value is not None and value >= level for value in curve.best])
    return float(turns[reached.argmax()]) if reached.any() else np.nan


def rounds(decks: Path, folder: Path) -> str:
    from benchmarks.population.everest import run_everest

    best, found = reference(_FIELD), dict[str, list[Curve]]()
    for slots in _WIDTHS:
        ours, theirs = (max(turns * slots, least) for turns, least in (_OWN_BUDGET, _PEERS_BUDGET))
        for label, method, budget in (("hpcopt", "causal", ours), ("stosag", "stosag", theirs)):
            own, keys = folder / f"{method}-{slots}", f'method = "{method}"\n'
            curve = optimize(
                _FIELD, Setting(decks, 1), own, simulations=budget, keys=keys, slots=slots
            )
            found.setdefault(label, []).append(curve)
        study = write_problem(_FIELD, decks, folder / f"everest-{slots}")
        found.setdefault("Everest's optimizer", []).append(run_everest(study, theirs, 1, slots))
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    (speed, reach), lines = figure.subplots(1, 2), []
    for (label, curves), colour in zip(
        found.items(), ("#0072b2", "#cc79a7", "#e69f00"), strict=True
    ):
        turns = [_turns(c, slots, _LEVEL * best) for c, slots in zip(curves, _WIDTHS, strict=True)]
        shares = [100 * curve.highest / best for curve in curves]
        never = " (never)" * bool(np.isnan(turns).all())
        speed.plot(_WIDTHS, turns, "o-", color=colour, label=label + never)
        reach.plot(_WIDTHS, shares, "o-", color=colour)
        lines.append(f"{label}: rounds {turns}, and in the end {np.round(shares, 1).tolist()}%")
    for axes, label in (
        (speed, f"Rounds to {_LEVEL:.0%}"),
        (reach, "In the end, % of the best known"),
    ):
        axes.set(xscale="log", xlabel="Workers", ylabel=label)
        axes.set_xticks(_WIDTHS, list(map(str, _WIDTHS)))
        axes.spines[["top", "right"]].set_visible(False)
    speed.set_ylim(bottom=0)
    speed.legend(frameon=False)
    figure.savefig(folder / "rounds.png", dpi=90)
    return "\n".join([str(folder / "rounds.png"), *lines])

"""Takes each heuristic of `causal` out in turn, and prints what that changes in the best NPV.

A heuristic is taken out by giving its constants neutral values, or by replacing its function. Runs
are kept in benchmarks/out/, so an interrupted benchmark goes on where it stopped.
"""

import argparse
import contextlib
import io
import shutil
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.optimizer.curves import Curve, cached
from benchmarks.optimizer.studies import write_study
from hpcopt.commands.run import Options, start_run

# Each study's budget and seeds. None of them is held out.
STUDIES = {
    "brugge-doubled": (40, (1, 2)),
    "egg-coarse": (70, (1, 2)),
    "uneven": (40, (1, 2, 3)),
    "noisy": (40, (1, 2, 3)),
    "uneven-field-rates": (125, (1, 2, 3)),
    "paper-field-rates": (125, (1, 2, 3)),
}
_FIELD, _WELLS = "field_model.constants", "well_model.constants"
# What is patched in `hpcopt.optimize.causal`. The first line is the method as it is.
HEURISTICS: dict[str, dict[str, object]] = {
    "none": {},
    "lagged-rates": {"field_model.jacobian._lag_scales": lambda y, *_: np.zeros(y.shape[1])},
    "time-basis": {f"{_FIELD}.MOST_SHARED": 0},
    "drift": {f"{_FIELD}.DRIFT_SCALE": 0, f"{_WELLS}.DRIFT_EXPONENT": 1.0},
    "evidence-update": {"constants.VARIANCE_FACTORS": (1.0, 1.0)},
    "field-model": {"constants.MIXING_STRETCH": 0.0},
    "mixing-stretch": {"constants.MIXING_STRETCH": 1.0, "constants.MIXING_SHIFT": 0.0},
    "own-sweep": {f"{_WELLS}.FIRST_OWN_SWEEP": 0.0},
    "median-means": {f"{_WELLS}.MEDIAN_FROM": np.inf},
    "faint-noise": {f"{_WELLS}.FAINT_NOISE": 0.0},
    "stopped-deviations": {f"{_WELLS}.STOPPED_DEVIATIONS": 0.0},
    "worth": {"constants.WORTH_EXPONENTS": (1.0, 0.0)},
    "held-weight": {"constants.HELD_WEIGHT": (1.0, 1.0)},
    "step-scale": {"constants.STEP_SCALE_FACTORS": (1.0, 1.0)},
    "bold-trial": {"constants.BOLD_FROM": np.inf},
    "safe-shrink": {"constants.SAFE_SHRINK": 1.0},
    "backoff": {"trial_steps.backed_off": lambda *arguments, **_: arguments[4]},
    "backoff-update": {"constants.BACKOFF_FACTORS": (1.0, 1.0)},
    "least-radius": {"constants.LEAST_RADIUS": 0.0},
    "take-best": {"iteration._take_best": lambda *_: None},
    "extra-perturbations": {"constants.EXTRA_PERTURBATIONS": 0.0},
    "held-damping": {"constants.HELD_DAMPING": 0.0},
    "boost": {"constants.MOST_BOOST": 1.0},
}


def _run(heuristic: str, name: str, decks: Path, seed: int, folder: Path) -> Curve:
    budget = STUDIES[name][0]
    study = write_study(name, decks, folder, seed)
    study.write_text(f'{study.read_text()}verify_step_days = "off"\n')
    shutil.rmtree(folder / "run", ignore_errors=True)
    with contextlib.ExitStack() as patches:
        for target, value in HEURISTICS[heuristic].items():
            patches.enter_context(mock.patch(f"hpcopt.optimize.causal.{target}", value))
        view = start_run(study, folder / "run", Options(1, budget, report=False), io.StringIO())
    trace = view.stages[0].trace
    return Curve(trace.simulations.tolist(), trace.best.tolist())


def _best(heuristic: str, name: str, options: argparse.Namespace) -> np.ndarray:
    """Each seed's best feasible NPV: 0 if it found none, NaN if it has not been run."""
    chosen = name in options.studies and heuristic in ("none", *options.only) and not options.cached
    found = []
    for seed in STUDIES[name][1]:
        run = partial(_run, heuristic, name, options.decks, seed) if chosen else None
        curve = cached(f"without-{heuristic}/{name}-{seed}", run)
        found.append(np.nan_to_num(curve.after()) if curve else np.nan)
    return np.array(found)


def _cell(without: np.ndarray, usual: np.ndarray) -> str:
    if np.isnan(without + usual).any():
        return ""
    if not without.all():
        return f"{(without == 0).sum()} infeasible"
    return f"{100 * (without.mean() / usual.mean() - 1):+.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.optimizer.ablations", description=__doc__
    )
    parser.add_argument("decks", type=lambda text: Path(text).resolve(), help="the public decks")
    parser.add_argument("--only", nargs="+", choices=HEURISTICS, default=HEURISTICS)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--cached", action="store_true", help="show the finished runs; start none")
    options = parser.parse_args()
    found = {h: [_best(h, name, options) for name in STUDIES] for h in HEURISTICS}
    usual = found.pop("none")
    rows = [["Without", *STUDIES], ["---"] * (1 + len(STUDIES))]
    rows.append(["(range of the seeds)", *(f"{100 * np.ptp(u) / u.mean():.2f}" for u in usual)])
    rows += [[heuristic, *map(_cell, cells, usual)] for heuristic, cells in found.items()]
    print("The change in the seeds' mean NPV, in %:\n")
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))


if __name__ == "__main__":
    main()

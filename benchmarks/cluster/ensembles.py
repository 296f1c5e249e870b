"""Large ensembles, on budgets of a few simulations for each realization."""

import re
from pathlib import Path

from benchmarks.optimizer.studies import STUDIES
from benchmarks.population.curves import Curve
from benchmarks.population.methods import curve_of, hpcopt


def _run(study: Path, budget: int, *options: object) -> Curve:
    out = study.with_name(f"run-{budget}")
    hpcopt("run", study, "--out", out, "--max-simulations", budget, "--no-report", *options)
    return curve_of(out)


def proxy(decks: Path, folder: Path) -> str:
    """Limits on the mean of 100, from an infeasible start. A longer run goes on from the answer."""
    found = []
    for name in ("uneven", "held-out"):
        (own := folder / name).mkdir()
        text = STUDIES[name].write(decks, own)
        (study := own / "study.toml").write_text(f"{text}\n[realizations]\ncount = 100\n")
        answer = _run(study, 600).answer
        best = _run(study, 1300, "--from", own / "run-600").highest
        found.append(
            f"{name} has {answer / best:.1%} of {best:.4g}" if answer else f"{name} is infeasible"
        )
    return "; ".join(found)


def egg(decks: Path, folder: Path) -> str:
    text = re.sub(r"holdout = .*\n", "", STUDIES["egg-coarse"].write(decks, folder))
    (study := folder / "study.toml").write_text(text)
    return str(_run(study, 250))

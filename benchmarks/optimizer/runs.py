"""The runs on the proxy fields, each made once and cached."""

from benchmarks.optimizer.curves import Curve, cached
from benchmarks.optimizer.driver import drive
from benchmarks.optimizer.everest import SCALES, run_ropt
from benchmarks.optimizer.tasks import proxy_task

METHODS = ("causal", "stosag", "ropt")
SEEDS = (1, 2, 3, 4, 5)
GAMMAS = (0.99, 0.95, 0.9, 0.85, 0.8, 0.75, 0.7)
BUDGET = 1250
WIDE = 64  # workers
SWEEP_BUDGET = {"causal": BUDGET, "stosag": 1064}  # for each stage


def _ropt(field: str, start: str, seed: int, scale: float) -> Curve:
    name = f"{field}-{start}-{seed}-scale{scale}"
    return cached("ropt", name, lambda: run_ropt(proxy_task(field, start), seed, scale, BUDGET))[0]


def ropt_scale(field: str) -> float:
    """The scale with the best final NPV on the first seed, from the feasible start."""
    return max(SCALES, key=lambda scale: _ropt(field, "feasible", SEEDS[0], scale).after())


def npv_run(method: str, field: str, start: str, seed: int) -> Curve:
    if method == "ropt":
        return _ropt(field, start, seed, ropt_scale(field))
    keys = {"method": method, "seed": seed, "max_simulations": BUDGET}
    name = f"{field}-{start}-{seed}"
    return cached(method, name, lambda: drive(proxy_task(field, start), **keys))[0]


def wide_run(field: str, start: str, seed: int) -> Curve:
    """`causal` with its batches sized to many workers, and the budget for 15 such rounds."""
    keys = {"method": "causal", "seed": seed, "perturbations": "auto", "max_simulations": 15 * WIDE}
    name = f"{field}-{start}-{seed}-wide"
    return cached("causal", name, lambda: drive(proxy_task(field, start), (), WIDE, **keys))[0]


def sweep_run(method: str, field: str, seed: int) -> list[Curve]:
    """NPV from the infeasible start, then NPCTC for each of the paper's gammas."""
    keys = {"method": method, "seed": seed, "max_simulations": SWEEP_BUDGET[method]}
    name = f"{field}-{seed}-sweep"
    return cached(method, name, lambda: drive(proxy_task(field, gammas=True), GAMMAS, **keys))

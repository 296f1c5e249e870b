"""The co2-eor template with OPM Flow, on one seed."""

import numpy as np

import hpcopt
from benchmarks.optimizer.curves import Curve, cached, each
from benchmarks.optimizer.driver import drive, stage_curve
from benchmarks.optimizer.everest import run_ropt
from benchmarks.optimizer.flow_task import FlowTask
from benchmarks.optimizer.fronts import dominated, front
from benchmarks.optimizer.markdown import number, table
from benchmarks.optimizer.runs import BUDGET, GAMMAS, METHODS, ropt_scale
from benchmarks.optimizer.tasks import OUT
from hpcopt.runs.view import RunView
from hpcopt.templates import co2_eor

# With the curves of `causal`, so that it goes when they do.
SWEEP = OUT / "curves" / "causal" / "flow-sweep"


def _sweep(workers: int) -> list[Curve]:
    """The template with seven gammas, as a user runs it."""
    study, run = SWEEP / "study.toml", SWEEP / "run"
    if run.exists():
        hpcopt.resume(run, workers=workers)
    else:
        co2_eor.write(SWEEP)
        study.write_text(study.read_text().replace("gamma = [0.99]", f"gamma = {list(GAMMAS)}"))
        hpcopt.run(study, run, workers=workers)
    return [stage_curve(stage) for stage in RunView(run).stages]


def flow_run(method: str, workers: int = 1) -> list[Curve]:
    """ropt takes the scale that suits it best on the proxy of the same field."""
    runs = {
        "causal": lambda: _sweep(workers),
        "stosag": lambda: drive(FlowTask(workers), method="stosag", max_simulations=BUDGET),
        "ropt": lambda: run_ropt(FlowTask(workers), 1, ropt_scale("paper"), BUDGET),
    }
    return cached(method, "flow", runs[method])


def flow_runs(workers: int = 1) -> dict[str, list[Curve]]:
    return dict(each(METHODS, lambda method: (method, flow_run(method, workers))))


def tables(workers: int) -> str:
    runs = flow_runs(workers)
    budgets = (60, 125, 250, 500, BUDGET)
    costs = [
        [
            method,
            number(run.cost()[0]),
            *(f"{npv / 1e9:.3f}" if np.isfinite(npv := run.after(n)) else "none" for n in budgets),
            f"{run.simulations[-1]:,}",
            len(run.best),
        ]
        for method, (run, *_) in runs.items()
    ]
    stages = flow_run("causal")
    points = [
        [
            gamma,
            f"{stage.objectives[0] / 1e9:.3f}",
            f"{stage.objectives[1] / 1e6:.1f}",
            "yes" if stage.feasible else "no",
            max(stage.simulations, default=0),
        ]
        for gamma, stage in zip(("NPV stage", *GAMMAS), stages, strict=True)
    ]
    header = ["Method", "Feasible at", *(f"{n:,}" for n in budgets), "Ends at", "Rounds"]
    title = (
        f"Seven gammas with `causal`: {sum(row[-1] for row in points[1:]):,} simulations after the "
        f"NPV stage, {dominated(front(stages))} points dominated."
    )
    columns = ["Gamma", "NPV, $1e9", "NPCTC, $1e6", "Feasible", "Simulations"]
    first = table("Best feasible NPV ($1e9) after so many simulations:", header, costs)
    return f"{first}\n{table(title, columns, points)}"

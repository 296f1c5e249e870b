"""Mean NPV over 20 realizations of the paper's field, and on 20 others that were never seen."""

from dataclasses import replace

import numpy as np

from benchmarks.optimizer.curves import Curve, cached, each
from benchmarks.optimizer.driver import drive
from benchmarks.optimizer.everest import run_ropt
from benchmarks.optimizer.fields import FIELDS
from benchmarks.optimizer.markdown import spread, table
from benchmarks.optimizer.runs import SEEDS, npv_run
from benchmarks.optimizer.tasks import ProxyTask, proxy_task

COUNT = 20
ROPT_BUDGET = 4000
_SCALES = (10, 30, 100)  # ropt's mean of one-perturbation gradients is shorter
_SEEDS = SEEDS[:3]


def _task() -> ProxyTask:
    """The start is feasible on the mean, so that ropt always has an NPV to compare with."""
    return proxy_task(replace(FIELDS["paper"], feasible=(0.0, 1.0)), "feasible", COUNT)


def _ropt(scale: float, seed: int) -> Curve:
    name = f"ensemble-{seed}-scale{scale}"
    return cached("ropt", name, lambda: run_ropt(_task(), seed, scale, ROPT_BUDGET))[0]


def ropt_runs() -> list[Curve]:
    scale = max(_SCALES, key=lambda scale: _ropt(scale, _SEEDS[0]).after())
    return each(_SEEDS, _ropt, scale)


def _causal(seed: int) -> Curve:
    keys = {"method": "causal", "seed": seed, "max_simulations": ROPT_BUDGET // 5}
    return cached("causal", f"ensemble-{seed}", lambda: drive(_task(), **keys))[0]


def _unseen(task: ProxyTask, run: Curve) -> tuple[float, float, float, float]:
    """Mean NPV; the same with each step's rates cut back in proportion to fit the limits; the worst
    violation of the mean rates; and the mean of each realization's worst.
    """
    problem = task.problem
    outputs = task.simulate(np.tile(run.controls, (COUNT, 1)), COUNT + np.arange(COUNT))
    excess = -(outputs @ problem.constraints.T + problem.offsets)
    over = excess.reshape(COUNT, -1, len(problem.step_lengths)).max(axis=1, initial=0)
    return (
        (outputs @ problem.objectives[0]).mean(),
        (outputs / (1 + over[:, problem.output_step]) @ problem.objectives[0]).mean(),
        excess.mean(axis=0).max(initial=0),
        excess.max(axis=1, initial=0).mean(),
    )


def tables() -> str:
    task, ropt, causal = _task(), ropt_runs(), each(_SEEDS, _causal)
    level = float(np.median([run.after() for run in ropt]))
    costs = [
        [
            name,
            spread([run.simulations[-1] for run in runs]),
            spread([run.after() / 1e9 for run in runs], min, ".3f"),
            spread([run.cost(level)[0] for run in runs]),
        ]
        for name, runs in (("ropt", ropt), ("`causal`", causal))
    ]
    single = [npv_run("causal", "paper", "feasible", seed) for seed in _SEEDS]
    trials = []
    for name, runs in (("1 realization", single), (f"{COUNT} realizations", causal)):
        npv, cut, *violations = np.transpose([_unseen(task, run) for run in runs])
        percents = [spread(100 * violation, max, ".1f") for violation in violations]
        trials.append([name, *(spread(v / 1e9, min, ".3f") for v in (npv, cut)), *percents])
    return "\n".join(
        [
            table(
                f"Optimizing the mean over {COUNT} realizations:",
                ["Method", "Simulations", "Mean NPV, $1e9", "Simulations to ropt's median"],
                costs,
            ),
            table(
                f"`causal`'s schedules on {COUNT} unseen realizations:",
                [
                    "Optimized on",
                    "Mean NPV, $1e9",
                    "Cut back to the limits",
                    "Violation of the mean, %",
                    "Mean violation, %",
                ],
                trials,
            ),
        ]
    )

"""hpcopt's optimizer in this process, with no cluster and no store.

    python -m benchmarks.optimizer.driver FIELD START [SEED...] [SETTING=VALUE...]

runs one field afresh and prints its gain against simulations and rounds, for tuning.
"""

import sys
import time
import tomllib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.optimizer.curves import Curve
from benchmarks.optimizer.reference import reference
from benchmarks.optimizer.tasks import Task, proxy_task
from hpcopt.optimize import search
from hpcopt.optimize.problem import History, StageResult
from hpcopt.optimize.settings import OptimizerSettings, settle


def stage_curve(stage: StageResult) -> Curve:
    """All but the controls and the times."""
    assert stage.best is not None
    rounds = slice(len(stage.trace.best) - stage.rounds, None)
    return Curve(
        simulations=stage.trace.simulations[rounds].tolist(),
        best=stage.trace.best[rounds].tolist(),
        controls=[],
        objectives=stage.best.objectives.tolist(),
        feasible=bool(stage.best.feasible),
        converged=bool(stage.converged),
        iterations=int(stage.iterations),
    )


def _curve(stage: StageResult, history: History, seconds: list[float]) -> Curve:
    assert stage.best is not None
    controls = history.controls[stage.best.simulations.max()].tolist()
    return replace(
        stage_curve(stage), controls=controls, seconds=sum(seconds), longest=max(seconds)
    )


def drive(task: Task, gammas: Sequence[float] = (), workers: int = 1, **keys: Any) -> list[Curve]:
    """Each stage's curve, given `[optimizer]` keys. Trials that cannot win are charged, not run."""
    problem, outputs = task.problem, len(task.problem.output_step)
    settings = settle(OptimizerSettings(**keys), workers, len(problem.ensemble.weights))
    history = History(np.empty((0, len(problem.start))), np.empty((0, outputs)), np.empty(0, int))
    state, seconds = search.start(problem, settings, gammas), []
    while (batch := state.batch) is not None:
        history = History(
            np.vstack([history.controls, batch.controls]),
            np.vstack([history.outputs, np.full((len(batch), outputs), np.nan)]),
            np.concatenate([history.realization, batch.realization]),
        )
        arrived = np.zeros(len(batch), dtype=bool)
        while (
            waiting := search.needed(problem, settings, state, history, arrived) & ~arrived
        ).any():
            rows = np.flatnonzero(waiting)[: task.at_once]
            results = task.simulate(batch.controls[rows], batch.realization[rows])
            history.outputs[batch.first + rows], arrived[rows] = results, True
        began = time.process_time()
        state = search.tell(problem, settings, state, history)
        seconds.append(time.process_time() - began)
    stages = search.results(problem, settings, state, history)
    return [_curve(stage, history, seconds) for stage in stages]


def describe(curve: Curve, best: float) -> str:
    """One line: the gain at each budget, and the simulations/rounds that each level took."""
    gains = " ".join(f"{n}:{100 * curve.gain(best, n):5.1f}" for n in (60, 125, 250, 500, 1250))
    costs = [("feasible", curve.cost())]
    costs += [(f"{share:.0%}", curve.cost_of_gain(best, share)) for share in (0.95, 0.99)]
    levels = "  ".join(f"{name} {count:.0f}/{rounds:.0f}" for name, (count, rounds) in costs)
    return (
        f"gain% {gains}  {levels}  end {curve.simulations[-1]}/{len(curve.best)}"
        f"{'' if curve.converged else ' (budget)'}  NPV/ref {curve.first / best:.4f} to "
        f"{curve.after() / best:.4f}  {curve.seconds / max(curve.iterations, 1):.2f} s/iteration"
    )


if __name__ == "__main__":
    field, start, *words = sys.argv[1:]
    given = tomllib.loads("\n".join(word for word in words if "=" in word))
    for seed in [int(word) for word in words if "=" not in word] or [1]:
        found = drive(proxy_task(field, start), seed=seed, **{"method": "causal"} | given)[0]
        print(field, start, seed, describe(found, reference(field)), flush=True)

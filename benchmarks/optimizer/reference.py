"""Each field's optimum, by finite differences and sequential linear programming.

It shares no code with the optimizers under test. `python -m benchmarks.optimizer.reference FIELD`
improves that field's entry in references.json, whose controls are checked on every use.
"""

import json
import sys
from functools import cache
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

from benchmarks.optimizer.tasks import TOLERANCE, ProxyTask, proxy_task
from hpcopt.arrays import Matrix, Vector

_FILE = Path(__file__).with_name("references.json")
_PENALTY = 1.0  # of the NPV, for each unit of violation


def _judge(task: ProxyTask, x: Vector) -> tuple[float, Vector]:
    problem, y = task.problem, task.simulate(x[None], np.zeros(1, int))[0]
    return problem.objectives[0] @ y, problem.constraints @ y + problem.offsets


def _linear_step(
    gradient: Vector, jacobian: Matrix, slack: Vector, low: Vector, high: Vector
) -> Vector:
    count = len(slack)
    return linprog(
        np.concatenate([-gradient, np.full(count, _PENALTY)]),
        A_ub=-np.hstack([jacobian, np.eye(count)]),
        b_ub=slack,
        bounds=[*zip(low, high, strict=True), *[(0, None)] * count],
    ).x[: len(gradient)]


def optimize(task: ProxyTask, x: Vector, iterations: int, move: float) -> Vector:
    """The best feasible point found. A control's move limit shrinks when it turns back."""
    npv, slack = _judge(task, x)
    scale, limits, last = abs(npv), np.full(len(x), move), np.zeros(len(x))
    best, best_npv = x, npv if slack.min() >= -TOLERANCE else -np.inf
    for iteration in range(iterations):
        slopes = task.jacobian(x)
        gradient = task.problem.objectives[0] @ slopes / scale
        jacobian = task.problem.constraints @ slopes
        low, high = np.maximum(-limits, -x), np.minimum(limits, 1 - x)
        step = _linear_step(gradient, jacobian, slack, low, high)
        for _ in range(2):  # second-order corrections, which keep to the curved limits
            curved = _judge(task, x + step)[1] - jacobian @ step
            near = np.maximum(low, step - limits / 4), np.minimum(high, step + limits / 4)
            step = _linear_step(gradient, jacobian, curved, *near)
        x = np.clip(x + step, 0, 1)
        npv, slack = _judge(task, x)
        limits = np.minimum(limits * np.where(step * last < 0, 0.6, 1.2), move)
        last = step
        if slack.min() >= -TOLERANCE and npv > best_npv:
            best, best_npv = x, npv
        print(f"{iteration:3d}  NPV {npv:.6e}  violation {max(0, -slack.min()):.1e}", flush=True)
    return best


def stored_controls() -> dict[str, Vector]:
    stored = json.loads(_FILE.read_text()) if _FILE.exists() else {}
    return {name: np.array(x) for name, x in stored.items()}


@cache
def reference(name: str) -> float:
    """The NPV of the field's stored optimum, simulated now."""
    npv, slack = _judge(proxy_task(name), stored_controls()[name])
    if slack.min() < -TOLERANCE:
        raise RuntimeError(f"{name} has changed: run python -m {__name__} {name}")
    return float(npv)


def improve(
    name: str, start: Vector | None = None, iterations: int = 20, move: float = 0.25
) -> None:
    """Optimize from `start`, and store the result if it is better than the stored one."""
    task = proxy_task(name)
    stored = stored_controls().get(name)
    found = optimize(task, task.problem.start if start is None else start, iterations, move)

    def worth(x: Vector) -> tuple[bool, float]:
        npv, slack = _judge(task, x)
        return slack.min() >= -TOLERANCE, npv

    best = found if stored is None else max(found, stored, key=worth)
    rows = stored_controls() | {name: best}
    lines = [f'"{key}": {json.dumps(x.round(5).tolist())}' for key, x in rows.items()]
    _FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    improve(sys.argv[1])

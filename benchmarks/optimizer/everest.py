"""The baseline that users have today: ropt, Everest's optimizer, with SciPy's SLSQP.

It gets the paper's 10 perturbations of 0.01 (one for each realization in an ensemble) and the same
scaled constraints. Any feasible point that it simulates counts, a perturbation too. If it gives up
before the budget is spent it is started again from its best point, as a user would.
"""

import time
from typing import Any

import numpy as np
from ropt.evaluation import EvaluationBatchContext, EvaluationBatchResult
from ropt.workflow import BasicOptimizer

from benchmarks.optimizer.curves import Curve
from benchmarks.optimizer.tasks import TOLERANCE, Task
from hpcopt.arrays import Matrix, Vector

# The objective is NPV / NPV at the start, times one of these.
SCALES = (1, 3, 10)


class _BudgetSpent(Exception):
    pass


class _Evaluator:
    """Simulates ropt's batches, and keeps the score."""

    def __init__(self, task: Task, scale: float, budget: int) -> None:
        self.task, self.scale, self.budget = task, scale, budget
        self.simulations: list[int] = []
        self.best: list[float] = []
        self.rank = (np.inf, 0.0)  # of the answer: its excess violation, and minus its NPV
        self.answer, self.objectives = task.problem.start, np.zeros(3)
        self.unit, self.seconds = 0.0, 0.0

    def __call__(self, controls: Matrix, context: EvaluationBatchContext) -> EvaluationBatchResult:
        problem, spent = self.task.problem, len(controls) + max(self.simulations, default=0)
        if spent > self.budget:
            raise _BudgetSpent
        began = time.process_time()
        outputs = self.task.simulate(np.clip(controls, 0, 1), context.realizations)
        self.seconds += time.process_time() - began
        objectives = outputs @ problem.objectives.T
        slack = outputs @ problem.constraints.T + problem.offsets
        self.unit = self.unit or abs(objectives[:, 0].mean()) / self.scale
        self._score(controls, objectives, slack)
        self.simulations.append(spent)
        self.best.append(-self.rank[1] if self.rank[0] == 0 else np.nan)
        return EvaluationBatchResult(-objectives[:, :1] / self.unit, slack)

    def _score(self, controls: Matrix, objectives: Matrix, slack: Matrix) -> None:
        """Consider each point that was simulated in every realization."""
        count = len(self.task.problem.ensemble.weights)
        for first in range(0, len(controls), count):
            rows = slice(first, first + count)
            if (controls[rows] == controls[first]).all():
                self._consider(controls[first], objectives[rows].mean(0), slack[rows].mean(0))

    def _consider(self, controls: Vector, objectives: Vector, slack: Vector) -> None:
        rank = (max(0.0, -slack.min() - TOLERANCE), -objectives[0])
        if rank < self.rank:
            self.rank, self.answer, self.objectives = rank, np.clip(controls, 0, 1), objectives


def _configuration(task: Task, seed: tuple[int, int]) -> dict[str, Any]:
    problem = task.problem
    weights, limits = problem.ensemble.weights, np.zeros(len(problem.offsets))
    return {
        "variables": {
            "variable_count": len(problem.start),
            "lower_bounds": 0.0,
            "upper_bounds": 1.0,
            "perturbation_magnitudes": 0.01,
            "seed": seed,
        },
        "nonlinear_constraints": {"lower_bounds": limits, "upper_bounds": limits + np.inf},
        "realizations": {"weights": weights},
        "gradient": {"number_of_perturbations": 10 if len(weights) == 1 else 1},
        "backend": {"method": "scipy/slsqp", "max_iterations": 10000},
    }


def run_ropt(task: Task, seed: int, scale: float, budget: int = 1250) -> list[Curve]:
    score, began = _Evaluator(task, scale, budget), time.process_time()
    try:
        for attempt in range(budget):
            BasicOptimizer(_configuration(task, (seed, attempt)), score).run(score.answer)
    except _BudgetSpent:
        pass
    curve = Curve(
        simulations=score.simulations,
        best=score.best,
        controls=score.answer.tolist(),
        objectives=score.objectives.tolist(),
        feasible=bool(score.rank[0] == 0),
        converged=False,
        iterations=int((np.diff(score.simulations) > 1).sum()),
        seconds=time.process_time() - began - score.seconds,
    )
    return [curve]

"""Everest's optimizer, set up as its tutorials set it up.

That is ropt with OPT++'s quasi-Newton method: bound-constrained, or with an interior point where
there are limits. Each well is held over a few periods, and each limit is one output constraint, on
its worst step. There are five perturbations of a tenth of the range, or one for each realization of
an ensemble, and the objective is scaled to 30 at the start. If it stops before the budget is spent,
it is started again from its best point. Every feasible point that it simulates counts for it.
"""

import contextlib
from pathlib import Path

import numpy as np
from ropt.evaluation import EvaluationBatchContext, EvaluationBatchResult
from ropt.workflow import BasicOptimizer

from benchmarks.population.curves import Curve
from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.ensemble import Members
from hpcopt.runs.here import simulate_here
from hpcopt.study.load import load_study
from hpcopt.study.outputs import Outputs
from hpcopt.study.study import Study

_PERIODS, _PERTURBATION, _SCALE = 4, 0.1, 30.0
# The tutorial on Egg has two periods, of which the second begins at this step.
_EGG_PERIOD = 6


class _Spent(Exception):
    """The budget allows no further batch."""


class _Evaluator:
    """Simulates ropt's batches until the budget is spent, and keeps the score."""

    def __init__(self, study: Study, budget: int) -> None:
        self.study, self.budget, self.problem = study, budget, study.problem()
        step, steps = self.problem.control_step, len(study.definition.step_days)
        period = step >= _EGG_PERIOD if "EGG" in study.model.name else step * _PERIODS // steps
        held = self.problem.control_series * _PERIODS + period
        _, first, self.variable = np.unique(held, return_index=True, return_inverse=True)
        self.answer: Vector = self.problem.start[first]
        self.simulations: list[int] = []
        self.best: list[float | None] = []
        self.scale = 0.0
        sizes = [len(limit.steps) for limit in study.definition.limits]
        self.limits: Indices = np.cumsum([0, *sizes])[:-1]

    def _outputs(self, points: Matrix, realizations: Indices) -> Matrix:
        definition = self.study.definition
        cases = [
            self.study.case(definition.denormalize(np.clip(x, 0, 1)[self.variable]), int(number))
            for x, number in zip(points, realizations, strict=True)
        ]
        failed, series = np.full(len(self.problem.output_step), np.nan), Outputs(definition)
        results = simulate_here(self.study, cases)
        return np.array([failed if isinstance(r, str) else series.vector(r.rates) for r in results])

    def _score(self, points: Matrix, outputs: Matrix) -> None:
        best = max(filter(None, self.best), default=None)
        count = len(self.study.definition.realizations.numbers)
        for first in range(0, len(points) - count + 1, count):
            if (points[first : first + count] == points[first]).all():
                members = Members.of(self.problem, outputs[first : first + count])
                value = float(members.objective_values(self.problem)[self.problem.order[0]])
                slack = members.constraint_values(self.problem).min(initial=0.0)
                holds = (
                    members.present.all() and -slack <= self.study.optimizer.constraint_tolerance
                )
                if holds and (best is None or value > best):
                    best, self.answer = value, points[first].copy()
        self.simulations.append(len(points) + max(self.simulations, default=0))
        self.best.append(best)

    def __call__(self, points: Matrix, context: EvaluationBatchContext) -> EvaluationBatchResult:
        if len(points) + max(self.simulations, default=0) > self.budget:
            raise _Spent
        outputs = self._outputs(points, context.realizations)
        self._score(points, outputs)
        values = outputs @ self.problem.objectives[self.problem.order[0]]
        self.scale = self.scale or _SCALE / abs(np.nanmean(values))
        slack = (self.problem.constraints @ outputs.T).T + self.problem.offsets
        worst = np.minimum.reduceat(slack, self.limits, axis=1) if len(self.limits) else None
        return EvaluationBatchResult(objectives=-self.scale * values[:, None], constraints=worst)


def run_everest(path: Path, budget: int, workers: int, slots: int = 1) -> Curve:
    """Its perturbations fill so many `slots`, if those are more than five."""
    path.write_text(f"{path.read_text()}\n[cluster]\nworkers = {workers}\n")
    score = _Evaluator(load_study(path), budget)
    weights, limits = score.study.definition.realizations.weights, len(score.limits)
    bounded = {"lower_bounds": [0.0] * limits, "upper_bounds": [np.inf] * limits}
    with contextlib.chdir(path.parent), contextlib.suppress(_Spent):
        for attempt in range(budget):
            configuration = {
                "variables": {
                    "variable_count": len(score.answer),
                    "lower_bounds": 0.0,
                    "upper_bounds": 1.0,
                    "perturbation_magnitudes": _PERTURBATION,
                    "seed": (1, attempt),
                },
                "realizations": {"weights": weights},
                "gradient": {"number_of_perturbations": max(5, slots) if len(weights) == 1 else 1},
                "backend": {"method": f"everest_optimizers/{'q_nips' if limits else 'bcq_newton'}"},
                **({"nonlinear_constraints": bounded} if limits else {}),
            }
            BasicOptimizer(configuration, score).run(score.answer)
    return Curve(score.simulations, score.best, score.best[-1])

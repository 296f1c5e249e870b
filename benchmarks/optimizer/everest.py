"""Everest's optimizer on the Egg ensemble, set up as in Everest's tutorial.

That is ropt with OPT++'s bound-constrained quasi-Newton method, each injector's rate held over
steps 1-6 and 7-20, and one perturbation of 30 sm3/d for each realization. The controls run
from 0 to 1 between their bounds, and the objective is scaled to 30 at the start. If it stops before
the budget is spent, it is started again from its best point.
"""

import contextlib
from pathlib import Path

import numpy as np
from ropt.evaluation import EvaluationBatchContext, EvaluationBatchResult
from ropt.workflow import BasicOptimizer

from benchmarks.optimizer.curves import Curve
from benchmarks.optimizer.runs import on_unseen
from benchmarks.optimizer.studies import STUDIES, write_study
from hpcopt.arrays import Matrix, Vector
from hpcopt.commands.evaluate import simulate_here
from hpcopt.study.load import Study, load_study
from hpcopt.study.outputs import Outputs

_PERIODS, _PERTURBATION, _SCALE = (6, 14), 30.0, 30.0


class _Evaluator:
    """Simulates ropt's batches until the budget is spent, and keeps the score."""

    def __init__(self, study: Study, budget: int) -> None:
        self.study, self.budget, self.prices = study, budget, study.problem().objectives[0]
        self.simulations: list[int] = []
        self.best: list[float] = []
        self.answer: Vector = (
            study.problem().start.reshape(-1, sum(_PERIODS))[:, : len(_PERIODS)].ravel()
        )
        self.spent = False

    def schedule(self, rates: Vector) -> Matrix:
        held = np.repeat(rates.reshape(-1, len(_PERIODS)), _PERIODS, axis=1)
        return self.study.definition.denormalize(held.ravel())

    def __call__(self, rates: Matrix, context: EvaluationBatchContext) -> EvaluationBatchResult:
        spent = len(rates) + max(self.simulations, default=0)
        if spent > self.budget:
            self.spent = True
            raise TimeoutError("the budget is spent")
        cases = [
            (self.schedule(x), int(r)) for x, r in zip(rates, context.realizations, strict=True)
        ]
        series = Outputs(self.study.definition)
        outputs = simulate_here(self.study, cases)
        npv = np.array([self.prices @ series.vector(each.rates) for each in outputs])
        best, count = (
            max(self.best, default=-np.inf),
            len(self.study.definition.realizations.numbers),
        )
        if (rates[:count] == rates[0]).all() and npv[:count].mean() > best:
            best, self.answer = npv[:count].mean(), rates[0].copy()
        self.simulations.append(spent)
        self.best.append(float(best))
        return EvaluationBatchResult(-_SCALE * npv[:, None] / self.best[0])


def run_everest(name: str, decks: Path, seed: int, workers: int, folder: Path) -> Curve:
    path = write_study(name, decks, folder)
    path.write_text(f"{path.read_text()}\n[cluster]\nworkers = {workers}\n")
    score = _Evaluator(load_study(path), STUDIES[name].budget)
    definition = score.study.definition
    for attempt in range(score.budget):
        configuration = {
            "variables": {
                "variable_count": len(score.answer),
                "lower_bounds": 0.0,
                "upper_bounds": 1.0,
                "perturbation_magnitudes": _PERTURBATION / (definition.high - definition.low).max(),
                "seed": (seed, attempt),
            },
            "realizations": {"weights": definition.realizations.weights},
            "gradient": {"number_of_perturbations": 1},
            "backend": {"method": "everest_optimizers/bcq_newton"},
        }
        with contextlib.chdir(folder), contextlib.suppress(TimeoutError):
            BasicOptimizer(configuration, score).run(score.answer)
        if score.spent:
            break
    controls = dict(zip(definition.well_names, score.schedule(score.answer).tolist(), strict=True))
    return Curve(score.simulations, score.best, unseen=on_unseen(path, controls))

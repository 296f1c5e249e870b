"""Laying out a round of simulations, and reading it back."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.perturbations import held
from hpcopt.optimize.problem import succeeded
from hpcopt.optimize.sqp.linear_constraints import holds
from hpcopt.optimize.state import Round, Stage


@dataclass(frozen=True)
class Peers:
    """What a stage may draw on when it plans a round."""

    stages: list[Stage]  # those whose simulations it may use, itself included
    asked: list[Matrix]  # controls that are in the batch already


def lay_out(nlp: StageProblem, trials: Matrix, perturbed: Matrix, realization: Indices) -> Round:
    """Each trial in every realization, then each perturbation in its own."""
    count = nlp.realizations
    realization = np.concatenate([np.tile(np.arange(count), len(trials)), realization])
    controls = np.vstack([trials.repeat(count, axis=0), perturbed])
    return Round(len(trials), realization, held(nlp.problem, controls))


def trial_simulations(nlp: StageProblem, round_: Round) -> Indices:
    """The simulation numbers of the trials that were sent, a row for each."""
    return round_.sent[: round_.trials * nlp.realizations].reshape(-1, nlp.realizations)


def finished_perturbations(nlp: StageProblem, round_: Round) -> Indices:
    sent = round_.sent[round_.trials * nlp.realizations :]
    return sent[succeeded(nlp.history.outputs[sent])]


def candidates(nlp: StageProblem, groups: Iterable[Indices]) -> list[EvaluatedPoint]:
    """The points of these groups of simulations that could be an answer."""
    points = filter(None, map(nlp.point_at, groups))
    return [point for point in points if _is_allowed(nlp, nlp.controls(point))]


def _is_allowed(nlp: StageProblem, x: Vector) -> bool:
    """Another run's simulations may lie beyond this one's bounds."""
    return bool((np.abs(x - 0.5) <= 0.5 + 1e-9).all()) and holds(nlp.problem.linear, x)


def paired(nlp: StageProblem, simulations: Indices, base: Indices) -> Indices:
    """Rows of (simulation, the base's simulation of its realization), where the two differ."""
    bases = base[nlp.history.realization[simulations]]
    controls = nlp.history.controls
    usable = (bases >= 0) & (controls[simulations] != controls[bases]).any(axis=1)
    return np.column_stack([simulations, bases])[usable]

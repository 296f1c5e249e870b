"""Laying out a round of simulations, and reading it back."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.errors import RunError
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.perturbations import held
from hpcopt.optimize.sqp.linear_constraints import holds
from hpcopt.optimize.state import Purpose, Round, Stage


@dataclass(frozen=True)
class Peers:
    """What a stage may draw on when it plans a round."""

    stages: list[Stage]  # those whose simulations it may use, itself included
    asked: list[Matrix]  # controls that are in the batch already
    room: float = np.inf  # the simulations that the round may have


def lay_out(nlp: StageProblem, trials: Matrix, perturbed: Matrix, realization: Indices) -> Round:
    """Each trial in every realization, then each perturbation in its own."""
    realization = np.concatenate([np.tile(nlp.members, len(trials)), realization])
    controls = np.vstack([trials.repeat(len(nlp.members), axis=0), perturbed])
    if not np.isfinite(controls).all():
        raise RunError("The optimizer's step is not a finite number, so it was not simulated.")
    return Round(len(trials), realization, held(nlp.problem, controls))


def of_trials(nlp: StageProblem, trials: Matrix, purpose: Purpose = Purpose.STEP) -> Round:
    return replace(lay_out(nlp, trials, trials[:0], np.arange(0)), purpose=purpose.value)


def trial_simulations(nlp: StageProblem, round_: Round) -> Indices:
    """The simulation numbers of the trials that were sent, a row for each."""
    sent = round_.sent[: round_.trials * len(nlp.members)].reshape(-1, len(nlp.members))
    rows = np.full((len(sent), nlp.realizations), -1)
    rows[:, nlp.members] = sent
    return rows


def finished_perturbations(nlp: StageProblem, round_: Round) -> Indices:
    sent = round_.sent[round_.trials * len(nlp.members) :]
    return sent[nlp.history.finished(sent)]


def candidates(nlp: StageProblem, groups: Iterable[Indices]) -> list[EvaluatedPoint]:
    """The points of these groups of simulations that could be an answer."""
    points = filter(None, map(nlp.point_at, groups))
    return [point for point in points if _is_allowed(nlp, nlp.controls(point))]


def on_the_plan(nlp: StageProblem, pairs: Indices, point: EvaluatedPoint) -> Indices:
    """Those pairs of simulations that have the point's plan."""
    if nlp.problem.plans is None:
        return pairs
    plans = nlp.history.plans
    return pairs[(plans[pairs] == plans[point.simulated.max()]).all(axis=(1, 2))]


def _is_allowed(nlp: StageProblem, x: Vector) -> bool:
    """Another run's simulations may lie beyond this one's bounds."""
    return bool((np.abs(x - 0.5) <= 0.5 + 1e-9).all()) and holds(nlp.problem.linear, x)


def paired(nlp: StageProblem, simulations: Indices, base: Indices) -> Indices:
    """Rows of (simulation, the base's simulation of its realization), where the two differ."""
    bases = base[nlp.history.realization[simulations]]
    controls = nlp.history.controls
    usable = (bases >= 0) & (controls[simulations] != controls[bases]).any(axis=1)
    return np.column_stack([simulations, bases])[usable]

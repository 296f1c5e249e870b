"""Laying out a round of simulations, and reading it back."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Indices, Matrix
from hpcopt.optimize.goal import Goal
from hpcopt.optimize.problem import arrived_well
from hpcopt.optimize.state import Round, Stage


@dataclass(frozen=True)
class Peers:
    """What a stage may draw on when it plans a round."""

    stages: list[Stage]  # those whose simulations it may use, itself included
    asked: list[Matrix]  # controls that are in the batch already


def lay_out(goal: Goal, trials: Matrix, perturbed: Matrix, realization: Indices) -> Round:
    """Each trial in every realization, then each perturbation in its own."""
    count = goal.realizations
    realization = np.concatenate([np.tile(np.arange(count), len(trials)), realization])
    return Round(len(trials), realization, np.vstack([trials.repeat(count, axis=0), perturbed]))


def trial_simulations(goal: Goal, round_: Round) -> Indices:
    """The simulation numbers of the trials that were sent, a row for each."""
    return round_.sent[: round_.trials * goal.realizations].reshape(-1, goal.realizations)


def finished_perturbations(goal: Goal, round_: Round) -> Indices:
    sent = round_.sent[round_.trials * goal.realizations :]
    return sent[arrived_well(goal.history.outputs[sent])]


def paired(goal: Goal, simulations: Indices, base: Indices) -> Indices:
    """Rows of (simulation, the base's simulation of its realization), where the two differ."""
    bases = base[goal.history.realization[simulations]]
    controls = goal.history.controls
    usable = (bases >= 0) & (controls[simulations] != controls[bases]).any(axis=1)
    return np.column_stack([simulations, bases])[usable]

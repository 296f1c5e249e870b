"""Laying out a round of simulations, and reading it back."""

import numpy as np

from hpcopt.arrays import Indices, Matrix
from hpcopt.optimize.goal import Goal, Site
from hpcopt.optimize.problem import arrived_well
from hpcopt.optimize.state import Round


def of_trials(goal: Goal, trials: Matrix) -> Round:
    count = goal.realizations
    return Round(len(trials), np.tile(np.arange(count), len(trials)), trials.repeat(count, axis=0))


def with_perturbations(before: Round | None, controls: Matrix, realization: Indices) -> Round:
    if before is None:
        return Round(0, realization, controls)
    paired = np.concatenate([before.realization, realization])
    return Round(before.trials, paired, np.vstack([before.unsent, controls]))


def trial_simulations(goal: Goal, round_: Round) -> Indices:
    """The simulation numbers of the trials that were sent, a row for each."""
    return round_.sent[: round_.trials * goal.realizations].reshape(-1, goal.realizations)


def finished_perturbations(goal: Goal, round_: Round) -> Indices:
    sent = round_.sent[round_.trials * goal.realizations :]
    return sent[arrived_well(goal.history.outputs[sent])]


def paired(goal: Goal, simulations: Indices, base: Site) -> Indices:
    """Rows of (simulation, the base's simulation of its realization), where the two differ."""
    bases = base.own[goal.history.realization[simulations]]
    controls = goal.history.controls
    usable = (bases >= 0) & (controls[simulations] != controls[bases]).any(axis=1)
    return np.column_stack([simulations, bases])[usable]

"""Backtracking, with the trials side by side (Nguyen et al. 2023, Algorithm 2)."""

import numpy as np

from hpcopt.arrays import Mask, Vector
from hpcopt.optimize import rounds
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.sqp.merit import merit
from hpcopt.optimize.state import Stage
from hpcopt.optimize.stosag.state import LineSearch


def step_size(settings: OptimizerSettings, cuts: int) -> float:
    return settings.max_step * settings.cut_factor**cuts


def acceptable(
    nlp: StageProblem,
    iterate: EvaluatedPoint,
    trial: EvaluatedPoint,
    line: LineSearch,
    penalties: Vector,
    cuts: int,
) -> bool:
    """Armijo's condition (Eq. 26), with no harm to constraints that the merit ignores (Eq. 28)."""
    settings, objective_weights = nlp.settings, nlp.objective_weights(0.0)
    before, after = nlp.values(iterate), nlp.values(trial.impute_from(iterate), iterate)
    decrease = settings.armijo * step_size(settings, cuts) * line.slope
    if (
        not merit(after, objective_weights, penalties) - merit(before, objective_weights, penalties)
        <= decrease
    ):
        return False
    harm = (after.violations - before.violations)[penalties == 0]
    return bool(np.all(harm <= settings.constraint_tolerance))


def winner(nlp: StageProblem, stage: Stage, arrived: Mask) -> int | None:
    """The first acceptable trial of those that have arrived. No later one can matter."""
    state, iterate = stage.method_state, stage.iterate
    if state is None or state.line is None:
        return None
    assert stage.round is not None and iterate is not None and state.penalties is not None
    for place, simulations in enumerate(rounds.trial_simulations(nlp, stage.round)):
        trial = nlp.point_at(simulations) if arrived[place] else None
        if trial and acceptable(
            nlp, iterate, trial, state.line, state.penalties, state.line.cuts + place
        ):
            return place
    return None

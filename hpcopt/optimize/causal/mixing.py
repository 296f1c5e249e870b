"""How far the field's totals follow their own model, and not the sum of the wells.

Either can be far the better: the wells' where they compete for one pressure, and the totals' in a
smooth field. So the share is the one that would have predicted the recent trials best.
"""

from collections.abc import Sequence

import numpy as np

from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.state import CausalState
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem


def share(state: CausalState) -> float:
    """Half, until a trial has told the two apart."""
    towards, apart = state.mixing
    return float(np.clip(towards / (apart + constants.MIXING_DOUBT), 0.0, 1.0)) if apart else 0.5


def learn(
    nlp: StageProblem,
    state: CausalState,
    iterate: EvaluatedPoint,
    trials: Sequence[EvaluatedPoint | None],
) -> None:
    if state.prediction is None or (opinions := state.prediction.opinions) is None:
        return
    state.mixing = constants.MIXING_MEMORY * state.mixing
    for trial, expected in zip(trials, opinions.changes, strict=True):
        if not trial or not (both := (trial.simulated >= 0) & (iterate.simulated >= 0)).any():
            continue
        before, after = (nlp.history.outputs[each.simulated[both]] for each in (iterate, trial))
        errors = (expected - (after - before).mean(axis=0)[opinions.rows]) * opinions.worth
        of_wells, of_totals = errors / (np.linalg.norm(errors) or 1.0)
        state.mixing += np.array([of_wells, of_wells - of_totals]) @ (of_wells - of_totals)

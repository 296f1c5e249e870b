"""When a stage of `causal` ends by itself."""

import numpy as np

from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.state import CausalState
from hpcopt.optimize.nlp import StageProblem
from hpcopt.optimize.state import Stage, StopReason


def check_convergence(nlp: StageProblem, stage: Stage, state: CausalState) -> StopReason:
    """End when the steps vanish, or when the last iterations have gained next to nothing."""
    assert stage.best is not None and stage.iterate is not None
    best = nlp.values(stage.best)
    feasible = nlp.feasible(best)
    score = (
        float(nlp.objective_weights(constants.EARLIER_OBJECTIVES) @ best.objectives)
        if feasible
        else -best.violation
    )
    if feasible != state.feasible:
        state.feasible, state.best_values = feasible, np.empty(0)
    state.best_values = np.append(state.best_values, score)
    if state.short_steps >= constants.SHORT_STEPS:
        return StopReason.CONVERGED
    # An iterate that is beyond a floor says nothing yet of what can be gained above it.
    is_patient = stage.parent is None or not nlp.feasible(nlp.values(stage.iterate))
    window, share = constants.FIRST_PATIENCE if is_patient else constants.LATER_PATIENCE
    gain = score - state.best_values[0]
    size = (
        min(abs(score), constants.GAINS * gain) if feasible else constants.VIOLATIONS * abs(score)
    )
    worthwhile = share * nlp.settings.objective_tolerance * size
    if len(state.best_values) > window and score - state.best_values[-1 - window] <= worthwhile:
        return StopReason.NO_GAIN
    return StopReason.NOT_YET

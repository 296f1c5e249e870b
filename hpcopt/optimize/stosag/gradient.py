"""StoSAG gradients from one iteration's perturbations (Nguyen et al. 2023, Algorithm 1)."""

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.optimize.nlp import Functions
from hpcopt.optimize.sqp.linearization import Differences

# The variance of a realization's own part of a gradient, relative to the part that all share.
_OWN_VARIANCE = 0.5


def simplex_gradients(differences: Differences, functions: Functions) -> Matrix:
    """The least gradients that explain the differences, a row for each function.

    With one realization this is the pseudo-inverse of Eq. 16. With more, each realization's
    gradient is a shared part plus its own, and the function's weights combine them.
    """
    steps, realization = differences.controls, differences.realization
    same = realization[:, None] == realization
    gram = (steps @ steps.T) * (1 + _OWN_VARIANCE * same)
    inverse = np.linalg.pinv(gram, rcond=1e-12, hermitian=True)
    changes = functions.outputs @ differences.outputs.T
    mixes = 1 + _OWN_VARIANCE * functions.weights[:, realization]
    # Row by row, so that one function's gradient is the same whichever others there are.
    return np.array(
        [(inverse @ row * mix) @ steps for row, mix in zip(changes, mixes, strict=True)]
    )

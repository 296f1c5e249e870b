"""MacKay's fixed point for the variances of a Bayesian regression (Eq. 6)."""

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.optimize.causal import constants


def variance_factor(terms: Matrix) -> Matrix:
    """What the data show of a variance over what it leads one to expect: `terms[0]` and `[1]`.

    The factor is drawn towards 1 where the data say little.
    """
    shown, expected = np.maximum(terms, 0.0)
    return np.clip((shown + 1) / (expected + 1), *constants.VARIANCE_FACTORS)

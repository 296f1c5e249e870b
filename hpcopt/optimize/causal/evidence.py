"""What the two Bayesian regressions share: the drift (Eq. 4) and the evidence update (Eq. 6)."""

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.optimize.causal import constants


def drift(products: Matrix, exponent: float) -> Matrix:
    """Twice the covariance of a fractional Brownian field that is zero at the iterate.

    The last two axes of `products` hold the inner products of the offsets from the iterate.
    """
    squares = np.einsum("...nn->...n", products)
    rows, columns = squares[..., :, None], squares[..., None, :]
    apart = np.maximum(rows + columns - 2 * products, 0.0)
    return np.asarray(rows**exponent + columns**exponent - apart**exponent)


def variance_factor(terms: Matrix) -> Matrix:
    """What the data show of a variance over what it leads one to expect: `terms[0]` and `[1]`.

    This is MacKay's fixed point. The factor is drawn towards 1 where the data say little.
    """
    shown, expected = np.maximum(terms, 0.0)
    return np.clip((shown + 1) / (expected + 1), *constants.VARIANCE_FACTORS)

"""Failures that are bad luck, and failures that are a breakdown."""

import itertools
import zlib

import numpy as np
import pytest

from hpcopt import RunError, minimize


def bowl(x):
    return float(((x - 0.3) ** 2).sum()), []


@pytest.mark.parametrize("seed", range(8))
def test_a_function_that_fails_at_one_point_in_four_is_minimized(seed):
    def fun(x):
        if x.any() and zlib.crc32(x.tobytes()) % 4 == 0:
            raise ValueError("no convergence")
        return bowl(x)

    assert minimize(fun, np.zeros(4), [(-1, 1)] * 4, 200, seed).fun < 0.05


@pytest.mark.parametrize(("size", "good"), [(2, 1), (2, 3), (4, 1), (4, 5), (12, 13)])
def test_a_function_that_stays_broken_is_an_error_and_not_an_answer(size, good):
    calls = itertools.count()

    def fun(x):
        if next(calls) >= good:
            raise ValueError("no licence")
        return bowl(x)

    with pytest.raises(RunError, match=r"Most of a batch failed.*no licence"):
        minimize(fun, np.zeros(size), [(-1, 1)] * size, 200)

import numpy as np
import pytest
from distributed import Client
from scipy.optimize import Bounds

import hpcopt

BOX = [(-5, 5), (-5, 5)]


def bowl(x):
    """Its least value on x0 + x1 <= 2 is 0.5, at (0.5, 1.5)."""
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2, [2 - x[0] - x[1]]


class Counted:
    def __init__(self, stop_at=None):
        self.seen, self.stop_at = [], stop_at

    def __call__(self, x):
        if len(self.seen) == self.stop_at:
            raise KeyboardInterrupt
        self.seen.append(tuple(x))
        return bowl(x)


def test_the_result_describes_the_best_point():
    fun = Counted()
    result = hpcopt.minimize(fun, [4, 4], Bounds(-5, 5), max_evaluations=200)
    assert result.x == pytest.approx([0.5, 1.5], abs=0.01)
    assert (result.success, result.fun, result.nfev) == (True, bowl(result.x)[0], len(fun.seen))
    assert result.maxcv <= 1e-3


def test_a_store_resumes_without_repeating_an_evaluation(tmp_path):
    whole, first, second = Counted(), Counted(stop_at=7), Counted()
    expected = hpcopt.minimize(whole, [4, 4], BOX, 60)
    with pytest.raises(KeyboardInterrupt):
        hpcopt.minimize(first, [4, 4], BOX, 60, store=tmp_path / "s")
    resumed = hpcopt.minimize(second, [4, 4], BOX, 60, store=tmp_path / "s")
    assert first.seen + second.seen == whole.seen
    assert (resumed.x.tolist(), resumed.nfev) == (expected.x.tolist(), expected.nfev)
    with pytest.raises(hpcopt.InputError, match="another x0"):
        hpcopt.minimize(bowl, [3, 4], BOX, 60, store=tmp_path / "s")


def test_a_dask_client_gives_the_same_result():
    def fun(x):
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2, [2 - x[0] - x[1]]

    options = {"processes": False, "n_workers": 2, "dashboard_address": "127.0.0.1:0"}
    with Client(host="127.0.0.1", protocol="tcp://", **options) as client:
        there = hpcopt.minimize(fun, [4, 4], BOX, 40, client=client)
    assert there.x.tolist() == hpcopt.minimize(fun, [4, 4], BOX, 40).x.tolist()


def test_an_impossible_constraint_is_named():
    result = hpcopt.minimize(lambda x: (x[0], [1.0, x[1] - 7]), [0, 0], BOX, 200)
    assert (result.success, result.maxcv) == (False, pytest.approx(2, abs=1e-3))
    assert "least infeasible" in result.message
    assert "c[1]" in result.message


def test_equal_bounds_fix_a_variable():
    result = hpcopt.minimize(bowl, [0, 0], [(-5, 5), (1.25, 1.25)], 100)
    assert result.x == pytest.approx([0.75, 1.25], abs=2e-3)


def test_a_failing_first_evaluation_shows_its_own_error():
    with pytest.raises(hpcopt.RunError, match="ZeroDivisionError") as caught:
        hpcopt.minimize(lambda x: 1 // 0, [0, 0], BOX)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("bounds", [[(0, 1)], [(0, 1), (2, 1)], [(0, 1), (0, np.inf)], None])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(hpcopt.InputError, match="bounds"):
        hpcopt.minimize(bowl, [0, 0], bounds)

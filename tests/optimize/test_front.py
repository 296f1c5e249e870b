import numpy as np
import pytest
from support.tanks import Tanks


@pytest.mark.parametrize("order", [(0, 2), (2, 0)])
def test_points_span_the_front_evenly(order):
    """The second objective is to produce little water."""
    tanks = Tanks()
    problem = tanks.problem(order=order, points=5)
    results = sorted(
        tanks.run(problem=problem, max_simulations=80).finish().results, key=lambda r: r.point
    )
    assert [(r.point, r.best.feasible, r.dominated) for r in results] == [
        (point, True, False) for point in range(1, 6)
    ]
    places = np.array([r.best.objectives[list(order)] for r in results])
    for end, (row, column) in zip(order, ((0, 0), (-1, 1)), strict=True):
        best = tanks.optimum(lambda y, end=end: problem.objectives[end] @ y[0])
        assert places[row, column] == pytest.approx(best, rel=5e-3)
    gaps = np.linalg.norm(np.diff(places / np.ptp(places, axis=0), axis=0), axis=1)
    assert gaps.min() > 0.6 * gaps.max()


def test_a_point_inside_the_front_cannot_be_bettered():
    tanks = Tanks()
    problem = tanks.problem(order=(0, 2), points=3)
    npv, _, water = (
        tanks.run(problem=problem, max_simulations=80).finish().results[2].best.objectives
    )

    def limits(y):
        return np.append(problem.constraints @ y[0] + 1, problem.objectives[2] @ y[0] - water)

    assert npv == pytest.approx(tanks.optimum(constraints=limits), rel=3e-3)

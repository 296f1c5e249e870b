import numpy as np
import pytest
from support import one_tank
from support.one_tank import StudyRun, controls
from support.tanks import Tanks

from hpcopt.optimize.causal import smoothing


def test_roughness_has_the_slopes_that_are_claimed_and_none_along_a_whole_series():
    problem, x = Tanks().problem(), np.random.default_rng(0).random(12)
    pairs = smoothing.free_neighbours(problem)
    value, gradient = smoothing.roughness(x, pairs)
    found = np.array([smoothing.roughness(x + h, pairs)[0] for h in 1e-7 * np.eye(12)])
    assert gradient == pytest.approx((found - value) / 1e-7, abs=1e-5)
    assert gradient @ (problem.control_series == 1) == pytest.approx(0)


def test_of_two_schedules_that_are_worth_the_same_the_smoother_is_preferred():
    """Only the sum of the controls counts, so the start's zigzag is worth nothing."""
    tanks = Tanks(wells=1, steps=20)
    worth = np.kron([[1.0, 0, 0]], np.ones(20))
    problem = tanks.problem(start=np.tile([0.1, 0.5], 10), objectives=worth)

    def simulate(x, realization):
        oil = np.append(np.zeros(19), 1 - (x.mean() - 0.5) ** 2)
        return np.concatenate([oil, np.zeros(20), x])

    def answer(weight):
        run = tanks.run(problem=problem, simulate=simulate, smoothing=weight, max_simulations=100)
        x = run.finish().answer()
        assert x.mean() == pytest.approx(0.5, abs=0.03)
        return np.abs(np.diff(x)).mean()

    assert answer(1) < 0.5 * answer(0)


@pytest.mark.parametrize("reported", [one_tank.EVERYTHING, ()], ids=["wells", "field rates"])
def test_held_controls_are_held_in_every_simulation_and_still_optimized(tmp_path, reported):
    study = one_tank.write_study(
        tmp_path,
        producers=controls("liquid_rate", 0, 2000, 500) + "\nhold = [2, 4]",
        injector=controls("water_injection", 0, 1500) + "\nhold = 3",
        reported=reported,
        steps=6,
    )
    run = StudyRun(study, max_simulations=80).finish()
    tried = run.history.controls.reshape(-1, 4, 6)
    assert np.flatnonzero(np.diff(tried[:, 0]).any(axis=0)).tolist() == [2]
    assert np.flatnonzero(np.diff(tried[:, 1:]).any(axis=(0, 1))).tolist() == [1]
    best = run.results[0].best
    assert best.feasible and best.objectives[0] > 0.96 * one_tank.npv_of_dry_oil(2000, steps=6)

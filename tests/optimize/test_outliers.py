import numpy as np
import pytest
from support.one_tank import StudyRun, controls, npv_of_dry_oil, write_study
from support.tanks import Tanks


def with_wild(simulate, at, size):
    """The simulations numbered `at` give `size` for one value."""
    count = iter(range(10_000))

    def wild(x, realization):
        found = simulate(x, realization)
        if next(count) in at:
            (found[0] if isinstance(found, tuple) else found)[1] = size
        return found

    return wild


@pytest.mark.parametrize("size", [1e8, -1e9, 1e20])
def test_wild_results_are_set_aside_and_the_optimum_is_still_found(tmp_path, size):
    run = StudyRun(write_study(tmp_path, steps=3), max_simulations=30)
    run.simulate = with_wild(run.simulate, (3, 8), size)
    best = run.finish().results[0].best
    assert run.state.set_aside.tolist() == [3, 8]
    assert best.feasible
    assert best.objectives[0] == pytest.approx(npv_of_dry_oil(2000, steps=3), rel=0.02)


@pytest.mark.parametrize("at", [4, 11], ids=["perturbation", "trial"])
def test_the_papers_method_takes_a_wild_result_for_a_failed_one(at):
    tanks = Tanks()
    runs = [
        tanks.run("stosag", simulate=with_wild(tanks.simulate, (at,), size), max_simulations=60)
        for size in (1e9, np.nan)
    ]
    assert np.array_equal(*(run.finish().history.controls for run in runs))


def test_a_start_that_gives_next_to_nothing_makes_no_result_wild():
    tanks = Tanks(start=1e-7)
    run = tanks.run(
        simulate=lambda x, r: np.tile(x.reshape(3, 4).sum(axis=0), 3), max_simulations=40
    )
    assert not len(run.finish().state.set_aside)


def test_nor_does_a_trickle_set_a_whole_run_of_narrow_rounds_aside(tmp_path):
    producers = controls("bhp", 1000, 3500, initial=2999.999999)
    study = write_study(tmp_path, producers, controls("water_injection", 0, 0), steps=3)
    run = StudyRun(study, max_simulations=40, perturbations=1).finish()
    assert len(run.state.set_aside) < 5
    assert run.results[0].best.objectives[0] > 0.9 * npv_of_dry_oil(2000, steps=3)

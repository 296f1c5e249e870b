"""`causal` from an infeasible start on which its linear model is of no use."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from support.optimizing import Run
from support.tanks import Tanks

from benchmarks.optimizer.fields import FIELDS
from benchmarks.optimizer.tasks import proxy_task
from hpcopt.optimize.problem import LinearLimits, Role
from hpcopt.optimize.serialize import from_plain, to_plain
from hpcopt.optimize.settings import OptimizerSettings


def restorations(run):
    """The batches that hold nothing but trials with every control of a type alike."""
    group = run.problem.control_group
    return [
        batch
        for batch in run.batches
        if (batch.role == Role.TRIAL).all()
        and all(np.ptp(batch.controls[:, group == g], axis=1).max() < 1e-6 for g in set(group))
    ]


@pytest.fixture(scope="module")
def one_tank():
    """The proxy, so permeable that all the producers share one pressure."""
    field = FIELDS["paper"]
    geometry = field.geometry._replace(permeability=7800.0, well_index=0.75)
    return proxy_task(replace(field, geometry=geometry, bhp=(1000, 3700)))


def test_wells_that_share_one_pressure_become_feasible_and_then_gain(one_tank):
    def simulate(x, realization):
        return one_tank.simulate(x[None], np.array([realization]))[0]

    run = Run(one_tank.problem, OptimizerSettings(seed=1, max_simulations=130), simulate)
    while run.state.batch is not None:
        run.round()
        run.state = from_plain(to_plain(run.state))
    (restoration,) = restorations(run)
    found = run.results[0].trace.best
    assert len(restoration) == 4
    assert found[-1] > 1.05 * found[np.isfinite(found)][0]


def test_an_impossible_limit_costs_one_restoration_which_keeps_the_linear_limits():
    tanks = Tanks(2, 3, water_limit=0.01)
    at_most_5 = LinearLimits(
        sparse.csr_array(np.ones((1, 6))), np.array([-np.inf]), np.array([5.0])
    )
    run = tanks.run(problem=tanks.problem(linear=at_most_5)).finish()
    (restoration,) = restorations(run)
    assert restoration.controls.sum(axis=1).max() == pytest.approx(5)


def test_a_search_that_nears_the_feasible_set_needs_no_restoration():
    run = Tanks(start=1.0).run(max_simulations=100).finish()
    assert run.results[0].trace.violation[0] > 1
    assert restorations(run) == []


def test_corners_that_fail_to_simulate_do_not_stop_the_run():
    tanks = Tanks(2, 3, water_limit=0.01)

    def simulate(x, realization):
        return np.full(9, np.nan) if x.min() == 1 else tanks.simulate(x)

    run = tanks.run(simulate=simulate).finish()
    (restoration,) = restorations(run)
    assert np.isnan(
        run.history.outputs[restoration.first : restoration.first + len(restoration)]
    ).any()
    assert run.results[0].converged
    assert run.answer() == pytest.approx(0, abs=1e-3)

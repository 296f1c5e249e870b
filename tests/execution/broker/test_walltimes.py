import asyncio
import time

import pytest

from hpcopt.errors import RunError
from hpcopt.execution.batch.commands import QueuedJob
from hpcopt.execution.broker.walltimes import Walltimes
from hpcopt.execution.settings import ClusterSettings


@pytest.fixture
def life(tmp_path, monkeypatch):
    """Begins a coordinator's life in a job of `limit` seconds, which then lasts `lived`."""
    (tmp_path / "cluster").mkdir()
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])

    def begin(limit, lived=0):
        walltimes = Walltimes(ClusterSettings(kind="allocation"), tmp_path)
        job = QueuedJob("7", "RUNNING", limit, clock[0] + limit, False, "", "run")
        asyncio.run(walltimes.update([job], []))
        walltimes.check_predecessor()
        clock[0] += lived
        return walltimes

    return begin


def test_workers_end_when_their_coordinator_leaves(life):
    assert life(3600).worker_ends("7") == 3600 - 120


def test_a_simulation_that_outlasted_the_coordinators_job_is_not_requeued_for_ever(life):
    life(3600, lived=3480).note_fruitless_end(longest_running=3470)
    with pytest.raises(RunError, match=r"at least 00:57:50.*Raise cluster\.walltime"):
        life(3600)


@pytest.mark.parametrize(
    ("lived", "running", "next_limit"),
    [(3480, 3470, 7200), (2000, 1990, 3600), (3480, 100, 3600)],
    ids=["the limit was raised", "it was preempted", "its workers came late"],
)
def test_the_next_job_gets_its_chance_when(life, lived, running, next_limit):
    life(3600, lived).note_fruitless_end(running)
    assert life(next_limit).lifetime[0] == next_limit - 120

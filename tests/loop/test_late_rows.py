"""Wide rounds do not wait for their perturbations, and still take one path."""

import random
from dataclasses import dataclass, field

import numpy as np
import pytest
from support import one_tank

from hpcopt.errors import Interrupted
from hpcopt.execution.jobs import JobResult, PoolStatus
from hpcopt.loop.coordinator import Coordinator
from hpcopt.runs.create import create_run
from hpcopt.runs.simulations import Simulations
from hpcopt.store.writer import open_store
from hpcopt.study.load import load_study

SETTINGS = """[optimizer]
perturbations = 12
late_perturbations = 14
max_simulations = 220
control_tolerance = 0.0
objective_tolerance = 0.0
"""


@dataclass
class ShuffledPool:
    """Ends jobs in any order, and with `lazy` those that can wait only when no other is left."""

    folder: object
    seed: int
    lazy: bool = False
    jobs: list = field(default_factory=list)

    def submit(self, job):
        self.jobs.append(job)
        random.Random(self.seed + len(self.jobs)).shuffle(self.jobs)

    def cancel(self, name):
        raise AssertionError(f"{name} was cancelled")

    def collect(self, timeout):
        if self.lazy:
            self.jobs.sort(key=lambda job: (job.can_wait, int(job.name.rpartition("-")[2])))
        ended, self.jobs = self.jobs[:3], self.jobs[3:]
        return [JobResult(j.name, "returned", j.function(self.folder, *j.arguments)) for j in ended]

    def status(self):
        return PoolStatus()


def run(folder, pool, stop_at=()):
    study = load_study(one_tank.write_study(folder, steps=3, more=one_tank.LIQUID_LIMIT + SETTINGS))
    made, most_late = create_run(study, folder / "run"), 0
    for stop in (*stop_at, np.inf):
        pool.jobs.clear()
        with open_store(made.store) as store:
            work = Simulations(study, study.problem().objectives, made, store, print)
            coordinator = Coordinator(study.problem(), work, store.state, store)

            def watch(coordinator=coordinator, stop=stop):
                nonlocal most_late
                most_late = max(most_late, len(coordinator.state.late))
                if coordinator.rows >= stop:
                    raise Interrupted("stopped")

            if stop < np.inf:
                with pytest.raises(Interrupted):
                    coordinator.run(pool, watch)
            else:
                coordinator.run(pool, watch)
                assert sorted(store.read("number")) == list(range(coordinator.state.asked))
    return coordinator.memory.view().controls, most_late


def test_the_path_depends_on_neither_the_order_of_results_nor_a_stop(tmp_path):
    prompt, most_late = run(tmp_path / "a", ShuffledPool(tmp_path, 1))
    lazy, _ = run(tmp_path / "b", ShuffledPool(tmp_path, 2, lazy=True), stop_at=(125, 150))
    assert most_late >= 2
    assert np.array_equal(prompt, lazy)

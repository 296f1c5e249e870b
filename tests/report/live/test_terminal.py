"""What a live run says of how far it is."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
from support.studies import write_study

from hpcopt.execution.jobs import JobResult, PoolStatus
from hpcopt.loop.coordinator import Coordinator
from hpcopt.report.live import meter as metering
from hpcopt.report.live.meter import ProgressMeter
from hpcopt.report.live.terminal import Display
from hpcopt.runs.create import create_run
from hpcopt.runs.simulations import Simulations
from hpcopt.simulators.base import Output
from hpcopt.store.writer import open_store
from hpcopt.study.load import load_study


def test_a_line_is_written_when_workers_join_the_queue_and_when_they_connect():
    stream = io.StringIO()
    display = Display(stream, None)
    waiting, working = PoolStatus(queued_slots=2, queue_reason="Priority"), PoolStatus(2, 2)
    for workers in (PoolStatus(), waiting, waiting, PoolStatus(), working, working):
        counts = {"stages": [], "finished": 0, "failed": 0, "seconds_left": None}
        display.show(counts | {"workers": vars(workers)})
    assert stream.getvalue().splitlines() == [
        "0 simulations, 0 failed; 0 of 0 workers busy, 2 waiting in SLURM's queue (Priority)",
        "0 simulations, 0 failed; 2 of 2 workers busy",
    ]


class SteadyPool:
    """One worker, and a clock of its own on which each simulation takes 100 s."""

    def __init__(self):
        self.jobs, self.now = [], 0.0

    def submit(self, job):
        self.jobs.append(job)

    def collect(self, timeout):
        job, self.now = self.jobs.pop(0), self.now + 100
        gas, *bhp = job.arguments[1].controls.values()
        oil = np.sin(np.cumsum(bhp[0] - bhp[1]) / 300) * 1000 + gas / 10
        rates = {"FOPR": oil, "FWPR": oil * 0, "FGPR": gas / 2, "FGIR": gas}
        return [JobResult(job.name, "returned", Output(rates), "", 100.0)]


def test_the_time_left_counts_the_round_in_flight(tmp_path, monkeypatch):
    study = load_study(write_study(tmp_path, {', "npctc"': ""}))
    folder, pool, said = create_run(study, tmp_path / "run", 36), SteadyPool(), {}
    monkeypatch.setattr(metering, "time", SimpleNamespace(monotonic=lambda: pool.now))
    with open_store(folder.store) as store:
        work = Simulations(study, study.problem().objectives, folder, store, print)
        coordinator = Coordinator(study.problem(), work, store.state, store)
        meter = ProgressMeter(coordinator, store, round_size=1)
        coordinator.run(
            pool, lambda: said.update({len(store): meter.read(PoolStatus(1))["seconds_left"]})
        )
    assert said == pytest.approx({0: None} | {done: 100 * (36 - done) for done in range(1, 37)})


def test_the_time_left_has_a_long_round_for_each_answers_check(tmp_path):
    study = load_study(write_study(tmp_path, {', "npctc"': ""}))
    folder, said = create_run(study, tmp_path / "run", 36), []
    with open_store(folder.store) as store:
        work = Simulations(study, study.problem().objectives, folder, store, print)
        coordinator = Coordinator(study.problem(), work, store.state, store)
        plain = coordinator.settings

        def look():
            for settings in (plain.model_copy(update={"verify_step_days": 10.0}), plain):
                coordinator.settings = settings
                said.append(
                    ProgressMeter(coordinator, store, 4).read(PoolStatus(32))["seconds_left"]
                )

        coordinator.run(SteadyPool(), look)
    assert said[4] == said[5] + 400

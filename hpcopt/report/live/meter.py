"""How far a live run is, as its coordinator measures it."""

import time
from typing import Any

import numpy as np

from hpcopt.execution.jobs import PoolStatus
from hpcopt.loop.coordinator import Coordinator
from hpcopt.loop.rows import Outcome, count_outcomes
from hpcopt.optimize.problem import StageResult
from hpcopt.report.progress import Progress
from hpcopt.runs.view import stage_label
from hpcopt.store.snapshot import Snapshot
from hpcopt.study.definition import Definition
from hpcopt.study.obstacles import describe_obstacle


def _stage(stage: StageResult, definition: Definition) -> dict[str, Any]:
    best = stage.best
    return {
        "label": stage_label(stage, definition),
        "dollars": definition.in_dollars(definition.objectives[stage.objective]),
        "state": "ended" if stage.finished else "running" if stage.started else "waiting",
        "iteration": stage.iterations,
        "simulations": stage.simulations,
        "objective": None if best is None else float(best.objectives[stage.objective]),
        "violation": None if best is None else float(best.violation),
        "feasible": best is not None and bool(best.feasible),
        "obstacle": stage.obstacle and describe_obstacle(definition, stage.obstacle),
    }


class ProgressMeter:
    def __init__(self, coordinator: Coordinator, store: Snapshot) -> None:
        self._coordinator, self._store = coordinator, store
        self._definition = Definition(**store.record["definition"])
        self._first_result: tuple[float, int] | None = None
        self._rows_before = len(store)

    def _durations(self) -> Any:
        seconds = self._store.read("duration")  # an imported simulation has none
        return seconds[(self._store.read("outcome") == Outcome.FINISHED) & np.isfinite(seconds)]

    @property
    def longest(self) -> float | None:
        """The seconds of the longest simulation that has finished."""
        return max(self._durations().tolist(), default=None)

    def _seconds_left(self, durations: Any, slots: int) -> float | None:
        """Until every stage's budget is spent: at this coordinator's pace, once it has one."""
        coordinator, stages = self._coordinator, self._coordinator.stages
        budget, outstanding = coordinator.settings.max_simulations, coordinator.outstanding
        left = outstanding + sum(max(budget - s.simulations, 0) for s in stages if not s.finished)
        spent = sum(stage.simulations for stage in stages) - outstanding
        if self._first_result is None and len(self._store) > self._rows_before:
            self._first_result = (time.monotonic(), spent)
        if self._first_result is not None:
            since, before = self._first_result
            if spent - before >= 2 * max(slots, 10):
                return left * (time.monotonic() - since) / (spent - before)
        return float(left * durations.mean() / slots) if len(durations) and slots else None

    def read(self, workers: PoolStatus) -> Progress:
        durations = self._durations()
        return {
            "stages": [_stage(stage, self._definition) for stage in self._coordinator.stages],
            "finished": len(durations),
            "failed": count_outcomes(self._store)[1],
            "workers": vars(workers),
            "seconds_left": self._seconds_left(durations, workers.slots),
        }

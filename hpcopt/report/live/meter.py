"""How far a live run is, as its coordinator measures it."""

import math
import time
from typing import Any

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.execution.jobs import PoolStatus
from hpcopt.loop.coordinator import Coordinator
from hpcopt.loop.rows import Outcome, count_outcomes
from hpcopt.optimize.problem import Role, StageResult
from hpcopt.report.progress import Progress
from hpcopt.runs.view import stage_label
from hpcopt.store.snapshot import Snapshot
from hpcopt.study.definition import Definition
from hpcopt.study.obstacles import describe_obstacle

# Until a check has finished, one is taken to last as long as so many simulations.
_CHECK_LONGER = 4


def _stage(stage: StageResult, definition: Definition) -> dict[str, Any]:
    best = stage.best
    return {
        "label": stage_label(stage, definition),
        "dollars": definition.in_dollars(definition.objectives[stage.objective]),
        "currency": definition.prices.currency,
        "state": "ended" if stage.finished else "running" if stage.started else "waiting",
        "iteration": stage.iterations,
        "simulations": stage.simulations,
        "objective": None if best is None else float(best.objectives[stage.objective]),
        "violation": None if best is None else float(best.violation),
        "feasible": best is not None and bool(best.feasible),
        "obstacle": stage.obstacle and describe_obstacle(definition, stage.obstacle),
    }


class ProgressMeter:
    """`round_size` is the simulations that a round is expected to have."""

    def __init__(self, coordinator: Coordinator, store: Snapshot, round_size: int) -> None:
        self._coordinator, self._store, self._round_size = coordinator, store, round_size
        self._definition = Definition(**store.record["definition"])
        self._first_result: tuple[float, int] | None = None
        self._rows_before = len(store)
        # The last look, and the seconds that the connected slots have had, and have been busy.
        self._looked, self._had, self._busy = (time.monotonic(), PoolStatus()), 0.0, 0.0

    def _durations(self, checks: bool | None = None) -> Vector:
        seconds = self._store.read("duration")  # an imported simulation has none
        own = (self._store.read("outcome") == Outcome.FINISHED) & np.isfinite(seconds)
        if checks is not None:
            own &= (self._store.read("role") == Role.VERIFICATION) == checks
        own &= self._store.read("role") != Role.HISTORY
        return seconds[own]

    def longest(self, checks: bool) -> float | None:
        """The seconds of the longest that has finished, of the checks or of the others."""
        return max(self._durations(checks).tolist(), default=None)

    def _seconds_left(self, slots: int) -> float | None:
        """The search's, and then a round for the check of each answer."""
        durations, stages = self._durations(checks=False), self._coordinator.stages
        search = self._seconds_to_search(durations, slots)
        if search is None or not (self._coordinator.settings.verify_step_days and len(durations)):
            return search
        checks = len(self._definition.realizations.numbers) * sum(not s.finished for s in stages)
        each = self.longest(checks=True) or _CHECK_LONGER * float(durations.mean())
        return search + math.ceil(checks / max(slots, 1)) * each

    def _seconds_to_search(self, durations: Vector, slots: int) -> float | None:
        """Until every stage's budget is spent: at this coordinator's pace, once it has one."""
        coordinator, stages = self._coordinator, self._coordinator.stages
        budget, outstanding = coordinator.settings.max_simulations, coordinator.outstanding
        left = outstanding + sum(max(budget - s.simulations, 0) for s in stages if not s.finished)
        spent = sum(stage.simulations for stage in stages) - outstanding
        if self._first_result is None and len(self._store) > self._rows_before:
            self._first_result = (time.monotonic(), spent)
        if self._first_result is not None:
            since, before = self._first_result
            if spent - before >= 3 * self._round_size:
                return left * (time.monotonic() - since) / (spent - before)
        if not (len(durations) and slots):
            return None
        # Rounds follow one another, however many workers there are.
        return (
            math.ceil(left / self._round_size)
            * math.ceil(self._round_size / slots)
            * float(durations.mean())
        )

    def _used(self, workers: PoolStatus) -> float | None:
        """The share of the connected workers' time that went to simulations."""
        (then, before), now = self._looked, time.monotonic()
        self._looked = now, workers
        self._had += max(before.slots, workers.slots) * (now - then)
        self._busy += before.busy * (now - then)
        ended = np.nansum(self._store.read("duration")[self._rows_before :])
        # Looks miss short simulations, and the store lacks those that are still running.
        return min(max(self._busy, float(ended)) / self._had, 1.0) if self._had and ended else None

    def read(self, workers: PoolStatus) -> Progress:
        calendar = self._definition.calendar
        return {
            "stages": [_stage(stage, self._definition) for stage in self._coordinator.stages],
            "span": f"{calendar.day(0)} to {calendar.day(calendar.edges[-1])}",
            "finished": len(self._durations()),
            "failed": count_outcomes(self._store)[1],
            "workers": vars(workers),
            "used": self._used(workers),
            "seconds_left": self._seconds_left(workers.slots),
        }

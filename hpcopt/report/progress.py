"""How far a live run is: measured by its coordinator, shown on its terminal and in its log."""

import contextlib
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from hpcopt import words
from hpcopt.execution.jobs import PoolStatus
from hpcopt.ledger import Outcome
from hpcopt.optimize.problem import StageResult
from hpcopt.runs.view import stage_label
from hpcopt.store.snapshot import Snapshot
from hpcopt.study.definition import Definition
from hpcopt.study.obstacles import obstacle_words

if TYPE_CHECKING:
    from hpcopt.coordinator import Coordinator

# JSON: stages (label, state, iteration, simulations, objective, violation, feasible, obstacle),
# finished, failed, workers (a PoolStatus), seconds_left (at most; null until known), and the
# addresses dashboard, page and tunnel.
Progress = dict[str, Any]

_MOST_FAILURES_SAID = 20
_QUIET_SECONDS = 300  # the longest that plain output stays silent


def _stage(stage: StageResult, definition: Definition) -> dict[str, Any]:
    best = stage.best
    return {
        "label": stage_label(stage),
        "state": "ended" if stage.finished else "running" if stage.started else "waiting",
        "iteration": stage.iterations,
        "simulations": stage.simulations,
        "objective": None if best is None else float(best.objectives[stage.objective]),
        "violation": None if best is None else float(best.violation),
        "feasible": best is not None and bool(best.feasible),
        "obstacle": stage.obstacle and obstacle_words(definition, stage.obstacle),
    }


class ProgressMeter:
    def __init__(self, coordinator: "Coordinator", store: Snapshot) -> None:
        self._coordinator, self._store = coordinator, store
        self._definition = Definition(**store.record["definition"])
        self._first_result: tuple[float, int] | None = None
        self._rows_before = len(store)

    def _durations(self) -> Any:
        return self._store.read("duration")[self._store.read("outcome") == Outcome.FINISHED]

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
            "failed": len(self._store) - len(durations),
            "workers": vars(workers),
            "seconds_left": self._seconds_left(durations, workers.slots),
        }


def address_lines(progress: Progress) -> list[str]:
    """Where to watch the run."""
    labels = {"dashboard": "Dashboard", "page": "Live page", "tunnel": "From your own machine"}
    return [f"{label}: {progress[key]}" for key, label in labels.items() if progress.get(key)]


def workers_line(progress: Progress) -> str:
    """The workers, the queue and the time left."""
    workers = PoolStatus(**progress["workers"])
    parts = [f"{workers.busy} of {words.count(workers.slots, 'worker')} busy"]
    if workers.queued_slots:
        reason = f" ({workers.queue_reason})" if workers.queue_reason else ""
        parts.append(f"{workers.queued_slots} waiting in SLURM's queue{reason}")
    if workers.lost:
        parts.append(f"{words.count(workers.lost, 'lost attempt')} retried")
    if progress["seconds_left"]:
        parts.append(f"at most {words.duration(progress['seconds_left'])} left")
    return ", ".join(parts)


def _totals(progress: Progress) -> str:
    done = words.count(progress["finished"], "simulation")
    return f"{done}, {progress['failed']} failed; {workers_line(progress)}"


def _cells(stage: dict[str, Any]) -> list[str]:
    best = ["-", "-"]
    if stage["objective"] is not None:
        value = words.dollars(stage["objective"]) if stage["feasible"] else "none feasible"
        best = [value, f"{stage['violation']:.2%}"]
    return [stage["label"], str(stage["iteration"]), *best, f"{stage['simulations']:,}"]


class Display:
    """A table that redraws itself on a terminal; elsewhere, and in the log, plain lines."""

    def __init__(self, stream: TextIO, log: Path | None) -> None:
        self._stream, self._log = stream, log
        self._live: Live | None = None
        self._last: dict[str, object] = {}
        self._last_line = time.monotonic()
        self._failures = 0
        self._warned: set[str] = set()
        if stream.isatty():
            console = Console(file=stream)
            self._live = Live(console=console, auto_refresh=False, transient=True)

    def log(self, text: str) -> None:
        if self._log is None:
            return
        with contextlib.suppress(OSError), self._log.open("a", encoding="utf-8") as file:
            file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {words.printable(text)}\n")

    def say(self, text: str) -> None:
        """A closed terminal or a full disk must not stop the run."""
        self.log(text)
        with contextlib.suppress(OSError):
            if self._live is not None:
                self._live.console.print(Text(words.printable(text)), soft_wrap=True)
            else:
                print(words.printable(text), file=self._stream, flush=True)

    def say_failure(self, text: str) -> None:
        self._failures += 1
        (self.say if self._failures <= _MOST_FAILURES_SAID else self.log)(f"Failed: {text}")

    def _lines(self, progress: Progress) -> list[str]:
        """What is new since the last call."""
        lines = []
        for i, stage in enumerate(progress["stages"]):
            label, iteration, best, violation, _ = _cells(stage)
            if best != "-" and self._last.get(str(i)) != (iteration, stage["state"]):
                self._last[str(i)] = (iteration, stage["state"])
                found = f"best {best}, worst violation {violation}"
                if not stage["feasible"]:
                    found = f"nothing feasible yet, least violation {violation}"
                lines.append(f"Stage {label}: iteration {iteration}, {found}; {_totals(progress)}")
        workers = PoolStatus(**progress["workers"])
        queue = None if workers.slots else self._last.get("queue")  # jobs may be starting
        if workers.queued_slots:
            queue = workers.queued_slots, workers.queue_reason
        quiet = time.monotonic() - self._last_line > _QUIET_SECONDS
        if not lines and (quiet or queue != self._last.get("queue")):
            lines.append(_totals(progress))
        self._last["queue"] = queue
        return lines

    def show(self, progress: Progress) -> None:
        for line in self._lines(progress):
            self._last_line = time.monotonic()
            (self.say if self._live is None else self.log)(line)
        for stage in progress["stages"]:
            if stage["obstacle"] and stage["label"] not in self._warned:
                self._warned.add(stage["label"])
                self.say(f"Stage {stage['label']}: {stage['obstacle']}")
        if self._live is not None:
            table = Table("Stage", box=None)
            for heading in ("Iteration", "Best", "Worst violation", "Simulations"):
                table.add_column(heading, justify="right")
            for stage in progress["stages"]:
                table.add_row(*_cells(stage), style="" if stage["state"] == "running" else "dim")
            with contextlib.suppress(OSError):
                self._live.start()
                self._live.update(Group(table, Text(f" {_totals(progress)}")), refresh=True)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            if self._live is not None:
                self._live.stop()

"""A live run's progress on its terminal, and in its log."""

import contextlib
import time
from pathlib import Path
from typing import Any, TextIO

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from hpcopt.execution.jobs import PoolStatus
from hpcopt.formats import display
from hpcopt.report.progress import Progress, best_objective, workers_line

_MOST_FAILURES_SAID = 20
_QUIET_SECONDS = 300  # the longest that plain output stays silent


def _totals(progress: Progress) -> str:
    done = display.count(progress["finished"], "simulation")
    return f"{done}, {progress['failed']} failed; {workers_line(progress)}"


def _cells(stage: dict[str, Any]) -> list[str]:
    best = ["-", "-"]
    if stage["objective"] is not None:
        best = [best_objective(stage), f"{stage['violation']:.2%}"]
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
            file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {display.printable(text)}\n")

    def say(self, text: str) -> None:
        """A closed terminal or a full disk must not stop the run."""
        self.log(text)
        with contextlib.suppress(OSError):
            if self._live is not None:
                self._live.console.print(Text(display.printable(text)), soft_wrap=True)
            else:
                print(display.printable(text), file=self._stream, flush=True)

    def say_failure(self, text: str) -> None:
        self._failures += 1
        (self.say if self._failures <= _MOST_FAILURES_SAID else self.log)(f"Failed: {text}")

    def _lines(self, progress: Progress) -> list[str]:
        """What is new since the last call."""
        lines = []
        for i, stage in enumerate(progress["stages"]):
            label, iteration, best, violation, _ = _cells(stage)
            if best != "-" and self._last.get(str(i)) != (iteration, best, stage["state"]):
                self._last[str(i)] = (iteration, best, stage["state"])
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

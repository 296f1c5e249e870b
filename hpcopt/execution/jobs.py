"""What the coordinator sees of the workers."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol

LOG_NAME = "simulator.log"


@dataclass(frozen=True)
class Job:
    """`function(workdir, *arguments)`, run in a process that can be ended with its children.

    `workdir` is a new, empty folder for each attempt, removed afterwards. All that the function and
    its children print is the attempt's log. If the job fails, the folder `keep` is made, with the
    log as `LOG_NAME` and the smaller files of `workdir`.

    `name` is unique in the run and reads "<what>-<number>"; the dashboard groups by <what>.
    """

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    timeout: float
    keep: Path | None = None
    #: A check in finer time steps takes longer than a simulation, and the run can do without it.
    is_check: bool = False
    can_wait: bool = False  # behind any other job


@dataclass(frozen=True)
class JobResult:
    """A job's end. `value` is what it returned; otherwise `message` says what happened."""

    name: str
    outcome: Literal["returned", "raised", "timed out", "given up"]
    value: Any = None
    message: str = ""
    seconds: float = 0.0
    log_tail: str = ""  # the last lines of a failure's log


@dataclass(frozen=True)
class PoolStatus:
    slots: int = 0  # jobs that the connected workers can run at a time
    busy: int = 0
    waiting: int = 0  # jobs with no worker yet
    queued_slots: int = 0  # slots that wait in the batch system's queue
    queue_reason: str = ""  # in the batch system's own words
    lost: int = 0  # attempts lost with their worker, and tried again


class Pool(Protocol):
    """Runs jobs in the order given. A job whose worker is lost runs again."""

    def submit(self, job: Job) -> None: ...

    def cancel(self, name: str) -> None:
        """Drop the job. If it finishes before it can be ended, `collect` still returns it."""

    def collect(self, timeout: float) -> list[JobResult]:
        """All that have ended, waiting up to `timeout` for one. RunError if none ever can."""
        ...

    def status(self) -> PoolStatus:
        """Answers at once, from what is already known."""
        ...

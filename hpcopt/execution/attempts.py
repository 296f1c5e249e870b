"""A job on its way to a runner, and how an attempt at it ended."""

import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, cast

import cloudpickle

from hpcopt.errors import Interrupted, RunError
from hpcopt.execution.jobs import Job, JobResult

#: A job is given up when it has taken this many runners or workers with it.
MAX_DEATHS = 4
#: Or when it was evicted this often, which no cluster does to an innocent job.
MAX_EVICTIONS = 25


@dataclass(frozen=True)
class PickledJob:
    """A job with its function and arguments pickled: only the runner unpickles them."""

    name: str
    payload: bytes
    timeout: float
    keep: Path | None
    preload: tuple[str, ...]  # modules of hpcopt that runners can share instead of importing
    is_check: bool = False
    can_wait: bool = False

    @classmethod
    def of(cls, job: Job) -> "PickledJob":
        parts = (job.function, *job.arguments)
        modules = {getattr(part, "__module__", None) or "" for part in parts}
        return cls(
            name=job.name,
            payload=cloudpickle.dumps((job.function, job.arguments)),
            timeout=job.timeout,
            keep=job.keep and job.keep.absolute(),
            preload=tuple(sorted(name for name in modules if name.startswith("hpcopt."))),
            is_check=job.is_check,
            can_wait=job.can_wait,
        )


AttemptOutcome = Literal[
    "returned",
    "raised",
    "timed out",
    "given up",
    "cancelled",
    "died",  # its runner did, alone
    "lost",  # with all that ran beside it
    "evicted",  # by a signal from outside
    "broken",  # no job can run on this worker
    "disk full",
    "no time",  # is left to its worker
    "not ready",  # its worker has not been admitted
]


@dataclass(frozen=True)
class AttemptResult:
    outcome: AttemptOutcome
    value: bytes = b""
    message: str = ""
    seconds: float = 0.0
    log_tail: str = ""

    @classmethod
    def of_error(cls, error: Exception, seconds: float = 0.0) -> "AttemptResult":
        outcome: AttemptOutcome = "disk full" if isinstance(error, Interrupted) else "broken"
        return cls(outcome, message=str(error), seconds=seconds)

    @property
    def fault(self) -> RunError | None:
        """What is wrong with the worker's machine. It ends the run if there is no other."""
        kind = {"broken": RunError, "disk full": Interrupted}.get(self.outcome)
        return kind(self.message) if kind else None

    def raise_if_fatal(self) -> None:
        if self.fault:
            raise self.fault

    @property
    def turned_down(self) -> bool:
        """Whether the cause lies with the worker, so that the job is charged nothing."""
        return self.outcome in ("broken", "disk full", "no time", "not ready")

    @property
    def final(self) -> bool:
        return self.outcome in ("returned", "raised", "timed out", "given up")

    def done(self, name: str) -> JobResult:
        value = pickle.loads(self.value) if self.outcome == "returned" else None
        outcome = cast(Literal["returned", "raised", "timed out", "given up"], self.outcome)
        return JobResult(name, outcome, value, self.message, self.seconds, self.log_tail)


def given_up(cause: str) -> str:
    return f"given up after {MAX_DEATHS} attempts; in the last, {cause}"

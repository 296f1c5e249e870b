"""What becomes of a job whose attempt was lost.

Dask runs it again, but counts every worker's end against every task there. That would give up a
job that was preempted a few times, or that ran beside one which kills its worker.
"""

from dataclasses import dataclass, field, replace

from hpcopt.execution.attempts import MAX_DEATHS, MAX_EVICTIONS, AttemptResult, PickledJob, given_up
from hpcopt.execution.supervisor import scratch
from hpcopt.execution.timing import Need

# A job that finds so many workers' disks full is what fills them.
_MAX_DISKS_FILLED = 8


@dataclass
class Record:
    """A job's lost attempts."""

    pickled: PickledJob
    need: Need
    deaths: int = 0
    evictions: int = 0
    workers_lost: int = 0
    troubled: set[str] = field(default_factory=set)

    @property
    def suspect(self) -> bool:
        """Having lost two workers it runs alone, so that only the guilty job is given up."""
        return self.workers_lost >= 2

    @property
    def last_chance(self) -> bool:
        return self.deaths + 1 >= MAX_DEATHS

    def charge(self, result: AttemptResult, seconds: float, timed: bool) -> AttemptResult | None:
        """The job's result if it is given up. `timed`: its worker had reached its time limit."""
        if timed and result.outcome != "died":
            self.need = replace(self.need, outlasted=max(self.need.outlasted, seconds))
        elif result.outcome in ("evicted", "cancelled"):
            self.evictions += 1
        else:
            self.deaths += 1
            self.workers_lost += result.outcome == "lost"
        if self.deaths < MAX_DEATHS and self.evictions < MAX_EVICTIONS:
            return None
        message = given_up(result.message or "its worker was ended")
        if self.pickled.keep:
            scratch.keep_failure(self.pickled.keep, message, None, None)
        return AttemptResult("given up", b"", message, seconds, result.log_tail)

    def note_trouble(self, address: str, result: AttemptResult) -> None:
        """Raises the worker's fault once too many have had it under this one job."""
        if result.seconds:
            self.troubled.add(address)
        if len(self.troubled) >= _MAX_DISKS_FILLED:
            result.raise_if_fatal()

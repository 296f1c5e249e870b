"""The time limits of the workers' jobs and of the coordinator's, on the monotonic clock."""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Iterable
from pathlib import Path

from hpcopt.execution import batch
from hpcopt.execution.lease import records
from hpcopt.execution.settings import ClusterSettings
from hpcopt.execution.timing import never_fits
from hpcopt.formats.walltime import parse_time

_OUTLASTED = "outlasted.json"


class Walltimes:
    def __init__(self, settings: ClusterSettings, run_folder: Path) -> None:
        self.own_job = batch.own_job()
        self._jobs: dict[str, batch.QueuedJob] = {}
        self._started = time.monotonic()
        self._record = records.cluster_folder(run_folder) / _OUTLASTED
        self._separate = settings.submits_jobs or settings.kind == "attach"
        self._renewed = settings.submits_jobs
        walltime = parse_time(settings.walltime or "") if self._renewed else None
        self._walltime = walltime or math.inf
        self._lifetimes: deque[float] = deque(maxlen=5)  # of the newest workers

    async def update(self, known: list[batch.QueuedJob], wanted: Iterable[str | None]) -> None:
        """Ask the queue about the `wanted` jobs that are not among those just seen."""
        numbers = {number for number in (self.own_job, *wanted) if number}
        # The launcher looks up its own jobs, whose ids may be another cluster's.
        asked = numbers & {self.own_job} if self._renewed else numbers
        if unknown := asked - {job.id for job in known}:
            with contextlib.suppress(batch.BatchError):  # what was known before still holds
                known = known + await asyncio.to_thread(batch.jobs, unknown)
        self._jobs |= {job.id: job for job in known if job.started}
        self._jobs = {number: job for number, job in self._jobs.items() if number in numbers}

    @property
    def coordinator_ends(self) -> float:
        job = self._jobs.get(self.own_job or "")
        return job.ends - job.notice if job else math.inf

    def worker_ends(self, number: str | None) -> float:
        job = self._jobs.get(number or "")
        return min(job.ends if job else math.inf, self.coordinator_ends)

    def note_arrival(self, number: str | None) -> None:
        if job := self._jobs.get(number or ""):
            self._lifetimes.append(job.ends - time.monotonic() if self._renewed else job.limit)
        else:
            self._lifetimes.append(self._walltime)

    @property
    def _own_lifetime(self) -> tuple[float, str]:
        key = "cluster.coordinator_walltime" if self._separate else "cluster.walltime"
        return self.coordinator_ends - self._started, key

    @property
    def lifetime(self) -> tuple[float, str]:
        """The most time that a simulation can have, and the key that would give it more."""
        workers = max(self._lifetimes, default=self._walltime), "cluster.walltime"
        return min(workers, self._own_lifetime)

    def note_fruitless_end(self, longest_running: float, is_check: bool = False) -> None:
        """No job has ended in this coordinator's life. Tell its successor if time was the cause."""
        lifetime, _ = self._own_lifetime
        if time.monotonic() - self._started > 0.9 * lifetime and longest_running > lifetime / 2:
            record = {"limit": self._jobs[self.own_job or ""].limit, "seconds": longest_running}
            record |= {"is_check": is_check}
            with contextlib.suppress(OSError):
                records.write_record(self._record, record)

    def check_predecessor(self) -> float:
        """RunError, once, if this job is no longer than one that a simulation outlasted.

        If that was a check, this gives the seconds that a check is to be taken to need.
        """
        record, job = records.read_record(self._record), self._jobs.get(self.own_job or "")
        records.remove(self._record)
        if not (job and job.limit <= record.get("limit", 0)):
            return 0.0
        if record.get("is_check"):
            return job.limit
        raise never_fits(record["seconds"], record["seconds"] - 1, self._own_lifetime[1])

"""Jobs in the calling process, one after another."""

import time

from hpcopt.execution.jobs import Job, JobResult, PoolStatus


class SerialPool:
    """A pool that runs one job at each `collect`, so that a cancelled job never starts."""

    def __init__(self) -> None:
        self._jobs: dict[str, Job] = {}
        self.last_error: Exception | None = None

    def submit(self, job: Job) -> None:
        self._jobs[job.name] = job

    def cancel(self, name: str) -> None:
        del self._jobs[name]

    def collect(self, timeout: float) -> list[JobResult]:
        job, began = self._jobs.pop(next(iter(self._jobs))), time.perf_counter()
        try:
            value = job.function(None, *job.arguments)
        except Exception as error:
            self.last_error = error
            message = f"{type(error).__name__}: {error}"
            return [JobResult(job.name, "raised", None, message, time.perf_counter() - began)]
        return [JobResult(job.name, "returned", value, "", time.perf_counter() - began)]

    def status(self) -> PoolStatus:
        return PoolStatus(slots=1, waiting=len(self._jobs))

"""A pool on a Dask client that the caller owns."""

import contextlib
import queue
import secrets
import time
import traceback
from collections.abc import Callable
from typing import Any

from hpcopt.errors import RunError
from hpcopt.execution.jobs import Job, JobResult, PoolStatus


def _call(name: str, function: Callable[..., Any], arguments: Callable[[], Any]) -> JobResult:
    started = time.perf_counter()
    try:
        value = function(None, *arguments())
    except Exception as error:
        message, seconds = str(error) or type(error).__name__, time.perf_counter() - started
        return JobResult(name, "raised", None, message, seconds, traceback.format_exc())
    return JobResult(name, "returned", value, seconds=time.perf_counter() - started)


class ClientPool:
    """Jobs are plain tasks in the client's workers: they get no folder and no time limit."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._token = secrets.token_hex(8)
        self._futures: dict[str, Any] = {}
        self._ended: queue.Queue[tuple[str, Any]] = queue.Queue()
        self._submitted = 0
        self._slots = sum(client.nthreads().values())

    def submit(self, job: Job) -> None:
        self._submitted += 1
        future = self._futures[job.name] = self._client.submit(
            _call,
            job.name,
            job.function,
            lambda: job.arguments,  # or Dask would search them for keys and tasks
            key=f"{job.name}-{self._submitted}-{self._token}",
            priority=-self._submitted,
        )
        future.add_done_callback(lambda future: self._ended.put((job.name, future)))

    def cancel(self, name: str) -> None:
        if name in self._futures and not self._futures[name].done():
            self._futures.pop(name).cancel()

    def collect(self, timeout: float) -> list[JobResult]:
        ended: list[JobResult] = []
        with contextlib.suppress(queue.Empty):
            while True:
                name, future = self._ended.get(not ended, timeout)
                if self._futures.get(name) is future:
                    ended.append(self._result(name, self._futures.pop(name)))
        if not ended and self._client.status == "closed":
            raise RunError("the Dask client was closed.")
        return ended

    def _result(self, name: str, future: Any) -> JobResult:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            return JobResult(name, "given up", message="it killed every worker that it ran on")
        except Exception as error:
            raise RunError(f"Dask could not run {name}: {type(error).__name__}: {error}") from error
        finally:
            future.release()

    def status(self) -> PoolStatus:
        busy = min(self._slots, len(self._futures))
        return PoolStatus(self._slots, busy, waiting=len(self._futures) - busy)

    def close(self) -> None:
        """Drop the jobs that have not ended. The client stays open."""
        for name in list(self._futures):
            self.cancel(name)

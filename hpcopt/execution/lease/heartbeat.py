"""A coordinator's hold on its run: the heartbeat, and the ways it is told to stop."""

import contextlib
import os
import secrets
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcopt.errors import writing
from hpcopt.execution import batch, processes
from hpcopt.execution.lease import liveness, records
from hpcopt.execution.lease.succession import succeeding

_TICK_SECONDS = 0.2
_BEAT_SECONDS = 1.0
_DEADLINE_CHECK_SECONDS = 300.0  # an administrator may change a job's time limit


_STOPPED = "stopped by hpcopt stop"
_TIME_LIMIT = f"its {batch.NAME} job is near its time limit"
_SIGNALS = {
    signal.SIGINT: "interrupted by Ctrl-C",
    signal.SIGTERM: "ended by SIGTERM",
    signal.SIGHUP: "its terminal was closed",
    signal.SIGUSR1: "ended by SIGUSR1",
}


def request_file(run_folder: Path, record: dict[str, Any], request: str) -> Path:
    """Empty, so that a full disk can hold it, and meant for one coordinator alone."""
    token = "".join(filter(str.isalnum, str(record.get("token"))))
    return records.cluster_folder(run_folder) / f"{request}-{token}.request"


def request_fresh_job(run_folder: Path) -> None:
    """Tell the coordinator that its job has too little time left for another simulation."""
    with contextlib.suppress(OSError):
        request_file(run_folder, liveness.live_coordinator(run_folder), "requeue").touch()


class Lease:
    """`interrupt` turns from None to the reason, in words, when the coordinator should stop."""

    def __init__(self, run_folder: Path) -> None:
        self.interrupt: str | None = None
        self._run_folder = run_folder
        self._folder = records.cluster_folder(run_folder)
        self._device = run_folder.stat().st_dev
        self._progress: dict[str, Any] | None = None
        self._leaving = threading.Event()
        self._job: batch.QueuedJob | None = None
        self._record = records.whereabouts(run_folder) | {
            "token": secrets.token_hex(5),
            "host": socket.gethostname(),
            "kernel": processes.kernel(),
            "pid": os.getpid(),
            "job": batch.own_job(),
            "restarts": batch.restarts(),
        }
        submission = records.read_record(self._folder / liveness.SUBMISSION)
        if batch.own_job() and submission.get("job") in (None, batch.own_job()):
            self._record["cluster"] = submission.get("cluster")

    def show(self, progress: dict[str, Any]) -> None:
        """Publish JSON data to those who `probe`, within a second. Never blocks."""
        self._progress = progress

    def _interrupt(self, reason: str) -> None:
        if self.interrupt is None or reason == _STOPPED:
            self.interrupt = reason

    def _on_signal(self, number: int, _: object) -> None:
        if number == signal.SIGINT and self.interrupt == _SIGNALS[signal.SIGINT]:
            raise KeyboardInterrupt  # the user will not wait
        warned = number == signal.SIGUSR1 and batch.is_batch_script()
        self._interrupt(_TIME_LIMIT if warned else _SIGNALS[signal.Signals(number)])

    @contextlib.contextmanager
    def _catching_signals(self) -> Iterator[None]:
        with contextlib.ExitStack() as handlers:
            for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
                before = signal.getsignal(number)
                if before is not None and (number, before) != (signal.SIGHUP, signal.SIG_IGN):
                    signal.signal(number, self._on_signal)
                    handlers.callback(signal.signal, number, before)
            yield

    def _displaced(self) -> bool:
        token = records.read_record(self._folder / liveness.RECORD).get("token")
        return token not in (None, self._record["token"])

    def _beat(self) -> None:
        shown, next_beat = None, 0.0
        while not self._leaving.wait(_TICK_SECONDS):
            with contextlib.suppress(OSError):
                for request, reason in (("stop", _STOPPED), ("requeue", _TIME_LIMIT)):
                    if request_file(self._run_folder, self._record, request).exists():
                        self._interrupt(reason)
                if self._job and time.monotonic() > self._job.ends - self._job.notice:
                    self._interrupt(_TIME_LIMIT)
                if time.monotonic() < next_beat:
                    continue
                next_beat = time.monotonic() + _BEAT_SECONDS
                if self._displaced():
                    self.interrupt = "another coordinator took over while this one was silent"
                    return
                os.utime(self._folder / liveness.RECORD)
                if (progress := self._progress) is not shown and progress is not None:
                    with contextlib.suppress(TypeError, ValueError, RuntimeError):
                        records.write_record(self._folder / liveness.PROGRESS, progress)
                        shown = progress

    def _follow_job(self, number: str) -> None:
        """Know when the job ends, and record it so that the run reads as queued once requeued."""
        while True:
            with contextlib.suppress(batch.BatchError, OSError):
                first, self._job = self._job is None, batch.job(number, batch.PATIENT)
                if first and self._job and batch.is_batch_script():
                    record = self._record | {"name": self._job.name}
                    records.write_record(self._folder / liveness.SUBMISSION, record)
            if self._leaving.wait(_DEADLINE_CHECK_SECONDS):
                return

    @contextlib.contextmanager
    def _on_record(self) -> Iterator[None]:
        for stale in (self._folder / liveness.PROGRESS, *self._folder.glob("*.request")):
            records.remove(stale)
        with writing(self._run_folder):
            records.write_record(self._folder / liveness.RECORD, self._record)
        with contextlib.suppress(batch.BatchError):
            if not batch.own_job() and not liveness.submitted_job(self._run_folder, batch.GLANCE):
                records.remove(self._folder / liveness.SUBMISSION)  # that job is history
        heart = threading.Thread(target=self._beat, name="hpcopt heartbeat", daemon=True)
        heart.start()
        if job := batch.own_job():
            threading.Thread(target=self._follow_job, args=[job], daemon=True).start()
        try:
            yield
        finally:
            self._leaving.set()
            heart.join()
            if not self._displaced():
                self._withdraw()

    def _withdraw(self) -> None:
        cut_off = self._lost_file_system()
        stopped = not cut_off and request_file(self._run_folder, self._record, "stop").exists()
        job = batch.own_job()
        if job and batch.is_batch_script():
            if (self.interrupt or cut_off) and not stopped and self._is_evicted(job, cut_off):
                try:
                    batch.requeue(job)
                except batch.BatchError as error:  # this goes to the job's output
                    print(f"Could not requeue job {job}: {error}", file=sys.stderr)
            elif not stopped and self.interrupt != _SIGNALS[signal.SIGTERM]:  # `stop` needs it
                records.remove(self._folder / liveness.SUBMISSION)
        if not cut_off:
            for path in (self._folder / liveness.PROGRESS, *self._folder.glob("*.request")):
                records.remove(path)
            records.remove(self._folder / liveness.RECORD)

    def _lost_file_system(self) -> bool:
        """Whether this node has. A folder that was moved or deleted leaves its disk in sight."""
        for folder in (self._folder, *self._folder.parents):
            try:
                return folder.stat().st_dev != self._device and folder != self._folder
            except FileNotFoundError:
                continue
            except OSError:
                break
        return True

    def _is_evicted(self, number: str, cut_off: bool) -> bool:
        """Whether its time limit, preemption or its node ends the job, and not somebody's wish."""
        job = None
        with contextlib.suppress(batch.BatchError):
            job = batch.job(number, batch.BRIEF)
        if job and (job.evicted or not job.started):
            return job.evicted
        return self.interrupt == _TIME_LIMIT or cut_off


@contextlib.contextmanager
def hold(run_folder: Path) -> Iterator[Lease]:
    """Be the run's only coordinator. On leaving, a job that ran out of time is requeued."""
    with succeeding(run_folder):
        lease = Lease(run_folder)
        with lease._catching_signals(), lease._on_record():
            yield lease

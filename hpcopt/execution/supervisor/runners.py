"""Runs jobs in long-lived child processes, which can be ended with all their descendants."""

import contextlib
import itertools
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from multiprocessing.connection import Connection, wait
from pathlib import Path

from hpcopt.errors import RunError
from hpcopt.execution import batch, processes
from hpcopt.execution.attempts import MAX_DEATHS, AttemptResult, PickledJob, given_up
from hpcopt.execution.jobs import Job, JobResult
from hpcopt.execution.supervisor import process_tree, scratch
from hpcopt.execution.supervisor.forkserver import EVICTED
from hpcopt.formats.text import tail

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


@dataclass(frozen=True)
class RunnerSettings:
    cores: int = 1
    scratch: str | None = None
    path: tuple[str, ...] = field(default_factory=lambda: tuple(sys.path))
    environment: dict[str, str] = field(default_factory=dict)  # beneath the worker's own
    shared: Path | None = None  # a folder that a machine fit to simulate can see


class _ForkServer:
    """The worker's end of a fork server process."""

    def __init__(self, settings: RunnerSettings, preload: Sequence[str]) -> None:
        self.folder = scratch.make_folder(settings.scratch)
        inherited = (batch.mpi_variables() | settings.environment | dict(os.environ)).items()
        environment = {
            name: v for name, v in inherited if not name.startswith(batch.STEP_VARIABLES)
        }
        environment |= dict.fromkeys(_THREAD_VARIABLES, str(settings.cores))
        self.control, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                processes.module_command(
                    "supervisor.forkserver", theirs.fileno(), self.folder, *preload
                ),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=environment | {scratch.MARKER: str(self.folder)},
                process_group=0,
            )

    def exit_code(self, patience: float) -> int | None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.process.wait(patience)
        return None

    def close(self) -> None:
        self.control.close()
        if self.exit_code(10) not in (0, EVICTED):
            scratch.clear(self.folder)
        shutil.rmtree(self.folder, ignore_errors=True)


class _Runner:
    def __init__(self, forkserver: _ForkServer, path: Sequence[str]) -> None:
        self.forkserver = forkserver
        self.ended = False
        channel, their_channel = socket.socketpair()
        self.lifeline, their_lifeline = socket.socketpair()
        self.channel = Connection(channel.detach())
        with their_channel, their_lifeline, contextlib.suppress(OSError):  # `run` will find it dead
            socket.send_fds(
                forkserver.control, [b"+"], [their_channel.fileno(), their_lifeline.fileno()]
            )
            self.channel.send(path)

    def run(self, pickled: PickledJob, workdir: Path, log: Path) -> AttemptResult:
        started = time.monotonic()
        timed_out = False
        with contextlib.suppress(EOFError, OSError):
            self.channel.send((pickled.payload, workdir, log, scratch.mpi_folder(workdir)))
            while not (ready := wait([self.channel, self.lifeline], min(pickled.timeout, 3600))):
                if timed_out := time.monotonic() - started >= pickled.timeout:
                    break
            if self.channel in ready:
                return AttemptResult(*self.channel.recv())
        seconds, cancelled = time.monotonic() - started, self.ended
        if not timed_out:  # let it finish dying, so that its exit code is its own
            wait([self.lifeline], 1)
        code = self.close()
        if timed_out:
            message = f"it was ended at its time limit of {pickled.timeout:g} s"
            return AttemptResult("timed out", message=message, seconds=seconds)
        if cancelled:
            return AttemptResult("cancelled")
        if code is None:
            return AttemptResult("lost", message="its worker died", seconds=seconds)
        return AttemptResult(
            "died", message=f"its process {process_tree.describe_exit(code)}", seconds=seconds
        )

    def end(self) -> None:
        self.ended = True
        with contextlib.suppress(OSError):
            self.lifeline.shutdown(socket.SHUT_WR)

    def close(self) -> int | None:
        """Wait until it is gone with its descendants. No exit code means no fork server."""
        self.end()
        answer = b""
        with self.lifeline, self.channel, contextlib.suppress(OSError):
            answer = self.lifeline.recv(16)
        return int(answer) if answer else None


class Runners:
    """A runner for each thread that calls `run` at the same time."""

    def __init__(self, settings: RunnerSettings) -> None:
        self._settings = settings
        self._lock = threading.Lock()
        self._forkserver: _ForkServer | None = None
        self._idle: list[_Runner] = []
        self._busy: dict[str, _Runner] = {}
        self._cancelled: set[str] = set()
        self._numbers = itertools.count()
        self._closed = False

    def run(self, key: str, pickled: PickledJob, last_chance: bool = False) -> AttemptResult:
        """One attempt, which `cancel(key)` ends. At its `last_chance`, a death gives the job up."""
        try:
            runner = self._take(key, pickled)
        except (RunError, OSError) as error:
            return AttemptResult.of_error(error)
        if runner is None:
            return AttemptResult("cancelled")
        workdir = runner.forkserver.folder / str(next(self._numbers))
        log = workdir.with_suffix(".log")
        try:
            return self._attempt(runner, pickled, workdir, log, last_chance)
        except RunError as error:
            return AttemptResult.of_error(error)
        finally:
            scratch.remove_attempt(workdir, log)
            self._give_back(key)

    def _attempt(
        self, runner: _Runner, pickled: PickledJob, workdir: Path, log: Path, last_chance: bool
    ) -> AttemptResult:
        scratch.make_attempt(workdir, log)
        result = runner.run(pickled, workdir, log)
        if result.outcome in ("returned", "cancelled"):
            return result
        # A job's processes are signalled one by one, so a simulator may be the first to know.
        patience = 5 if result.outcome == "lost" else 0.5 if batch.own_job() else 0.02
        code = runner.forkserver.exit_code(patience)
        if code is not None:
            with self._lock:
                self._drop(runner.forkserver)
            outcome = AttemptResult("evicted" if code in (0, EVICTED) else "lost")
            return replace(outcome, message="its worker died", seconds=result.seconds)
        try:
            scratch.check_machine(workdir, result.message, self._settings.shared)
        except RunError as error:
            return AttemptResult.of_error(error, result.seconds)
        if result.outcome == "died" and last_chance:
            result = replace(result, outcome="given up", message=given_up(result.message))
        if result.final and pickled.keep:
            scratch.keep_failure(pickled.keep, result.message, log, workdir)
        return replace(result, log_tail=tail(log))

    def _take(self, key: str, pickled: PickledJob) -> _Runner | None:
        with self._lock:
            if self._closed or key in self._cancelled:
                return None
            if self._forkserver and self._forkserver.process.poll() is not None:
                self._drop(self._forkserver)
            self._forkserver = self._forkserver or _ForkServer(self._settings, pickled.preload)
            while self._idle and wait([self._idle[-1].lifeline], 0):  # it died between jobs
                self._idle.pop().close()
            runner = (
                self._idle.pop() if self._idle else _Runner(self._forkserver, self._settings.path)
            )
            self._busy[key] = runner
            return runner

    def _give_back(self, key: str) -> None:
        with self._lock:
            runner = self._busy.pop(key)
            if not runner.ended and runner.forkserver is self._forkserver:
                self._idle.append(runner)
                return
        runner.close()

    def _drop(self, forkserver: _ForkServer) -> None:
        if forkserver is self._forkserver:
            self._forkserver = None
            forkserver.close()
            while self._idle:
                self._idle.pop().close()

    def cancel(self, key: str) -> None:
        with self._lock:
            self._cancelled.add(key)
            if key in self._busy:
                self._busy[key].end()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for runner in self._busy.values():
                runner.end()
            for runner in self._idle:  # these may exit in good order, with the model's `atexit`
                runner.channel.close()
            deadline = time.monotonic() + 1
            for runner in self._idle:
                wait([runner.lifeline], max(0, deadline - time.monotonic()))
            if self._forkserver:
                self._drop(self._forkserver)


def _run_to_end(runners: Runners, job: Job) -> JobResult:
    pickled = PickledJob.of(job)
    for attempt in range(1, MAX_DEATHS + 1):
        result = runners.run(job.name, pickled, last_chance=attempt == MAX_DEATHS)
        if result.final:
            return result.done(job.name)
        result.raise_if_fatal()
    return JobResult(job.name, "given up", message=given_up(result.message), seconds=result.seconds)


def run_alone(jobs: list[Job], at_once: int = 1, cores: int = 1) -> list[JobResult]:
    """Run jobs on this machine, without Dask. The results are in the jobs' order."""
    runners = Runners(RunnerSettings(cores))
    with ThreadPoolExecutor(at_once) as threads, contextlib.closing(runners):
        return list(threads.map(lambda job: _run_to_end(runners, job), jobs))

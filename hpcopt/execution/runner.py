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
from hpcopt.execution import processes, scratch, slurm
from hpcopt.execution.attempts import MAX_DEATHS, Ending, Order, given_up
from hpcopt.execution.jobs import Done, Job
from hpcopt.execution.nursery import EVICTED

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# With these, a simulator built on MPI takes itself for a rank of the worker's own srun step.
_STEP_VARIABLES = ("SLURM_STEP", "PMI_", "PMIX_")


@dataclass(frozen=True)
class RunnerSettings:
    cores: int = 1
    scratch: str | None = None
    path: tuple[str, ...] = field(default_factory=lambda: tuple(sys.path))
    environment: dict[str, str] = field(default_factory=dict)  # beneath the worker's own


class _Nursery:
    """The worker's end of a nursery process."""

    def __init__(self, settings: RunnerSettings, preload: Sequence[str]) -> None:
        self.folder = scratch.make_folder(settings.scratch)
        inherited = (settings.environment | dict(os.environ)).items()
        environment = {name: v for name, v in inherited if not name.startswith(_STEP_VARIABLES)}
        environment |= dict.fromkeys(_THREAD_VARIABLES, str(settings.cores))
        self.control, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                processes.module_command("nursery", theirs.fileno(), self.folder, *preload),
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
    def __init__(self, nursery: _Nursery, path: Sequence[str]) -> None:
        self.nursery = nursery
        self.ended = False
        channel, their_channel = socket.socketpair()
        self.leash, their_leash = socket.socketpair()
        self.channel = Connection(channel.detach())
        with their_channel, their_leash, contextlib.suppress(OSError):  # `run` will find it dead
            socket.send_fds(nursery.control, [b"+"], [their_channel.fileno(), their_leash.fileno()])
            self.channel.send(path)

    def run(self, order: Order, workdir: Path, log: Path) -> Ending:
        started = time.monotonic()
        timed_out = False
        with contextlib.suppress(EOFError, OSError):
            self.channel.send((order.payload, workdir, log))
            while not (ready := wait([self.channel, self.leash], min(order.timeout, 3600))):
                if timed_out := time.monotonic() - started >= order.timeout:
                    break
            if self.channel in ready:
                return Ending(*self.channel.recv())
        seconds, cancelled = time.monotonic() - started, self.ended
        if not timed_out:  # let it finish dying, so that its exit code is its own
            wait([self.leash], 1)
        code = self.close()
        if timed_out:
            words = f"it was ended at its time limit of {order.timeout:g} s"
            return Ending("timed out", message=words, seconds=seconds)
        if cancelled:
            return Ending("cancelled")
        if code is None:
            return Ending("lost", message="its worker died", seconds=seconds)
        return Ending("died", message=f"its process {processes.exit_words(code)}", seconds=seconds)

    def end(self) -> None:
        self.ended = True
        with contextlib.suppress(OSError):
            self.leash.shutdown(socket.SHUT_WR)

    def close(self) -> int | None:
        """Wait until it is gone with its descendants. No exit code means no nursery."""
        self.end()
        answer = b""
        with self.leash, self.channel, contextlib.suppress(OSError):
            answer = self.leash.recv(16)
        return int(answer) if answer else None


class Runners:
    """A runner for each thread that calls `run` at the same time."""

    def __init__(self, settings: RunnerSettings) -> None:
        self._settings = settings
        self._lock = threading.Lock()
        self._nursery: _Nursery | None = None
        self._idle: list[_Runner] = []
        self._busy: dict[str, _Runner] = {}
        self._cancelled: set[str] = set()
        self._numbers = itertools.count()
        self._closed = False

    def run(self, key: str, order: Order, last_chance: bool = False) -> Ending:
        """One attempt, which `cancel(key)` ends. At its `last_chance`, a death gives the job up."""
        try:
            runner = self._take(key, order)
        except (RunError, OSError) as error:
            return Ending.of_error(error)
        if runner is None:
            return Ending("cancelled")
        workdir = runner.nursery.folder / str(next(self._numbers))
        log = workdir.with_suffix(".log")
        try:
            return self._attempt(runner, order, workdir, log, last_chance)
        except RunError as error:
            return Ending.of_error(error)
        finally:
            shutil.rmtree(workdir, ignore_errors=True)
            with contextlib.suppress(OSError):
                log.unlink()
            self._give_back(key)

    def _attempt(
        self, runner: _Runner, order: Order, workdir: Path, log: Path, last_chance: bool
    ) -> Ending:
        try:
            workdir.mkdir(parents=True)
            log.touch()
        except OSError as error:
            raise scratch.no_room(workdir.parent.parent, error) from None
        ending = runner.run(order, workdir, log)
        if ending.outcome in ("returned", "cancelled"):
            return ending
        # SLURM signals a job's processes one by one, so a simulator may be the first to know.
        patience = 5 if ending.outcome == "lost" else 0.5 if slurm.own_job() else 0.02
        code = runner.nursery.exit_code(patience)
        if code is not None:
            with self._lock:
                self._drop(runner.nursery)
            outcome = Ending("evicted" if code in (0, EVICTED) else "lost")
            return replace(outcome, message="its worker died", seconds=ending.seconds)
        scratch.check_room(workdir, ending.message)
        if ending.outcome == "died" and last_chance:
            ending = replace(ending, outcome="given up", message=given_up(ending.message))
        if ending.final and order.keep:
            scratch.keep_failure(order.keep, ending.message, log, workdir)
        return replace(ending, log_tail=scratch.tail(log))

    def _take(self, key: str, order: Order) -> _Runner | None:
        with self._lock:
            if self._closed or key in self._cancelled:
                return None
            if self._nursery and self._nursery.process.poll() is not None:
                self._drop(self._nursery)
            self._nursery = self._nursery or _Nursery(self._settings, order.preload)
            while self._idle and wait([self._idle[-1].leash], 0):  # it died between jobs
                self._idle.pop().close()
            runner = self._idle.pop() if self._idle else _Runner(self._nursery, self._settings.path)
            self._busy[key] = runner
            return runner

    def _give_back(self, key: str) -> None:
        with self._lock:
            runner = self._busy.pop(key)
            if not runner.ended and runner.nursery is self._nursery:
                self._idle.append(runner)
                return
        runner.close()

    def _drop(self, nursery: _Nursery) -> None:
        if nursery is self._nursery:
            self._nursery = None
            nursery.close()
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
                wait([runner.leash], max(0, deadline - time.monotonic()))
            if self._nursery:
                self._drop(self._nursery)


def _run_to_end(runners: Runners, job: Job) -> Done:
    order = Order.of(job)
    for attempt in range(1, MAX_DEATHS + 1):
        ending = runners.run(job.name, order, last_chance=attempt == MAX_DEATHS)
        if ending.final:
            return ending.done(job.name)
        ending.raise_if_fatal()
    return Done(job.name, "given up", message=given_up(ending.message), seconds=ending.seconds)


def run_alone(jobs: list[Job], at_once: int = 1, cores: int = 1) -> list[Done]:
    """Run jobs on this machine, without Dask. The results are in the jobs' order."""
    runners = Runners(RunnerSettings(cores))
    with ThreadPoolExecutor(at_once) as threads, contextlib.closing(runners):
        return list(threads.map(lambda job: _run_to_end(runners, job), jobs))

"""The coordinator's end of the workers. Dask itself lives in another process, the broker."""

import contextlib
import getpass
import json
import queue
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from hpcopt.errors import RunError, writing
from hpcopt.execution import batch, processes
from hpcopt.execution.attempts import PickledJob
from hpcopt.execution.broker.channel import BrokerConfig, Channel, Message
from hpcopt.execution.jobs import Job, JobResult, PoolStatus
from hpcopt.execution.lease import records
from hpcopt.execution.lease.session import Session, release_leftovers
from hpcopt.execution.settings import ClusterSettings
from hpcopt.formats.text import tail

_MAX_RESTARTS = 3  # of the broker, with no job ending in between
_CLOSE_PATIENCE = 120.0


def _tunnel(dashboard: str) -> str:
    port, node = urlsplit(dashboard).port, socket.gethostname()
    user = ""
    with contextlib.suppress(KeyError, OSError):
        user = f"{getpass.getuser()}@"
    login = batch.submit_host()
    jump = f"-J {user}{login} " if login and login != node else ""
    return f"ssh -N -L {port}:127.0.0.1:{port} {jump}{user}{node}"


class ClusterPool:
    """A `Pool`. `tunnel` is the command that brings `dashboard` to the user's own machine."""

    def __init__(self, config: BrokerConfig) -> None:
        self.dashboard: str | None = None
        self.tunnel: str | None = None
        self._config = config
        self._log = records.cluster_folder(config.session.run_folder) / "dask.log"
        self._pickled: dict[str, PickledJob] = {}
        self._status = PoolStatus()
        self._failure: Exception | None = None
        self._restarts = 0
        self._process: subprocess.Popen[bytes] | None = None

    def _start(self) -> None:
        run_folder = self._config.session.run_folder
        self._config = replace(self._config, session=Session.new(run_folder))
        with writing(run_folder):
            self._log.parent.mkdir(parents=True, exist_ok=True)
            log = self._log.open("ab")
        ours, theirs = socket.socketpair()
        with log, theirs:
            self._process = subprocess.Popen(
                processes.module_command("broker", theirs.fileno()),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[theirs.fileno()],
                process_group=0,  # Ctrl-C is for the coordinator, which then closes the pool
            )
        self._inbox: queue.Queue[Message] = queue.Queue()
        self._channel = Channel(ours.detach(), self._receive)
        self._channel.send(self._config)
        for pickled in self._pickled.values():
            self._channel.send("submit", pickled)

    def _receive(self, message: Message) -> None:
        if message[0] == "status":
            self._status = message[1]
        else:
            self._inbox.put(message)

    def _await_ready(self) -> None:
        while (message := self._inbox.get())[0] != "ready":
            self._handle(message)
            if self._failure:
                raise self._failure
        self._handle(message)

    def _handle(self, message: Message) -> JobResult | None:
        match message:
            case ("done", name, result):
                self._pickled.pop(name, None)
                self._restarts = 0
                return result.done(name)
            case ("ready", dashboard, hosted):
                self.dashboard = dashboard
                self.tunnel = _tunnel(dashboard) if hosted else None
            case ("failed", error):
                self._failure = error
            case ("gone",) if self._failure is None:
                self._restart()
        return None

    def _restart(self) -> None:
        self._restarts += 1
        self._stop()
        if self._restarts <= _MAX_RESTARTS:
            self._start()
            return
        self._failure = RunError(f"Dask keeps dying. The end of {self._log}:\n{tail(self._log)}")

    def _stop(self) -> None:
        if self._process is None:
            return
        self._channel.send("close")
        self._channel.finish()
        try:
            self._process.wait(_CLOSE_PATIENCE)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        if self._process.returncode:
            with contextlib.suppress(batch.BatchError):
                self._config.session.close()
        self._process = None

    def submit(self, job: Job) -> None:
        self._pickled[job.name] = PickledJob.of(job)
        self._channel.send("submit", self._pickled[job.name])

    def cancel(self, name: str) -> None:
        if self._pickled.pop(name, None):
            self._channel.send("cancel", name)

    def collect(self, timeout: float) -> list[JobResult]:
        ended: list[JobResult] = []
        with contextlib.suppress(queue.Empty):
            while self._failure is None:
                if done := self._handle(self._inbox.get(not ended, timeout)):
                    ended.append(done)
        if self._failure and not ended:
            raise self._failure
        return ended

    def status(self) -> PoolStatus:
        return self._status

    def publish(self, data: dict[str, Any]) -> None:
        """Set the scheduler's metadata "hpcopt" to this JSON data. Never blocks."""
        self._channel.send("publish", json.dumps(data))


@contextlib.contextmanager
def open_pool(
    settings: ClusterSettings,
    run_folder: Path,
    *,
    longest_seconds: float | None,
    longest_check_seconds: float | None = None,
    routes: Sequence[str] = (),
) -> Iterator[ClusterPool]:
    """Release what an earlier coordinator of the run left, then start its workers.

    No job starts on a worker with less time left than `longest_seconds`, or than a job has taken
    since; checks have their own figure. `routes` are modules that add pages to the dashboard.
    """
    session = Session.new(run_folder)
    pool = ClusterPool(
        BrokerConfig(
            settings,
            session,
            longest_seconds,
            tuple(routes),
            tuple(sys.path),
            longest_check_seconds,
        )
    )
    release_leftovers(run_folder, batch.BRIEF)
    try:
        pool._start()
        pool._await_ready()
        yield pool
    finally:
        pool._stop()

"""The coordinator's end of the workers. Dask itself lives in another process, the broker."""

import contextlib
import getpass
import json
import os
import queue
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from hpcopt.errors import RunError, writing
from hpcopt.execution import files, processes, scratch, slurm
from hpcopt.execution.attempts import Order
from hpcopt.execution.client_pool import ClientPool
from hpcopt.execution.jobs import Done, Job, PoolStatus
from hpcopt.execution.link import Link, Message
from hpcopt.execution.session import Session, release_leftovers
from hpcopt.execution.settings import ClusterSettings

__all__ = ["ClientPool", "ClusterPool", "open_pool"]

_MAX_RESTARTS = 3  # of the broker, with no job ending in between
_CLOSE_PATIENCE = 120.0


@dataclass(frozen=True)
class Brief:
    """All that a broker is told at its start."""

    settings: ClusterSettings
    session: Session
    longest_seconds: float | None
    routes: tuple[str, ...]
    path: tuple[str, ...]


def _tunnel(dashboard: str) -> str:
    port, node = urlsplit(dashboard).port, socket.gethostname()
    user = ""
    with contextlib.suppress(KeyError, OSError):
        user = f"{getpass.getuser()}@"
    login = os.environ.get("SLURM_SUBMIT_HOST") if slurm.own_job() else None
    jump = f"-J {user}{login} " if login and login != node else ""
    return f"ssh -N -L {port}:127.0.0.1:{port} {jump}{user}{node}"


class ClusterPool:
    """A `Pool`. `tunnel` is the command that brings `dashboard` to the user's own machine."""

    def __init__(self, brief: Brief) -> None:
        self.dashboard: str | None = None
        self.tunnel: str | None = None
        self._brief = brief
        self._log = files.cluster_folder(brief.session.run_folder) / "dask.log"
        self._orders: dict[str, Order] = {}
        self._status = PoolStatus()
        self._failure: Exception | None = None
        self._restarts = 0
        self._process: subprocess.Popen[bytes] | None = None

    def _start(self) -> None:
        run_folder = self._brief.session.run_folder
        release_leftovers(run_folder)
        self._brief = replace(self._brief, session=Session.new(run_folder))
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
        self._inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._link = Link(ours.detach(), self._receive)
        self._link.send(self._brief)
        for order in self._orders.values():
            self._link.send("submit", order)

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

    def _handle(self, message: Message) -> Done | None:
        match message:
            case ("done", name, ending):
                self._orders.pop(name, None)
                self._restarts = 0
                return ending.done(name)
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
        self._failure = RunError(
            f"Dask keeps dying. The end of {self._log}:\n{scratch.tail(self._log)}"
        )

    def _stop(self) -> None:
        if self._process is None:
            return
        self._link.send("close")
        self._link.finish()
        try:
            self._process.wait(_CLOSE_PATIENCE)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        if self._process.returncode:
            with contextlib.suppress(slurm.SlurmError):
                self._brief.session.close()
        self._process = None

    def submit(self, job: Job) -> None:
        self._orders[job.name] = Order.of(job)
        self._link.send("submit", self._orders[job.name])

    def cancel(self, name: str) -> None:
        if self._orders.pop(name, None):
            self._link.send("cancel", name)

    def collect(self, timeout: float) -> list[Done]:
        ended: list[Done] = []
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
        self._link.send("publish", json.dumps(data))


@contextlib.contextmanager
def open_pool(
    settings: ClusterSettings,
    run_folder: Path,
    *,
    longest_seconds: float | None,
    routes: Sequence[str] = (),
) -> Iterator[ClusterPool]:
    """Release what an earlier coordinator of the run left, then start its workers.

    No job starts on a worker with less time left than `longest_seconds`, or than a job has taken
    since. `routes` are modules that add pages to the dashboard.
    """
    session = Session.new(run_folder)
    pool = ClusterPool(Brief(settings, session, longest_seconds, tuple(routes), tuple(sys.path)))
    try:
        pool._start()
        pool._await_ready()
        yield pool
    finally:
        pool._stop()

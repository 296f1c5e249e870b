"""Where workers come from: this process, the nodes of an allocation, or somebody else."""

import asyncio
import contextlib
import itertools
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from hpcopt.errors import InputError, RunError, writing
from hpcopt.execution import batch
from hpcopt.execution.batch import scripts
from hpcopt.execution.batch.resources import planned_slots
from hpcopt.execution.lease.session import Session
from hpcopt.execution.network import LOOPBACK
from hpcopt.execution.settings import ClusterSettings
from hpcopt.execution.worker import make_worker
from hpcopt.formats.text import tail

_MAX_FALSE_STARTS = 3


class Launcher:
    """The workers of a scheduler that somebody else runs; and what every other launcher does."""

    #: Whether a worker that is retired has a successor with more time.
    renews = False
    queued_slots = 0
    queue_reason = ""

    def __init__(self, settings: ClusterSettings, session: Session, scheduler: str) -> None:
        self.settings, self.session, self.scheduler = settings, session, scheduler

    async def reconcile(self, connected: int) -> list[batch.QueuedJob]:
        """Start the workers that are missing. Returns their jobs, if it looked at the queue."""
        self.queue_reason = "" if connected else f"no worker has joined {self.scheduler}"
        return []

    @property
    def settled(self) -> bool:
        """Whether all its workers are there, so that it needs reconciling only when one goes."""
        return True

    def joined(self, name: str) -> None:
        """The worker of that name has connected."""

    def left(self, name: str, in_good_order: bool) -> None:
        """The worker of that name has gone, or should."""

    async def close(self) -> None:
        pass


class LocalLauncher(Launcher):
    """One worker in this process, with a thread and a runner for each slot."""

    _started = False

    async def reconcile(self, connected: int) -> list[batch.QueuedJob]:
        if not self._started:
            self._started = True
            slots, key_file = planned_slots(self.settings), self.session.key_file
            with writing(self.session.run_folder):
                await make_worker(self.scheduler, key_file, slots, LOOPBACK, "local")
        return []

    def left(self, name: str, in_good_order: bool) -> None:
        raise RuntimeError("the local worker closed")  # the pool starts a new broker


@dataclass
class Launch:
    """A worker that was started, and has not been seen to end."""

    name: str
    slots: int
    log: Path
    running_since: float | None = None
    joined: bool = False
    unwanted: bool = False
    died: bool = False

    def overdue(self, patience: float) -> bool:
        since = self.running_since
        return not self.joined and since is not None and time.monotonic() > since + patience


class ProcessLauncher(Launcher):
    """Keeps count of workers that end before they connect, so that they do so not for ever."""

    def __init__(self, settings: ClusterSettings, session: Session, scheduler: str) -> None:
        super().__init__(settings, session, scheduler)
        self.launches: dict[str, Launch] = {}
        self.names = (f"worker-{number}" for number in itertools.count(1))
        self.pause_until = 0.0
        self._false_starts = 0

    @property
    def settled(self) -> bool:
        slots = sum(launch.slots for launch in self.launches.values() if not launch.unwanted)
        joined = all(launch.joined for launch in self.launches.values())
        return joined and slots >= planned_slots(self.settings)

    def joined(self, name: str) -> None:
        if name in self.launches:
            self.launches[name].joined = True
            self._false_starts = 0

    def left(self, name: str, in_good_order: bool) -> None:
        if name in self.launches:
            self.launches[name].unwanted = True
            self.launches[name].died = not in_good_order

    def false_start(self, launch: Launch, how: str) -> None:
        """RunError, unless other workers have come, or may: then one node is at fault."""
        self._false_starts += 1
        self.pause_until = time.monotonic() + min(600, 0.5 * 2 ** min(self._false_starts, 12) - 1)
        hopeful = any(other.joined or other.running_since for other in self.launches.values())
        if self._false_starts >= _MAX_FALSE_STARTS and not hopeful:
            raise RunError(
                f"{self._false_starts} workers in a row never connected; the last {how}."
                f" Check the [cluster] table. Its output, in {launch.log}:\n"
                + (tail(launch.log) or "(none: is the run folder on a shared file system?)")
            )


class AllocationLauncher(ProcessLauncher):
    """A worker on each node of the coordinator's own job, as a step of that job."""

    def __init__(self, settings: ClusterSettings, session: Session, scheduler: str) -> None:
        super().__init__(settings, session, scheduler)
        nodes = batch.allocated_nodes()
        room = [cores // settings.cores for cores in batch.allocated_cores()]
        # Layer by layer, and the coordinator's own node, the first, last.
        turns = [i for k in range(max(room)) for i in reversed(range(len(room))) if room[i] > k]
        turns = turns[: planned_slots(settings)]
        self._slots = {node: turns.count(i) for i, node in enumerate(nodes) if i in turns}
        self._steps: dict[str, tuple[Launch, subprocess.Popen[bytes]]] = {}
        if not self._slots:
            raise InputError(f"cluster.cores: no node of this job has {settings.cores} cores.")
        self.settings = settings.model_copy(update={"workers": len(turns)})

    def _start(self, node: str, slots: int) -> None:
        log = self.session.worker_log(node)
        launch = Launch(next(self.names), slots, log, time.monotonic())
        worker = self.session.worker_command(self.settings, self.scheduler, slots, launch.name)
        argv = batch.step_command(
            node, slots * self.settings.cores, scripts.body(self.settings, worker)
        )
        with writing(log), log.open("ab") as output:
            step = subprocess.Popen(argv, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        self.launches[launch.name] = launch
        self._steps[node] = (launch, step)

    async def reconcile(self, connected: int) -> list[batch.QueuedJob]:
        for node, (launch, step) in list(self._steps.items()):
            if step.poll() is not None:
                del self._steps[node], self.launches[launch.name]
                if not launch.joined:
                    self.false_start(launch, f"ended on {node} with status {step.returncode}")
            elif launch.unwanted or launch.overdue(self.settings.connect_timeout):
                step.terminate()
        for node, slots in self._slots.items():
            if node not in self._steps and time.monotonic() >= self.pause_until:
                self._start(node, slots)
        return []

    async def close(self) -> None:
        deadline = time.monotonic() + 5  # those that joined leave with the scheduler, in good order
        for launch, step in self._steps.values():
            while launch.joined and step.poll() is None and time.monotonic() < deadline:
                await asyncio.sleep(0.05)
            step.terminate()
        for _, step in self._steps.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                step.wait(10)

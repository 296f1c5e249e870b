"""Where workers come from: this process, the nodes of an allocation, or somebody else."""

import asyncio
import contextlib
import logging
import math
import os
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
from hpcopt.formats.text import end_of, tail

MAX_FALSE_STARTS = 3
_LONGEST_PAUSE = 600.0
_STEP_END_SECONDS = 30.0
_LOOKOUTS = 2

logger = logging.getLogger(__name__)


class Launcher:
    """The workers of a scheduler that somebody else runs; and what every other launcher does."""

    #: Whether a worker that is retired has a successor with more time.
    renews = False
    queued_slots = 0
    queue_reason = ""
    #: How many workers it has tried to start.
    tries = 0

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

    @property
    def count(self) -> int:
        """How many workers it has started."""
        return 1

    def joined(self, name: str) -> None:
        """The worker of that name has connected."""

    def avoid(self, name: str, node: str | None, fault: RunError, others_work: bool) -> bool:
        """That worker's machine cannot simulate. Whether to let it go; or raises the `fault`."""
        if not others_work:
            raise fault
        return False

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
    told_to_end: float = math.inf

    def overdue(self, patience: float) -> bool:
        since = self.running_since
        return not self.joined and since is not None and time.monotonic() > since + patience


class ProcessLauncher(Launcher):
    """Avoids the nodes whose workers never connect or cannot simulate, but not for ever."""

    def __init__(self, settings: ClusterSettings, session: Session, scheduler: str) -> None:
        super().__init__(settings, session, scheduler)
        self.launches: dict[str, Launch] = {}
        self._avoided_until: dict[str, float] = {}
        self._false_starts = 0
        self._failing_since = math.inf
        self._ever_joined = False

    def new_name(self) -> str:
        self.tries += 1
        return f"worker-{self.tries}"

    @property
    def avoided(self) -> list[str]:
        return [node for node, until in self._avoided_until.items() if until > time.monotonic()]

    @property
    def hopeful(self) -> bool:
        """Whether any worker works, or is about to."""
        wanted = (launch for launch in self.launches.values() if not launch.unwanted)
        return any(launch.joined or launch.running_since for launch in wanted)

    @property
    def count(self) -> int:
        return len(self.launches)

    @property
    def settled(self) -> bool:
        slots = sum(launch.slots for launch in self.launches.values() if not launch.unwanted)
        joined = all(launch.joined for launch in self.launches.values())
        return joined and slots >= planned_slots(self.settings)

    def joined(self, name: str) -> None:
        if name in self.launches:
            self.launches[name].joined = True
            self._false_starts, self._failing_since, self._ever_joined = 0, math.inf, True

    def left(self, name: str, in_good_order: bool) -> None:
        if name in self.launches:
            self.launches[name].unwanted = True
            self.launches[name].died = not in_good_order

    def blame(self, node: str | None, fault: RunError, seconds: float) -> None:
        logger.warning("Avoiding %s for %g s: %s", node, seconds, fault)
        if node:
            self._avoided_until[node] = time.monotonic() + seconds

    def false_start(
        self, launch: Launch, node: str | None, how: str, began: bool = True
    ) -> tuple[RunError, float]:
        """Raises, unless other workers have come or may. Else the fault, and how long to wait.

        If workers have come before, or this one's script never `began`, the study is not at fault,
        and the cluster is given `connect_timeout` to recover.
        """
        self._failing_since = min(self._failing_since, now := time.monotonic())
        lasted = now - self._failing_since
        may_pass = (self._ever_joined or not began) and lasted < self.settings.connect_timeout
        self._false_starts += node not in self.avoided  # jobs that were queued still go there
        launch.unwanted = True
        which = f"{self._false_starts} workers in a row" if self._false_starts > 1 else "A worker"
        fault = RunError(
            f"{which} never connected; the last {how}."
            f" Check the [cluster] table. Its output, in {launch.log}:\n"
            + (tail(launch.log) or "(none: is the run folder on a shared file system?)")
        )
        if self._false_starts >= MAX_FALSE_STARTS and not (self.hopeful or may_pass):
            raise fault
        return fault, min(_LONGEST_PAUSE, lasted / 2)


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
        self._own_node = batch.own_node() if batch.is_batch_script(os.getppid()) else None
        self._others = [node for node in nodes if node != self._own_node]
        self._lookouts: dict[str, subprocess.Popen[bytes]] = {}
        if not self._slots:
            raise InputError(f"cluster.cores: no node of this job has {settings.cores} cores.")
        self.settings = settings.model_copy(update={"workers": len(turns)})

    def _first_words(self, launch: Launch) -> str:
        """Show that its step was made. For a while after a restart, the controller makes none."""
        return f"Starting {launch.name} of session {self.session.token}."

    def _start(self, node: str, slots: int) -> None:
        log = self.session.worker_log(node)
        launch = Launch(self.new_name(), slots, log, time.monotonic())
        worker = self.session.worker_command(self.settings, self.scheduler, slots, launch.name)
        script = f"echo {self._first_words(launch)}\n{scripts.body(self.settings, worker)}"
        argv = batch.step_command(node, slots * self.settings.cores, script)
        with writing(log), log.open("ab") as output:
            step = subprocess.Popen(argv, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        self.launches[launch.name] = launch
        self._steps[node] = (launch, step)

    async def reconcile(self, connected: int) -> list[batch.QueuedJob]:
        for node, (launch, step) in list(self._steps.items()):
            if step.poll() is not None:
                del self._steps[node], self.launches[launch.name]
                if not launch.joined:
                    how = f"ended on {node} with status {step.returncode}"
                    began = self._first_words(launch).encode() in end_of(launch.log, 2**20)
                    self.blame(node, *self.false_start(launch, node, how, began))
            elif time.monotonic() > launch.told_to_end + _STEP_END_SECONDS:
                step.kill()  # it waits for a node that is dead
            elif launch.unwanted or launch.overdue(self.settings.connect_timeout):
                launch.told_to_end = min(launch.told_to_end, time.monotonic())
                step.terminate()
        for node, slots in self._slots.items():
            if node not in self._steps and node not in self.avoided:
                self._start(node, slots)
        if self._own_node:
            self._post_lookouts(self._own_node)
        return []

    def _post_lookouts(self, own_node: str) -> None:
        """They are left to end with the job, since this node may be lost at any time until then."""
        for node in [node for node in self._others if node not in self.avoided][:_LOOKOUTS]:
            if node not in self._lookouts or self._lookouts[node].poll() is not None:
                argv, nothing = batch.lookout_command(node, own_node), subprocess.DEVNULL
                self._lookouts[node] = subprocess.Popen(
                    argv, stdin=nothing, stdout=nothing, stderr=nothing
                )

    def avoid(self, name: str, node: str | None, fault: RunError, others_work: bool) -> bool:
        """No other node can be had. So the worker stays, and is tried again after each rest."""
        starting = any(not each.joined or each.unwanted for each in self.launches.values())
        return super().avoid(name, node, fault, others_work or starting)

    async def close(self) -> None:
        deadline = time.monotonic() + 5  # those that joined leave with the scheduler, in good order
        for launch, step in self._steps.values():
            while launch.joined and step.poll() is None and time.monotonic() < deadline:
                await asyncio.sleep(0.05)
            step.terminate()
        deadline = time.monotonic() + 10
        for _, step in self._steps.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                step.wait(max(0, deadline - time.monotonic()))
            step.kill()

"""The Dask task that is one attempt at a job, and the worker's plugin that it runs on."""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

from distributed import Worker, WorkerPlugin, get_worker

from hpcopt._version import __version__
from hpcopt.execution import batch
from hpcopt.execution.attempts import AttemptResult, PickledJob
from hpcopt.execution.supervisor.runners import Runners, RunnerSettings
from hpcopt.execution.timing import Need

# A worker that turns a job down rests, twice as long for each fault of its machine in a row.
_REST_SECONDS, _LONGEST_REST = 30.0, 1800.0
_ADMISSION_SECONDS = 30.0
_NEWS_SECONDS = 0.5  # in which an event has surely left the worker
# Tasks may come before `admit`. Hundreds of threads that polled for it would keep it from running.
_admitted = threading.Condition()


@dataclass(frozen=True)
class Identity:
    name: str
    threads: int
    job: str | None
    node: str | None
    version: str


def identify(dask_worker: Worker) -> Identity:
    name, threads = str(dask_worker.name), dask_worker.state.nthreads
    return Identity(name, threads, batch.own_job(), batch.own_node(), __version__)


@dataclass(frozen=True)
class Terms:
    """What the broker knows of a worker's time, in seconds."""

    left: float = math.inf
    lifetime: float = math.inf  # that a new worker has, at best
    longest: float = 0.0  # of the simulations so far, without the checks


class _Slots:
    """Lets in so many jobs at a time, or one alone."""

    def __init__(self, count: int) -> None:
        self._count, self._free = count, threading.Semaphore(count)
        self._entrance = threading.Lock()

    @contextlib.contextmanager
    def taken(self, alone: bool) -> Iterator[None]:
        wanted = self._count if alone else 1
        with self._entrance:
            for _ in range(wanted):
                self._free.acquire()
        try:
            yield
        finally:
            self._free.release(wanted)


class _RunnersPlugin(WorkerPlugin):
    """Ends a task's runner when the task is cancelled, as it also is when its client vanishes."""

    def __init__(self, settings: RunnerSettings, slots: int) -> None:
        self.runners, self.slots = Runners(settings), _Slots(slots)
        self.ends = self.lifetime = math.inf
        self.longest = 0.0
        self.faults = 0

    def accept(self, terms: Terms) -> None:
        self.ends, self.lifetime = time.monotonic() + terms.left, terms.lifetime
        self.longest = max(self.longest, terms.longest)

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if (start, finish) == ("executing", "released"):
            self.runners.cancel(key)

    async def teardown(self, worker: Worker) -> None:
        await asyncio.to_thread(self.runners.close)


async def admit(
    topic: str, settings: RunnerSettings, slots: int, terms: Terms, dask_worker: Worker
) -> None:
    """Make a worker ready for `attempt`."""
    plugin = _RunnersPlugin(settings, slots)
    plugin.accept(terms)
    await dask_worker.plugin_add(plugin, name=topic, catch_errors=False)
    with _admitted:
        _admitted.notify_all()


def instruct(topic: str, terms: Terms, dask_worker: Worker) -> None:
    cast(_RunnersPlugin, dask_worker.plugins[topic]).accept(terms)


async def dismiss(topic: str, dask_worker: Worker) -> None:
    if topic in dask_worker.plugins:
        await dask_worker.plugin_remove(topic)


@dataclass(frozen=True, repr=False)
class Call:
    topic: str
    key: str
    pickled: PickledJob
    need: Need
    longest: float
    last_chance: bool
    alone: bool
    may_pause: bool  # the worker is the run's own


class SimulationFailed(Exception):
    """Makes the task erred in Dask's eyes, as it is in the run's."""

    def __init__(self, result: AttemptResult) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return self.result.message[:1000]

    def __repr__(self) -> str:
        return f"SimulationFailed({str(self)!r})"


def _rest(worker: Worker, seconds: float) -> None:
    """Pause it in the scheduler's eyes alone: its own pause would strand a task on its way in."""

    def report(status: str | None = None) -> None:
        change = {"op": "worker-status-change", "status": status or worker.status.name}
        worker.batched_send(change | {"stimulus_id": f"hpcopt-rest-{time.time()}"})

    worker.loop.add_callback(report, "paused")
    worker.loop.add_callback(worker.loop.call_later, seconds, report)


def _run(worker: Worker, call: Call) -> AttemptResult:
    with _admitted:
        found = _admitted.wait_for(lambda: worker.plugins.get(call.topic), _ADMISSION_SECONDS)
    if (plugin := cast(_RunnersPlugin | None, found)) is None:
        return AttemptResult("not ready")
    with plugin.slots.taken(call.alone):
        longest = max(plugin.longest, call.longest)
        if time.monotonic() + call.need.wanted(longest, plugin.lifetime) > plugin.ends:
            return AttemptResult("no time")
        worker.log_event(call.topic, [call.key, worker.address])
        if call.alone:  # it may kill the worker, and is blamed only if known to have started
            time.sleep(_NEWS_SECONDS)
        result = plugin.runners.run(call.key, call.pickled, call.last_chance)
    if result.outcome == "returned":
        plugin.faults = 0
        if not call.pickled.is_check:
            plugin.longest = max(plugin.longest, result.seconds)
    plugin.faults += result.fault is not None
    return result


def attempt(call: Call) -> tuple[AttemptResult, str, float]:
    """How it ended, on which worker, and for how long that now rests. Or SimulationFailed."""
    worker, rest = get_worker(), 0.0
    result = _run(worker, call)
    if result.final and result.outcome != "returned":
        raise SimulationFailed(result)
    if result.turned_down:
        faults = getattr(worker.plugins.get(call.topic), "faults", 0) / worker.state.nthreads
        rest = min(_LONGEST_REST, _REST_SECONDS * 2 ** min(max(faults - 1, 0), 10))
        if call.may_pause:
            _rest(worker, rest)
    return result, worker.address, rest

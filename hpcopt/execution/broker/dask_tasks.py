"""Jobs as Dask futures. Dask queues them, places them, and runs them again when a worker goes."""

import asyncio
import contextlib
import itertools
import logging
import math
import time
from collections.abc import Callable, Collection, Coroutine
from dataclasses import dataclass
from typing import Any

from dask._task_spec import Task
from distributed import Client, Future, KilledWorker

from hpcopt.execution import task
from hpcopt.execution.attempts import AttemptResult, PickledJob
from hpcopt.execution.broker.blame import Record
from hpcopt.execution.timing import MARGIN_SECONDS, Need

# A cancelled job that runs may go on for so long, which spares quick ones their runner's restart.
_GRACE_SECONDS = 0.15

logger = logging.getLogger(__name__)

# Dask's priority of a job that can wait is lower by this.
_LAST = 10**9


@dataclass
class Host:
    """A worker that was admitted. Times are on the monotonic clock."""

    identity: task.Identity
    slots: int
    ends: float = math.inf
    ready: bool = False
    leaving: bool = False
    _refusal: AttemptResult | None = None
    _rests_until: float = 0.0

    @property
    def refusal(self) -> AttemptResult | None:
        """Why it rests, if it does."""
        return self._refusal if time.monotonic() < self._rests_until else None

    @property
    def faulty(self) -> bool:
        return bool(self.refusal and self.refusal.fault)

    def rest(self, refusal: AttemptResult, seconds: float) -> None:
        self._refusal, self._rests_until = refusal, time.monotonic() + seconds


@dataclass(eq=False)
class Pending:
    """A job that has not ended."""

    record: Record
    rank: int
    future: Future | None = None
    allowed: Collection[str] = ()  # its workers, if it is restricted
    worker: str | None = None  # on which it has started
    started: float = 0.0
    cancelled: bool = False


class Dispatcher:
    """`deliver` is called once with each job's name and result.

    On somebody else's scheduler jobs are `restricted`: to the workers that are fit for them, and
    to `limit` at a time.
    """

    def __init__(
        self,
        client: Client,
        topic: str,
        token: str,
        spawn: Callable[[Coroutine[Any, Any, None]], None],
        deliver: Callable[[str, AttemptResult], None],
    ) -> None:
        self.client, self.topic = client, topic
        self.hosts: dict[str, Host] = {}
        self.pending: dict[str, Pending] = {}
        self.restricted, self.limit = False, math.inf
        self.longest = self.longest_check = 0.0
        self.delivered = self.lost = 0
        self._token, self._spawn, self._deliver = token, spawn, deliver
        self._numbers = itertools.count()
        self._by_key: dict[Any, Pending] = {}
        # The round's ended futures, for the dashboard to count, and where their results lie.
        self._ended: list[tuple[Future, str | None]] = []

    @property
    def running(self) -> list[Pending]:
        return [job for job in self.pending.values() if job.worker]

    @property
    def next_job(self) -> Pending | None:
        return next((job for job in self.pending.values() if not job.worker), None)

    def longest_like(self, record: Record) -> float:
        """The seconds of the longest job of its kind so far."""
        return max(self.longest, self.longest_check if record.pickled.is_check else 0.0)

    def give_up(self, job: Pending, message: str) -> None:
        self._finish(job, AttemptResult("given up", message=message))

    def submit(self, pickled: PickledJob) -> None:
        if not pickled.can_wait and all(
            j.cancelled or j.record.pickled.can_wait for j in self.pending.values()
        ):  # a new round
            self._forget_ended(lambda _: True)
        if pickled.name in self.pending:
            self._drop(self.pending[pickled.name])
        record = Record(pickled, Need(pickled.timeout))
        self.pending[pickled.name] = Pending(record, next(self._numbers))

    def cancel(self, name: str) -> None:
        if job := self.pending.get(name):
            job.cancelled = True
            if job.worker:
                self._spawn(self._drop_soon(job))
            else:
                self._drop(job)

    async def _drop_soon(self, job: Pending) -> None:
        await asyncio.sleep(_GRACE_SECONDS)
        if not (job.future and job.future.done()):  # else its result is on the way
            self._drop(job)

    def _drop(self, job: Pending) -> None:
        self._withdraw(job)
        if self.pending.get(name := job.record.pickled.name) is job:
            del self.pending[name]

    def _withdraw(self, job: Pending) -> None:
        """End its task. While it is pending, `send` makes a new one."""
        if job.future:
            del self._by_key[job.future.key]
            job.future.release()
        job.future = job.worker = None

    def send(self) -> None:
        """Submit the jobs that have no task, together."""
        jobs = [job for job in self.pending.values() if job.future is None]
        allowed = None
        if self.restricted:
            allowed = [a for a, h in self.hosts.items() if h.ready and not (h.leaving or h.refusal)]
            most = min(self.limit, sum(self.hosts[address].slots for address in allowed))
            jobs = jobs[: max(0, int(most) - len(self._by_key))]
        if not jobs:
            return
        keys = [f"{job.record.pickled.name}-{next(self._numbers)}{self._token}" for job in jobs]
        # Dask holds a data producer in its queue until a thread is free. Any other task of so small
        # a graph goes to a worker at once, to wait there behind a long simulation.
        graph = {
            key: Task(key, task.attempt, self._call(key, job.record), _data_producer=True)
            for key, job in zip(keys, jobs, strict=True)
        }
        priority = {
            key: -job.rank - _LAST * job.record.pickled.can_wait
            for key, job in zip(keys, jobs, strict=True)
        }.get
        futures = self.client.get(graph, keys, workers=allowed, priority=priority, sync=False)
        for job, future in zip(jobs, futures, strict=True):
            job.future, job.allowed, self._by_key[future.key] = future, allowed or (), job
            self._spawn(self._follow(job, future))

    def _call(self, key: str, record: Record) -> task.Call:
        known = (record.need, self.longest_like(record), record.last_chance, record.suspect)
        return task.Call(self.topic, key, record.pickled, *known, may_pause=not self.restricted)

    def on_start(self, key: str, address: str) -> None:
        if job := self._by_key.get(key):
            job.worker, job.started = address, time.monotonic()

    async def _follow(self, job: Pending, future: Future) -> None:
        address, rest = None, 0.0
        try:
            result, address, rest = await future
        except task.SimulationFailed as failure:
            result = failure.result
        except KilledWorker:  # on another's scheduler. Each death has been charged already
            result = AttemptResult("not ready")
        except Exception as error:
            if job.future is future and self.client.status == "running":
                logger.warning("%s: %r", future.key, error)
            result = AttemptResult("lost", message="its worker failed")
        if job.future is not future or self.client.status != "running":
            return
        if result.outcome == "returned" and job.record.pickled.is_check:
            self.longest_check = max(self.longest_check, result.seconds)
        elif result.outcome == "returned":
            self.longest = max(self.longest, result.seconds)
        if result.turned_down and address in self.hosts:
            logger.warning("%s rests: %s. %s", address, result.outcome, result.message)
            self.hosts[address].rest(result, rest)
            job.record.note_trouble(address, result)
        if result.final:
            del self._by_key[future.key]
            job.future = None
            self._finish(job, result)
            await self._keep_in_sight(future, address)
            return
        if result.turned_down or self._charge(job, address or job.worker, result):
            self._drop(job) if job.cancelled else self._withdraw(job)

    def _charge(self, job: Pending, address: str | None, result: AttemptResult) -> bool:
        """Count a lost attempt. Whether the job is to run again."""
        now, host = time.monotonic(), self.hosts.get(address or "")
        logger.warning("%s: %s: %s", job.record.pickled.name, result.outcome, result.message)
        timed = host is not None and now >= host.ends - MARGIN_SECONDS
        if final := job.record.charge(result, now - job.started if job.worker else 0.0, timed):
            self._finish(job, final)
        self.lost += final is None
        return final is None

    def _finish(self, job: Pending, result: AttemptResult) -> None:
        self._drop(job)
        self.delivered += 1
        self._deliver(job.record.pickled.name, result)

    async def _keep_in_sight(self, future: Future, address: str | None) -> None:
        """Dask computes a result again when its worker goes, unless it may run nowhere else."""
        if address is None or address in self.hosts:
            self._ended.append((future, address))
        else:
            future.release()
        if address in self.hosts:
            with contextlib.suppress(KeyError, OSError):  # its round is over already
                await self.client.scheduler.set_restrictions(worker={future.key: [address]})

    def _forget_ended(self, whose: Callable[[str | None], bool]) -> None:
        for future, address in self._ended:
            if whose(address):
                future.release()
        self._ended = [pair for pair in self._ended if not whose(pair[1])]

    def on_worker_gone(self, address: str, assigned: Collection[str], expected: bool) -> None:
        """Dask has put the `assigned` tasks back in its queue."""
        self._forget_ended(lambda holder: holder == address)
        host = self.hosts.get(address)
        innocent = expected or host is None or host.leaving
        result = AttemptResult("evicted" if innocent else "lost", message="its worker died")
        for key, job in list(self._by_key.items()):
            record = job.record
            # A job may kill its worker before the news of its start is out.
            if job.worker == address or (key in assigned and not (innocent or record.suspect)):
                sent = self._call(key, record)
                if self._charge(job, address, result) and job.cancelled:
                    self._drop(job)
                elif self._call(key, record) != sent:
                    self._withdraw(job)
                job.worker = None
        self.hosts.pop(address, None)
        for job in list(self._by_key.values()):
            if job.allowed and not self.hosts.keys() & job.allowed:
                self._withdraw(job)

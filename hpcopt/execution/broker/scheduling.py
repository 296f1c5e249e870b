"""Which job starts on which worker, and what becomes of one whose attempt was lost.

A job goes to a worker only when a slot is free there, so none waits behind another, none is
stolen, and a worker's death touches only the jobs that it was really running.
"""

import itertools
import math
from collections import deque
from dataclasses import dataclass, field

from hpcopt.errors import RunError
from hpcopt.execution.attempts import MAX_DEATHS, MAX_EVICTIONS, AttemptResult, PickledJob, given_up
from hpcopt.execution.supervisor import scratch
from hpcopt.formats.walltime import format_time

_HEADROOM = 1.2  # times the longest simulation so far
_MARGIN_SECONDS = 2.0


@dataclass(eq=False)
class Task:
    pickled: PickledJob
    rank: int
    key: str = ""  # of the current attempt
    host: "Host | None" = None
    started: float = 0.0
    deaths: int = 0
    evictions: int = 0
    workers_lost: int = 0
    outlasted: float = 0.0  # the longest that it ran before a time limit cut it short

    @property
    def suspect(self) -> bool:
        """Having lost two workers it runs alone, so that only the guilty job is given up."""
        return self.workers_lost >= 2

    @property
    def last_chance(self) -> bool:
        return self.deaths + 1 >= MAX_DEATHS


@dataclass(eq=False)
class Host:
    """A worker. Times are on the caller's clock."""

    address: str
    slots: int
    ends: float = math.inf
    tasks: set[Task] = field(default_factory=set)

    @property
    def free(self) -> bool:
        return len(self.tasks) < self.slots and not any(task.suspect for task in self.tasks)


class TaskQueue:
    def __init__(self, token: str, longest: float | None, limit: int | None = None) -> None:
        self.hosts: dict[str, Host] = {}
        self.waiting: deque[Task] = deque()
        self.running: dict[str, Task] = {}
        self.lost = 0
        self.longest = longest or 0.0
        #: The time that a worker has when it is new, at best.
        self.lifetime = math.inf
        self._token, self._limit = token, limit or math.inf
        self._numbers = itertools.count()
        self._tasks: dict[str, Task] = {}

    def submit(self, pickled: PickledJob) -> None:
        self._tasks[pickled.name] = Task(pickled, next(self._numbers))
        self.waiting.append(self._tasks[pickled.name])

    def cancel(self, name: str) -> str | None:
        """Forget the job. Returns the key of its attempt, if one runs."""
        task = self._tasks.pop(name, None)
        if task and task.host:
            self._vacate(task)
            return task.key
        if task:
            self.waiting.remove(task)
        return None

    def least_time(self, task: Task) -> float:
        return min(max(self.longest, task.outlasted), task.pickled.timeout)

    def time_wanted(self, task: Task) -> float:
        """The time left that a worker needs for the task: with room to spare, if any has it."""
        ample = min(max(_HEADROOM * self.longest, 2 * task.outlasted), task.pickled.timeout)
        return max(self.least_time(task), min(ample + _MARGIN_SECONDS, 0.9 * self.lifetime))

    def check_fit(self, key: str) -> None:
        """RunError if no worker will ever have time for the next job. `key` sets that time."""
        if self.waiting and (least := self.least_time(self.waiting[0])) >= self.lifetime - 1:
            raise never_fits(least, self.lifetime, key)

    def place(self, now: float) -> list[Task]:
        """Start what can start, in order, each on the emptiest worker that has time for it."""
        free = [host for host in self.hosts.values() if host.free] if self.waiting else []
        started, passed = [], []
        while free and self.waiting and len(self.running) < self._limit:
            task = self.waiting.popleft()
            ends = now + self.time_wanted(task)
            able = (host for host in free if host.ends >= ends)
            host = min(able, key=lambda host: len(host.tasks), default=None)
            if host is None or (task.suspect and host.tasks):
                passed.append(task)
                if host:
                    free.remove(host)  # let it drain
                elif not task.outlasted:
                    break  # those behind it need as long
                continue
            task.key = f"{task.pickled.name}-{next(self._numbers)}{self._token}"
            task.host, task.started, self.running[task.key] = host, now, task
            host.tasks.add(task)
            started.append(task)
            if not host.free:
                free.remove(host)
        self.waiting.extendleft(reversed(passed))
        return started

    def spent(self, now: float) -> list[Host]:
        """Idle workers that are too near their end for the next job."""
        if not self.waiting:
            return []
        ends = now + self.time_wanted(self.waiting[0])
        return [host for host in self.hosts.values() if not host.tasks and host.ends < ends]

    def _vacate(self, task: Task) -> Host:
        host, task.host = task.host, None
        assert host
        host.tasks.remove(task)
        del self.running[task.key]
        return host

    def settle(self, key: str, result: AttemptResult, now: float) -> AttemptResult | None:
        """Take in an attempt's result. Returns the job's own, unless the job is to run again."""
        result.raise_if_fatal()
        if result.outcome == "returned":
            self.longest = max(self.longest, result.seconds)
        task = self.running.get(key)
        if task is None:
            return None
        host = self._vacate(task)
        if not result.final:
            self._charge(task, host, result, now)
            if task.deaths < MAX_DEATHS and task.evictions < MAX_EVICTIONS:
                self.lost += 1
                ahead = sum(other.rank < task.rank for other in self.waiting)
                self.waiting.insert(ahead, task)
                return None
            message = given_up(result.message or "its worker was ended")
            result = AttemptResult("given up", b"", message, now - task.started, result.log_tail)
            if task.pickled.keep:
                scratch.keep_failure(task.pickled.keep, message, None, None)
        del self._tasks[task.pickled.name]
        return result

    def _charge(self, task: Task, host: Host, result: AttemptResult, now: float) -> None:
        if result.outcome != "died" and now >= host.ends - _MARGIN_SECONDS:
            task.outlasted = max(task.outlasted, now - task.started)
        elif result.outcome in ("evicted", "cancelled"):
            task.evictions += 1
        else:
            task.deaths += 1
            task.workers_lost += result.outcome == "lost"


def never_fits(seconds: float, lifetime: float, key: str) -> RunError:
    return RunError(
        f"A simulation that takes at least {format_time(seconds)} can never finish: its job's time"
        f" limit leaves it less than {format_time(lifetime + 1)}. Raise {key} and resume. If that"
        " simulation hangs, set simulator.timeout below the walltime instead."
    )

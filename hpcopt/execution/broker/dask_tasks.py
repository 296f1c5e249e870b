"""Turns the task queue's decisions into Dask tasks, and Dask's events into its facts."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from distributed import Client, Future

from hpcopt.execution import worker
from hpcopt.execution.attempts import AttemptResult, PickledJob
from hpcopt.execution.broker.scheduling import Task, TaskQueue

logger = logging.getLogger(__name__)


class Dispatcher:
    """`deliver` is called once with each job's name and result."""

    def __init__(
        self,
        client: Client,
        task_queue: TaskQueue,
        topic: str,
        deliver: Callable[[str, AttemptResult], None],
    ) -> None:
        self.client, self.task_queue, self.topic = client, task_queue, topic
        self.delivered = 0
        self._deliver = deliver
        self._futures: dict[str, Future] = {}
        self._undelivered: set[str] = set()

    def submit(self, pickled: PickledJob) -> None:
        self._undelivered.add(pickled.name)
        self.task_queue.submit(pickled)

    def cancel(self, name: str) -> None:
        if key := self.task_queue.cancel(name):
            self._futures.pop(key).release()

    def start_tasks(self) -> None:
        by_worker: dict[str, list[Task]] = defaultdict(list)
        for task in self.task_queue.place(time.monotonic()):
            assert task.host
            by_worker[task.host.address].append(task)
        for address, tasks in by_worker.items():
            keys = [task.key for task in tasks]
            calls = [worker.Call(self.topic, t.key, t.pickled, t.last_chance) for t in tasks]
            futures = self.client.map(worker.attempt, calls, key=keys, workers=[address])
            self._futures.update(zip(keys, futures, strict=True))

    def on_result(self, key: str, name: str, *fields: Any) -> None:
        result = AttemptResult(*fields)
        if key in self.task_queue.running:
            self._settle(key, result)
        elif result.final:  # of an attempt that was cancelled, or thought lost
            self.task_queue.settle(key, result, time.monotonic())
            self.cancel(name)
            self._finish(name, result)

    def _settle(self, key: str, result: AttemptResult) -> None:
        name = self.task_queue.running[key].pickled.name
        if not result.final:
            logger.warning("%s: %s: %s", name, result.outcome, result.message)
        if final := self.task_queue.settle(key, result, time.monotonic()):
            self._finish(name, final)

    def _finish(self, name: str, result: AttemptResult) -> None:
        if name in self._undelivered:
            self._undelivered.remove(name)
            self.delivered += 1
            self._deliver(name, result)

    def drop_worker(self, address: str, evicted: bool) -> None:
        if host := self.task_queue.hosts.pop(address, None):
            result = AttemptResult("evicted" if evicted else "lost", message="its worker died")
            for task in list(host.tasks):
                self._futures.pop(task.key).release()
                self._settle(task.key, result)

    def sweep(self) -> None:
        """Release the tasks that are over, and catch one that failed without a word."""
        for key, future in list(self._futures.items()):
            if not future.done():
                continue
            if key not in self.task_queue.running:
                self._futures.pop(key).release()
            elif future.status == "error":
                self._futures.pop(key).release()
                self._settle(key, AttemptResult("lost", message="its worker failed"))

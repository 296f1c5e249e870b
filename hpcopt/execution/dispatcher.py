"""Turns the placement's decisions into Dask tasks, and Dask's events into its facts."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from distributed import Client, Future

from hpcopt.execution import worker
from hpcopt.execution.attempts import Ending, Order
from hpcopt.execution.placement import Placement, Task

logger = logging.getLogger(__name__)


class Dispatcher:
    """`deliver` is called once with each job's name and ending."""

    def __init__(
        self,
        client: Client,
        placement: Placement,
        topic: str,
        deliver: Callable[[str, Ending], None],
    ) -> None:
        self.client, self.placement, self.topic = client, placement, topic
        self.delivered = 0
        self._deliver = deliver
        self._futures: dict[str, Future] = {}
        self._undelivered: set[str] = set()

    def submit(self, order: Order) -> None:
        self._undelivered.add(order.name)
        self.placement.submit(order)

    def cancel(self, name: str) -> None:
        if key := self.placement.cancel(name):
            self._futures.pop(key).release()

    def start_tasks(self) -> None:
        by_worker: dict[str, list[Task]] = defaultdict(list)
        for task in self.placement.place(time.monotonic()):
            assert task.host
            by_worker[task.host.address].append(task)
        for address, tasks in by_worker.items():
            keys = [task.key for task in tasks]
            calls = [worker.Call(self.topic, t.key, t.order, t.last_chance) for t in tasks]
            futures = self.client.map(worker.attempt, calls, key=keys, workers=[address])
            self._futures.update(zip(keys, futures, strict=True))

    def on_ending(self, key: str, name: str, *fields: Any) -> None:
        ending = Ending(*fields)
        if key in self.placement.running:
            self._settle(key, ending)
        elif ending.final:  # of an attempt that was cancelled, or thought lost
            self.placement.settle(key, ending, time.monotonic())
            self.cancel(name)
            self._finish(name, ending)

    def _settle(self, key: str, ending: Ending) -> None:
        name = self.placement.running[key].order.name
        if not ending.final:
            logger.warning("%s: %s: %s", name, ending.outcome, ending.message)
        if final := self.placement.settle(key, ending, time.monotonic()):
            self._finish(name, final)

    def _finish(self, name: str, ending: Ending) -> None:
        if name in self._undelivered:
            self._undelivered.remove(name)
            self.delivered += 1
            self._deliver(name, ending)

    def drop_worker(self, address: str, evicted: bool) -> None:
        if host := self.placement.hosts.pop(address, None):
            ending = Ending("evicted" if evicted else "lost", message="its worker died")
            for task in list(host.tasks):
                self._futures.pop(task.key).release()
                self._settle(task.key, ending)

    def sweep(self) -> None:
        """Release the tasks that are over, and catch one that failed without a word."""
        for key, future in list(self._futures.items()):
            if not future.done():
                continue
            if key not in self.placement.running:
                self._futures.pop(key).release()
            elif future.status == "error":
                self._futures.pop(key).release()
                self._settle(key, Ending("lost", message="its worker failed"))

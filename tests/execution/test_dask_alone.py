"""What Dask's own mechanisms do where hpcopt has one of its own.

When one of these fails, a new Dask may have made a piece of ours needless.
"""

import asyncio
import contextlib
import threading

import pytest
from distributed import Client, KilledWorker, Scheduler, Worker

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
GATES = {}


def wait_at(gate):
    started, opened = GATES[gate]
    started.release()
    opened.wait(60)


def in_dask(scenario):
    """Runs it with a scheduler, a client, and a way to wait for a task's start."""

    async def main():
        started, opened = GATES[scenario.__name__] = threading.Semaphore(0), threading.Event()

        async def start():
            assert await asyncio.to_thread(started.acquire, timeout=60)

        async with contextlib.AsyncExitStack() as stack:
            scheduler = await stack.enter_async_context(Scheduler(port=0, **LOOPBACK))
            client = await stack.enter_async_context(Client(scheduler.address, asynchronous=True))
            stack.callback(opened.set)
            await scenario(scheduler, client, start)

    asyncio.run(main())


def test_a_worker_that_leaves_in_good_order_counts_against_its_task():
    """Hence `broker/blame.py`."""

    async def evicted(scheduler, client, start):
        future = client.submit(wait_at, "evicted")
        for _ in range(4):
            worker = await Worker(scheduler.address, nthreads=1, **LOOPBACK)
            await start()
            await worker.close(executor_wait=False)
        with pytest.raises(KilledWorker):
            await asyncio.wait_for(future, 20)

    in_dask(evicted)


def test_a_worker_starts_a_task_just_before_its_lifetime_ends_and_discards_it():
    """Hence `timing.py`."""

    async def late(scheduler, client, start):
        future = client.submit(wait_at, "late")
        worker = await Worker(scheduler.address, nthreads=1, **LOOPBACK)
        await start()
        closing = asyncio.create_task(worker.close_gracefully())  # what `lifetime` calls
        while scheduler.workers:
            await asyncio.sleep(0.05)
        assert scheduler.tasks[future.key].state in ("no-worker", "queued")
        GATES["late"][1].set()
        await closing

    in_dask(late)


def test_a_cancelled_task_runs_on():
    """Hence `supervisor/`."""

    async def cancelled(scheduler, client, start):
        future = client.submit(wait_at, "cancelled")
        async with Worker(scheduler.address, nthreads=1, **LOOPBACK) as worker:
            await start()
            await future.cancel()
            while worker.state.tasks[future.key].state != "cancelled":
                await asyncio.sleep(0.05)
            assert worker.active_keys == {future.key}
            GATES["cancelled"][1].set()

    in_dask(cancelled)

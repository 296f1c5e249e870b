"""What runs in a Dask worker, and the program that a batch job starts as one."""

import asyncio
import contextlib
import os
import resource
import signal
import sys
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, cast

import dask
from distributed import Worker, WorkerPlugin, get_worker
from distributed.comm import get_address_host

from hpcopt._version import __version__
from hpcopt.errors import InputError, RunError
from hpcopt.execution import batch, network
from hpcopt.execution.attempts import PickledJob
from hpcopt.execution.supervisor.runners import Runners, RunnerSettings
from hpcopt.execution.tls import security

#: The topic on which a worker says that it was told to go.
LEAVING = "hpcopt-leaving"
# A cancelled job may go on for so long, which spares quick ones the restart of their runner.
_GRACE_SECONDS = 0.15
_CONNECT_SECONDS = 60

_CONFIG = {
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "30s",
    "distributed.admin.low-level-log-length": 200,  # results travel as events, which are logged
    "distributed.diagnostics.nvml": False,
    "distributed.worker.profile.enabled": False,  # it would see only threads that wait
    "distributed.worker.lifetime.duration": None,
    "distributed.worker.http.routes": [],
    "distributed.worker.use-file-locking": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.contact-address": None,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,
    "distributed.scheduler.work-stealing": False,
}


def configure_process() -> None:
    """Only for hpcopt's own processes."""
    dask.config.set(_CONFIG)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2**14)), hard))


class _RunnersPlugin(WorkerPlugin):
    """Ends a task's runner when the task is cancelled, as it also is when its client vanishes."""

    def __init__(self, settings: RunnerSettings) -> None:
        self.runners = Runners(settings)

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if (start, finish) == ("executing", "released"):
            asyncio.get_running_loop().call_later(_GRACE_SECONDS, self.runners.cancel, key)

    async def teardown(self, worker: Worker) -> None:
        await asyncio.to_thread(self.runners.close)


@dataclass(frozen=True)
class Identity:
    name: str
    threads: int
    job: str | None
    version: str


async def register(topic: str, settings: RunnerSettings, dask_worker: Worker) -> Identity:
    """Make a worker ready for `attempt`, and learn what it is."""
    await dask_worker.plugin_add(_RunnersPlugin(settings), name=topic, catch_errors=False)
    threads = dask_worker.state.nthreads
    return Identity(str(dask_worker.name), threads, batch.own_job(), __version__)


async def unregister(topic: str, dask_worker: Worker) -> None:
    if topic in dask_worker.plugins:
        await dask_worker.plugin_remove(topic)


@dataclass(frozen=True)
class Call:
    topic: str
    key: str
    pickled: PickledJob
    last_chance: bool


def attempt(call: Call) -> None:
    """The Dask task. Its result travels as an event, which arrives even if it is cancelled."""
    worker = get_worker()
    plugin = cast(_RunnersPlugin, worker.plugins[call.topic])
    result = plugin.runners.run(call.key, call.pickled, call.last_chance)
    worker.log_event(call.topic, [call.key, call.pickled.name, *astuple(result)])


def make_worker(scheduler: str, key_file: Path, slots: int, host: str, name: str) -> Worker:
    return Worker(
        scheduler,
        security=security(key_file),
        nthreads=slots,
        host=host,
        protocol="tls",
        name=name,
        local_directory=str(key_file.parent),  # it stays empty, and goes with the session
        memory_limit=0,  # the simulators' memory is not the worker's
        dashboard_address="127.0.0.1:0",
        death_timeout=_CONNECT_SECONDS,
    )


async def _serve(scheduler: str, key_file: Path, slots: int, host: str, name: str) -> None:
    worker = make_worker(scheduler, key_file, slots, host, name)
    told_to_go = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, told_to_go.set)

    async def work() -> None:
        await worker
        await worker.finished()

    working = asyncio.create_task(work())
    leaving = asyncio.create_task(told_to_go.wait())
    await asyncio.wait([working, leaving], return_when=asyncio.FIRST_COMPLETED)
    if working.done():
        working.result()
    elif worker.plugins:
        worker.log_event(LEAVING, worker.address)
        await worker.close(timeout=2, executor_wait=False)


def main(scheduler: str, key_file: str, slots: str, name: str, interface: str) -> None:
    configure_process()
    try:
        if not Path(key_file).exists():
            raise RunError(
                f"no file {key_file}. Either the coordinator has ended, or this node does not"
                " see the run folder, which must be on a shared file system."
            )
        if interface:
            host = network.interface_address(interface, "cluster.worker_interface")
        else:
            host = network.address_towards(get_address_host(scheduler))
    except (InputError, RunError, OSError) as error:
        sys.exit(f"hpcopt: {error}")
    loop, status = asyncio.new_event_loop(), 0
    try:
        loop.run_until_complete(_serve(scheduler, Path(key_file), int(slots), host, name))
    except Exception as error:
        print(
            f"hpcopt: cannot reach the scheduler at {scheduler}: {error}."
            " If nodes cannot connect to that address, set cluster.interface.",
            file=sys.stderr,
        )
        status = 1
    os._exit(status)  # without waiting for the tasks; the fork server ends their runners


if __name__ == "__main__":
    main(*sys.argv[1:])

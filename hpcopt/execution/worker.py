"""The run's own Dask worker, and the program that a batch job starts as one."""

import asyncio
import contextlib
import logging
import os
import resource
import signal
import sys
from pathlib import Path

import dask
from distributed import Worker
from distributed.comm import get_address_host
from distributed.system import MEMORY_LIMIT

from hpcopt.errors import InputError, RunError
from hpcopt.execution import batch, network
from hpcopt.execution.tls import security
from hpcopt.execution.usage import ProcessFamily

#: The topic on which a worker says that it was told to go.
LEAVING = "hpcopt-leaving"
_CONNECT_SECONDS = 60

_CONFIG: dict[str, object] = {
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "30s",
    "distributed.admin.low-level-log-length": 200,
    "distributed.diagnostics.nvml": False,
    "distributed.worker.profile.enabled": False,  # it would see only threads that wait
    "distributed.worker.lifetime.duration": None,
    # Its memory is its simulators', which Dask can neither spill nor wait out.
    **{f"distributed.worker.memory.{step}": False for step in ("target", "spill", "pause")},
    "distributed.worker.http.routes": [],
    "distributed.worker.use-file-locking": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.allowed-failures": 10**9,  # `broker/blame.py` counts them
    "distributed.scheduler.contact-address": None,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.worker-saturation": 1.0,  # no task waits on a worker
}


def configure_process() -> None:
    """Only for hpcopt's own processes."""
    dask.config.set(_CONFIG)
    # A failed simulation is reported in the run's own log.
    logging.getLogger("distributed.worker").addFilter(lambda r: "Compute Failed" not in str(r.msg))
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2**14)), hard))


def make_worker(scheduler: str, key_file: Path, slots: int, host: str, name: str) -> Worker:
    worker = Worker(
        scheduler,
        security=security(key_file),
        nthreads=slots,
        host=host,
        protocol="tls",
        name=name,
        local_directory=str(key_file.parent),  # it stays empty, and goes with the session
        memory_limit=batch.granted_memory() or MEMORY_LIMIT,
        dashboard_address="127.0.0.1:0",
        death_timeout=_CONNECT_SECONDS,
    )
    worker.monitor.proc = ProcessFamily()
    return worker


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

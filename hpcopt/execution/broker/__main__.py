"""The process that holds a run's Dask scheduler, client and workers for the coordinator.

It is a process of its own so that the optimizer never delays Dask nor the dashboard the optimizer,
so that Dask changes nothing in a calling program, and so that somebody is left to release the
workers when the coordinator is killed.
"""

import asyncio
import contextlib
import hashlib
import json
import logging
import math
import os
import signal
import sys
import time
from collections.abc import Callable, Coroutine
from typing import Any

from distributed import Client, Scheduler

from hpcopt.errors import InputError, RunError, writing
from hpcopt.execution import batch, network, tls, worker
from hpcopt.execution.broker import launchers
from hpcopt.execution.broker.channel import BrokerConfig, Channel, Message
from hpcopt.execution.broker.dask_scheduler import attached_address, dashboard_link, start_scheduler
from hpcopt.execution.broker.dask_tasks import Dispatcher
from hpcopt.execution.broker.walltimes import Walltimes
from hpcopt.execution.broker.workers import WorkerRegistry
from hpcopt.execution.jobs import PoolStatus
from hpcopt.execution.lease import heartbeat
from hpcopt.execution.timing import check_never_fits, never_fits

_TICK_SECONDS = 1.0
_LAST_SECONDS = 100
_ATTACH_SECONDS = 10

logger = logging.getLogger("hpcopt.broker")


class Broker:
    launcher: launchers.Launcher
    dispatcher: Dispatcher
    registry: WorkerRegistry

    def __init__(
        self, config: BrokerConfig, channel: Channel, inbox: asyncio.Queue[Message]
    ) -> None:
        self.config, self.settings, self.session = config, config.settings, config.session
        self.channel, self.inbox = channel, inbox
        self.walltimes = Walltimes(self.settings, self.session.run_folder)
        self._chores: set[asyncio.Task[None]] = set()
        self._status = PoolStatus()
        self._asked_for_fresh_job = False

    async def _host(self) -> Scheduler:
        settings, host, port = self.settings, network.LOOPBACK, 0
        if settings.kind == "allocation" and not batch.allocated_cores():
            raise InputError(
                f'cluster.kind: "allocation" works inside a {batch.NAME} job. Use `hpcopt submit`,'
                " or run in a job of your own."
            )
        if settings.kind != "local":
            host = network.scheduler_address(settings)
            port = network.free_port(host, settings.port)
        self.session.open(settings)
        key_file, routes = self.session.key_file, self.config.routes
        with writing(self.session.run_folder):
            return await start_scheduler(host, port, key_file, settings.dashboard, routes)

    async def _attach(self) -> Client:
        address = attached_address(self.settings.scheduler or "")
        try:
            return await Client(address, asynchronous=True, timeout=_ATTACH_SECONDS)
        except Exception as error:
            cause = str(error.__cause__ or error).rpartition(">: ")[2]  # without Dask's own object
            raise RunError(f"cluster.scheduler: cannot connect to {address}: {cause}.") from None

    def _launcher_kind(self) -> type[launchers.Launcher]:
        if self.settings.submits_jobs:
            from hpcopt.execution.broker.job_launcher import JobLauncher

            return JobLauncher
        kinds = {"local": launchers.LocalLauncher, "allocation": launchers.AllocationLauncher}
        return kinds.get(self.settings.kind, launchers.Launcher)

    async def start(self, exits: contextlib.AsyncExitStack) -> None:
        exits.callback(self.session.close)
        await self.walltimes.update([], [])
        outlasted = self.walltimes.check_predecessor()
        scheduler = None
        if self.settings.kind == "attach":
            client = await self._attach()
            dashboard = client.dashboard_link or None
        else:
            scheduler = await self._host()
            security = tls.security(self.session.key_file)
            client = await Client(scheduler.address, asynchronous=True, security=security)
            dashboard = dashboard_link(scheduler)
        client.scheduler_comm.interval = 0.001  # its 10 ms would be a gap between any two jobs
        self.launcher = self._launcher_kind()(self.settings, self.session, client.scheduler.address)
        exits.push_async_callback(self.launcher.close)
        if scheduler and self.settings.kind == "allocation":
            exits.push_async_callback(scheduler.close)
        # Named for the run, so that it replaces what a killed broker left in attached workers.
        topic = f"hpcopt-{hashlib.sha256(bytes(self.session.run_folder)).hexdigest()[:12]}"
        self.dispatcher = Dispatcher(
            client,
            topic,
            self.session.token,
            self._spawn,
            lambda *ended: self.channel.send("done", *ended),
        )
        self.dispatcher.longest = self.config.longest_seconds or 0.0
        self.dispatcher.longest_check = max(self.config.longest_check_seconds or 0.0, outlasted)
        if scheduler is None:
            self.dispatcher.restricted = True
            self.dispatcher.limit = self.settings.workers or math.inf
        self.registry = WorkerRegistry(
            self.launcher, self.dispatcher, self.walltimes, self.config.path
        )
        exits.push_async_callback(self._finish)
        client.subscribe_topic(topic, self._listener(lambda new: self.dispatcher.on_start(*new)))
        client.subscribe_topic(worker.LEAVING, self._listener(self.registry.let_go))
        client.subscribe_topic("all", self._listener(self._on_event))
        self.channel.send("ready", dashboard, scheduler is not None)

    def _listener(self, handle: Callable[[Any], None]) -> Callable[[Any], None]:
        """Events are handled at once, so that they keep their order with the tasks' results."""

        def listen(event: Any) -> None:
            try:
                handle(event[1])
                self.inbox.put_nowait(("tick",))
            except Exception as error:
                self.inbox.put_nowait(("raise", error))

        return listen

    def _on_event(self, event: Any) -> None:
        match event:
            case {"action": "remove-worker"}:
                self.registry.gone(event)
            case {"action": "add-worker"}:
                self.registry.changed.set()

    async def _finish(self) -> None:
        for chore in self._chores:
            chore.cancel()
        if (running := self.dispatcher.running) and not self.dispatcher.delivered:
            first = min(running, key=lambda job: job.started)
            seconds = time.monotonic() - first.started
            self.walltimes.note_fruitless_end(seconds, first.record.pickled.is_check)
        await self.registry.dismiss()

    def _spawn(self, chore: Coroutine[Any, Any, None]) -> None:
        """Run it in the background. What it raises, `serve` raises."""

        def ended(task: asyncio.Task[None]) -> None:
            self._chores.remove(task)
            error = None if task.cancelled() else task.exception()
            self.inbox.put_nowait(("raise", error) if error else ("tick",))

        self._chores.add(task := asyncio.create_task(chore))
        task.add_done_callback(ended)

    async def serve(self) -> None:
        """Until the coordinator closes the pool, or dies."""
        self._spawn(self.registry.keep(lambda: self.inbox.put_nowait(("tick",))))
        self._spawn(self._tick())
        while True:
            messages = [await self.inbox.get()]
            messages += [self.inbox.get_nowait() for _ in range(self.inbox.qsize())]
            if any(message[0] in ("close", "gone") for message in messages):
                return
            for message in messages:
                self._handle(message)
            self._advance()

    def _handle(self, message: Message) -> None:
        match message:
            case ("submit", pickled):
                self.dispatcher.submit(pickled)
            case ("cancel", name):
                self.dispatcher.cancel(name)
            case ("publish", text):
                self._spawn(self._publish(text))
            case ("raise", OSError() as error) if self.settings.kind == "attach":
                raise self._scheduler_lost() from error
            case ("raise", error):
                raise error

    async def _publish(self, text: str) -> None:
        with contextlib.suppress(OSError):
            await self.dispatcher.client.set_metadata("hpcopt", json.loads(text))

    def _mind_the_time(self) -> bool:
        """Whether the next job is within the coordinator's own time. RunError if it never fits."""
        dispatcher, (lifetime, key) = self.dispatcher, self.walltimes.lifetime
        if (job := dispatcher.next_job) is None:
            return True
        need, longest = job.record.need, dispatcher.longest_like(job.record)
        if (least := need.least(longest)) >= lifetime - 1:
            if not job.record.pickled.is_check:
                raise never_fits(least, lifetime, key)
            dispatcher.longest_check = least
            dispatcher.give_up(job, check_never_fits(least, lifetime, key))
            return self._mind_the_time()
        wanted = need.wanted(longest, lifetime)
        if time.monotonic() + wanted <= self.walltimes.coordinator_ends:
            return True
        if not dispatcher.running and not self._asked_for_fresh_job:
            self._asked_for_fresh_job = True
            heartbeat.request_fresh_job(self.session.run_folder)
        return False

    def _advance(self) -> None:
        dispatcher = self.dispatcher
        self.registry.review(renewing=self._mind_the_time() and self.launcher.renews)
        dispatcher.send()
        hosts = [host for host in dispatcher.hosts.values() if not host.leaving]
        slots = sum(host.slots for host in hosts if not host.faulty)
        running, reason = len(dispatcher.running), self.launcher.queue_reason
        refusals = {host.refusal and host.refusal.outcome for host in hosts}
        if refusals == {"no time"} and not (running or self.launcher.renews):
            reason = "no worker has the time left for a simulation"
        status = PoolStatus(
            slots=slots,
            busy=min(running, slots),  # a slot's last result may still be on its way
            waiting=len(dispatcher.pending) - running,
            queued_slots=self.launcher.queued_slots,
            queue_reason=reason,
            lost=dispatcher.lost,
        )
        if status != self._status:
            self._status = status
            self.channel.send("status", status)

    async def _tick(self) -> None:
        while self.dispatcher.client.status == "running":
            # Without its session another coordinator has taken over, while this one's is suspended.
            closed = self.settings.kind != "attach" and self.session.is_closed()
            self.inbox.put_nowait(("close",) if closed else ("tick",))
            await asyncio.sleep(_TICK_SECONDS)
        raise self._scheduler_lost()

    def _scheduler_lost(self) -> RunError:
        return RunError(
            f"The connection to the Dask scheduler at {self.launcher.scheduler} was lost."
        )


def _ignore_signals() -> None:
    """The coordinator gets them too, and decides. A handler, unlike SIG_IGN, is not inherited."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1):
        signal.signal(number, lambda *_: None)


async def _live(descriptor: int) -> int:
    loop = asyncio.get_running_loop()
    inbox: asyncio.Queue[Message] = asyncio.Queue()
    channel = Channel(
        descriptor, lambda message: loop.call_soon_threadsafe(inbox.put_nowait, message)
    )
    (config,) = await inbox.get()
    if not isinstance(config, BrokerConfig):
        return 0
    sys.path += [entry for entry in config.path if entry not in sys.path]
    status = 0
    async with contextlib.AsyncExitStack() as exits:
        try:
            broker = Broker(config, channel, inbox)
            await broker.start(exits)
            await broker.serve()
        except (InputError, RunError) as error:
            channel.send("failed", error)
        except Exception:
            logger.exception("The broker failed")
            status = 1
        signal.alarm(_LAST_SECONDS)  # whatever hangs, this process goes
    channel.finish()
    return status


def main(descriptor: str) -> None:
    _ignore_signals()
    os.set_inheritable(int(descriptor), False)
    worker.configure_process()
    status = 1
    try:
        status = asyncio.new_event_loop().run_until_complete(_live(int(descriptor)))
    except Exception:
        logger.exception("The broker could not release everything")
    os._exit(status)  # Dask would take seconds to close in good order


if __name__ == "__main__":
    main(*sys.argv[1:])

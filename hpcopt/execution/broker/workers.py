"""The workers that are there: taking them in, following their time limits, and letting them go."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from typing import Any

from hpcopt._version import __version__
from hpcopt.errors import RunError
from hpcopt.execution import batch, task
from hpcopt.execution.broker.dask_tasks import Dispatcher, Host
from hpcopt.execution.broker.launchers import MAX_FALSE_STARTS, Launcher
from hpcopt.execution.broker.walltimes import Walltimes
from hpcopt.execution.supervisor.runners import RunnerSettings

# The queue is looked at soon after any change, and then less and less often.
_SOONEST_LOOK, _LATEST_LOOK = 0.3, 30.0
_ANSWER_PATIENCE = 60.0
_DISMISS_PATIENCE = 15.0

logger = logging.getLogger(__name__)


class WorkerRegistry:
    def __init__(
        self,
        launcher: Launcher,
        dispatcher: Dispatcher,
        walltimes: Walltimes,
        path: tuple[str, ...],
    ) -> None:
        self.changed = asyncio.Event()
        self._launcher, self._dispatcher, self._walltimes = launcher, dispatcher, walltimes
        self._client, self._hosts = dispatcher.client, dispatcher.hosts
        self._seen: set[str] = set()
        self._members: dict[str, task.Identity] = {}
        self._any_ever = False
        self._unfit_count = 0
        settings = launcher.settings
        self._attached = settings.kind == "attach"
        self._threads_each = settings.cores if self._attached else 1
        # Any other worker has inherited the environment, and sees the run's folder.
        handed = batch.portable_environment() if self._attached else {}
        shared = None if self._attached else launcher.session.folder
        self._runner_settings = RunnerSettings(
            settings.cores, settings.scratch, path, handed, shared
        )

    async def keep(self, after_each_look: Callable[[], object]) -> None:
        """Keep the workers at their number, for ever."""
        pause = _SOONEST_LOOK
        while True:
            self.changed.clear()
            tries = self._launcher.tries
            await self._look_around()
            pause = pause if tries == self._launcher.tries else _SOONEST_LOOK
            after_each_look()
            try:
                async with asyncio.timeout(pause):
                    await self.changed.wait()
                pause = _SOONEST_LOOK
                await asyncio.sleep(0 if self._launcher.settings.kind == "local" else _SOONEST_LOOK)
            except TimeoutError:
                pause = _LATEST_LOOK if self._launcher.settled else min(_LATEST_LOOK, 1.3 * pause)

    async def _look_around(self) -> None:
        threads = await self._client.nthreads()
        await asyncio.gather(*map(self._identify, threads.keys() - self._seen))
        jobs = await self._launcher.reconcile(len(threads))
        await self._walltimes.update(jobs, [member.job for member in self._members.values()])
        for address in self._members.keys() - self._hosts.keys():
            self._walltimes.note_arrival(self._members[address].job)
        await asyncio.gather(*(self._instruct(*pair) for pair in list(self._members.items())))

    async def _run(self, address: str, function: Callable[..., Any], *arguments: Any) -> Any:
        async with asyncio.timeout(_ANSWER_PATIENCE):
            return (await self._client.run(function, *arguments, workers=[address]))[address]

    async def _identify(self, address: str) -> None:
        self._seen.add(address)
        try:
            member = await self._run(address, task.identify)
        except Exception as error:
            await self._unfit(address, f"{type(error).__name__}: {error}")
            return
        if member.version != __version__:
            await self._unfit(address, f"it has hpcopt {member.version}")
        elif address in self._seen:
            self._members[address], self._any_ever = member, True
            self._launcher.joined(member.name)

    async def _instruct(self, address: str, member: task.Identity) -> None:
        """Admit a new worker, or tell an old one how its time now stands."""
        ends, topic = self._walltimes.worker_ends(member.job), self._dispatcher.topic
        lifetime, _ = self._walltimes.lifetime
        terms = task.Terms(ends - time.monotonic(), lifetime, self._dispatcher.longest)
        if host := self._hosts.get(address):
            if min(ends, host.ends) < math.inf and not host.leaving:
                with contextlib.suppress(Exception):  # it may be on its way out
                    async with asyncio.timeout(_DISMISS_PATIENCE):
                        await self._run(address, task.instruct, topic, terms)
            host.ends = ends
            return
        if address not in self._members:
            return
        host = Host(member, max(1, member.threads // self._threads_each), ends)
        # Dask may have sent it tasks already, whose results can overtake the answer to this call.
        self._hosts[address] = host
        try:
            await self._run(address, task.admit, topic, self._runner_settings, host.slots, terms)
        except Exception as error:
            await self._unfit(address, f"{type(error).__name__}: {error}")
        host.ready = True

    async def _unfit(self, address: str, cause: str) -> None:
        """An error, unless other workers have shown that the fault is this one's."""
        await asyncio.sleep(1)  # it may have been on its way out
        if address not in self._seen:
            return
        message = f"The worker at {address} cannot take jobs: {cause}."
        self._unfit_count += 1
        if not self._any_ever and self._unfit_count >= min(MAX_FALSE_STARTS, self._launcher.count):
            raise RunError(
                f"{message} It needs hpcopt {__version__}, and the scheduler must be able to"
                " connect to it."
            )
        logger.warning(message)
        self.let_go(address)
        if not self._attached:  # or Dask would go on giving it tasks
            await self._client.scheduler.unregister(
                address=address, stimulus_id="hpcopt-unfit", expected=True
            )

    def review(self, renewing: bool) -> None:
        """Let the workers go that have turned a job down and are idle, if they can be replaced."""
        refusals = {a: h.refusal for a, h in self._hosts.items() if h.refusal and not h.leaving}
        if not refusals:
            return
        busy = {job.worker for job in self._dispatcher.running}
        for address, refusal in refusals.items():
            if address in busy:
                continue
            if fault := refusal.fault:
                member = self._hosts[address].identity
                healthy = not all(host.faulty for host in self._hosts.values())
                if self._launcher.avoid(member.name, member.node, fault, healthy):
                    self.let_go(address)
            elif refusal.outcome == "no time" and renewing:
                self.let_go(address)

    def let_go(self, address: str) -> None:
        """It is going through no fault of its jobs."""
        if host := self._hosts.get(address):
            host.leaving = True
        self._release(address, in_good_order=True)

    def _release(self, address: str, in_good_order: bool) -> None:
        if member := self._members.pop(address, None):
            self._launcher.left(member.name, in_good_order)
            self.changed.set()

    def gone(self, event: dict[str, Any]) -> None:
        address, expected = event["worker"], event.get("expected", False)
        self._dispatcher.on_worker_gone(address, event.get("processing-tasks", ()), expected)
        self._release(address, in_good_order=False)
        self._seen.discard(address)

    async def dismiss(self) -> None:
        """Have the workers end their runners and clear their scratch folders."""
        if not self._members or self._client.status != "running":
            return
        topic, workers = self._dispatcher.topic, list(self._members)
        try:
            async with asyncio.timeout(_DISMISS_PATIENCE):
                await self._client.run(task.dismiss, topic, workers=workers, on_error="ignore")
        except OSError as error:
            logger.warning("Not all workers could be dismissed: %r", error)

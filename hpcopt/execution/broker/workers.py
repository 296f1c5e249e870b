"""The workers that are there: taking them in, following their time limits, and letting them go."""

import asyncio
import logging
from collections.abc import Callable

from hpcopt._version import __version__
from hpcopt.errors import RunError
from hpcopt.execution import batch, worker
from hpcopt.execution.broker.dask_tasks import Dispatcher
from hpcopt.execution.broker.launchers import Launcher
from hpcopt.execution.broker.scheduling import Host
from hpcopt.execution.broker.walltimes import Walltimes
from hpcopt.execution.supervisor.runners import RunnerSettings

# The queue is looked at soon after any change, and then less and less often.
_SOONEST_LOOK, _LATEST_LOOK = 0.3, 30.0
_UNREGISTER_PATIENCE = 15.0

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
        self._client, self._hosts = dispatcher.client, dispatcher.task_queue.hosts
        self._seen: set[str] = set()
        self._members: dict[str, worker.Identity] = {}
        self._any_ever = False
        settings = launcher.settings
        attached = settings.kind == "attach"
        self._threads_each = settings.cores if attached else 1
        # Any other worker has inherited the environment.
        handed = batch.portable_environment() if attached else {}
        self._runner_settings = RunnerSettings(settings.cores, settings.scratch, path, handed)

    async def keep(self, after_each_look: Callable[[], object]) -> None:
        """Keep the workers at their number, for ever."""
        pause = _SOONEST_LOOK
        while True:
            self.changed.clear()
            await self._look_around()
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
        await asyncio.gather(*map(self._register, threads.keys() - self._seen))
        jobs = await self._launcher.reconcile(len(threads))
        await self._walltimes.update(jobs, [member.job for member in self._members.values()])
        for address, member in self._members.items():
            if address not in self._hosts:
                self._hosts[address] = Host(address, max(1, member.threads // self._threads_each))
                self._walltimes.note_arrival(member.job)
            self._hosts[address].ends = self._walltimes.worker_ends(member.job)

    async def _register(self, address: str) -> None:
        self._seen.add(address)
        arguments = (self._dispatcher.topic, self._runner_settings)
        try:
            member = (await self._client.run(worker.register, *arguments, workers=[address]))[
                address
            ]
        except Exception as error:
            await asyncio.sleep(1)  # it may have been on its way out
            if address in self._seen:
                self._unfit(address, f"{type(error).__name__}: {error}")
            return
        if member.version != __version__:
            self._unfit(address, f"it has hpcopt {member.version}")
        elif address in self._seen:
            self._members[address], self._any_ever = member, True
            self._launcher.joined(member.name)

    def _unfit(self, address: str, cause: str) -> None:
        """An error, unless other workers have shown that the fault is this one's."""
        message = f"The worker at {address} cannot take jobs: {cause}."
        if not self._any_ever:
            raise RunError(
                f"{message} It needs hpcopt {__version__}, and the scheduler must be able to"
                " connect to it."
            )
        logger.warning(message)

    def let_go(self, address: str, in_good_order: bool) -> None:
        """Give it no more jobs, and take back those that it has."""
        if member := self._members.pop(address, None):
            self._launcher.left(member.name, in_good_order)
            self._dispatcher.drop_worker(address, evicted=in_good_order)
            self.changed.set()

    def gone(self, address: str) -> None:
        self.let_go(address, in_good_order=False)
        self._seen.discard(address)

    async def unregister(self) -> None:
        """Have the workers end their runners and clear their scratch folders."""
        if not self._members or self._client.status != "running":
            return
        topic, workers = self._dispatcher.topic, list(self._members)
        try:
            async with asyncio.timeout(_UNREGISTER_PATIENCE):
                await self._client.run(worker.unregister, topic, workers=workers, on_error="ignore")
        except OSError as error:
            logger.warning("Not all workers could be dismissed: %r", error)

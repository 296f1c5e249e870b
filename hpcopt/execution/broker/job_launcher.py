"""Workers as batch jobs of their own, held between iterations and replaced when they end."""

import asyncio
import contextlib
import time
from collections import Counter

from hpcopt.errors import InputError, RunError
from hpcopt.execution import batch
from hpcopt.execution.batch.resources import job_sizes
from hpcopt.execution.batch.worker_job import WorkerJob
from hpcopt.execution.broker.launchers import MAX_FALSE_STARTS, Launch, ProcessLauncher
from hpcopt.execution.lease import records
from hpcopt.execution.lease.session import Session
from hpcopt.execution.settings import ClusterSettings

_RETRY_SECONDS = 30.0
_UNANSWERED_RETRY_SECONDS = 5.0
_AVOID_SECONDS = 1800.0  # a node that was at fault may have been mended by then
_SUBMISSIONS_AT_ONCE = 20  # between looks at the queue, which new workers wait for


class JobLauncher(ProcessLauncher):
    renews = True

    def __init__(self, settings: ClusterSettings, session: Session, scheduler: str) -> None:
        super().__init__(settings, session, scheduler)
        self._jobs: dict[str, WorkerJob] = {}
        self._known: set[str] = set()  # the ids of all its jobs in the queue, wanted or not
        self._refusal = ""
        self._ever_accepted = False
        self._submitting = asyncio.Lock()
        self._clusters = batch.clusters(settings)
        self._pause_until = 0.0
        self._fault: RunError | None = None  # of the last worker that could not simulate

    async def reconcile(self, connected: int) -> list[batch.QueuedJob]:
        name = self.session.job_name
        try:
            found = await asyncio.to_thread(batch.named, name, batch.ONCE, self._clusters)
        except batch.BatchError as error:
            if not (self._ever_accepted or error.passing):
                raise batch.BatchError(f"cluster.kind needs {batch.NAME}, but {error}") from None
            self.queue_reason = str(error)
            return []
        by_id = {job.id: job for job in found}
        self._known = set(by_id)
        for name, job in list(self._jobs.items()):
            await self._follow(self.launches[name], by_id.pop(job.job_id, None))
        for stray in by_id.values():  # a submission that timed out, and went through late
            if stray.active:
                with contextlib.suppress(batch.BatchError):
                    await asyncio.to_thread(batch.scancel, [stray.id], stray.cluster, batch.ONCE)
        await self._fill()
        started = sum(launch.slots for launch in self.launches.values() if launch.running_since)
        self.queued_slots = sum(job_sizes(self.settings)) - started
        reasons = Counter(job.reason for job in found if job.waiting and job.reason)
        self.queue_reason = ", ".join(reason for reason, _ in reasons.most_common(2))
        self.queue_reason = self.queue_reason or self._refusal
        return found

    async def _follow(self, launch: Launch, found: batch.QueuedJob | None) -> None:
        overdue = launch.overdue(self.settings.connect_timeout)
        # It may be waiting for the very nodes that it need no longer avoid.
        outdated = found and found.waiting and self._jobs[launch.name].avoided - {*self.avoided}
        if found and found.active and not (launch.unwanted or overdue or outdated):
            if not found.running:
                launch.running_since = None
            elif launch.running_since is None:
                launch.running_since = time.monotonic()
            return
        if found and found.completing and not launch.joined:
            return  # how it ended is not known yet
        del self.launches[launch.name]
        job = self._jobs.pop(launch.name)
        if found and found.active:
            await job.close()
        if launch.joined or outdated or (found and found.blameless and not overdue):
            if not launch.died:
                records.remove(launch.log)  # weeks of workers would leave thousands
            return
        how = f"which ended as {found.state if found else 'gone'}"
        if overdue:
            how = f"given cluster.connect_timeout = {self.settings.connect_timeout:g} s"
        node = found.nodes if found else None
        fault, pause = self.false_start(launch, node, f"was job {job.job_id}, {how}")
        self._pause_until = time.monotonic() + pause
        self.blame(node, fault, _AVOID_SECONDS)

    def joined(self, name: str) -> None:
        super().joined(name)
        self._fault = None

    def avoid(self, name: str, node: str | None, fault: RunError, others_work: bool) -> bool:
        self.left(name, in_good_order=False)
        self.blame(node, fault, _AVOID_SECONDS)
        self._fault = fault
        if (node is None or len(self.avoided) >= MAX_FALSE_STARTS) and not self.hopeful:
            raise fault
        return True

    async def _fill(self) -> None:
        present = Counter(launch.slots for launch in self.launches.values())
        missing = list((Counter(job_sizes(self.settings)) - present).elements())
        for slots in missing[:_SUBMISSIONS_AT_ONCE]:
            if time.monotonic() >= self._pause_until:
                await asyncio.shield(self._submit(slots))

    async def _submit(self, slots: int) -> None:
        name = self.new_name()
        avoided = self.avoided
        job = self.session.worker_job(self.settings, self.scheduler, slots, name, avoided)
        job.others = self._known
        try:
            async with self._submitting:
                await job.start()
        except batch.BatchError as error:
            self._refusal = str(error)
            if not (self._ever_accepted or error.passing):
                raise InputError(
                    f"cluster: the worker job cannot be submitted: {error}\nWhere jobs may"
                    ' not submit jobs, set cluster.kind = "allocation".'
                ) from None
            if avoided and not (error.passing or self.launches):  # no node is left
                if self._fault:
                    raise self._fault from None
                self._avoided_until.clear()
                return
            pause = _UNANSWERED_RETRY_SECONDS if error.unanswered else _RETRY_SECONDS
            self._pause_until = time.monotonic() + pause
            return
        self._refusal, self._ever_accepted = "", True
        self._jobs[name] = job
        self._known.add(job.job_id)
        log = self.session.worker_log(job.job_id)
        self.launches[name] = Launch(name, slots, log)

    async def close(self) -> None:
        async with self._submitting:  # or that job would miss its cancellation
            for launch in self.launches.values():
                if launch.joined and not launch.died:
                    records.remove(launch.log)

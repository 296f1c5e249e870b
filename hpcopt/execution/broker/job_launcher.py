"""Workers as batch jobs of their own, held between iterations and replaced when they end."""

import asyncio
import time
from collections import Counter

from hpcopt.errors import InputError
from hpcopt.execution import batch
from hpcopt.execution.batch.resources import job_sizes
from hpcopt.execution.batch.worker_job import WorkerJob, clear_environment
from hpcopt.execution.broker.launchers import Launch, ProcessLauncher
from hpcopt.execution.lease import records
from hpcopt.execution.lease.session import Session
from hpcopt.execution.settings import ClusterSettings

_RETRY_SECONDS = 30.0
_SUBMISSIONS_AT_ONCE = 20  # between looks at the queue, which new workers wait for


class JobLauncher(ProcessLauncher):
    renews = True

    def __init__(self, settings: ClusterSettings, session: Session, scheduler: str) -> None:
        super().__init__(settings, session, scheduler)
        self._jobs: dict[str, WorkerJob] = {}
        self._refusal = ""
        self._ever_accepted = False
        self._submitting = asyncio.Lock()
        clear_environment(session.worker_script(settings, scheduler, 1, ""))

    async def reconcile(self, connected: int) -> list[batch.QueuedJob]:
        try:
            found = await asyncio.to_thread(batch.named, self.session.job_name)
        except batch.BatchError as error:
            if not (self._ever_accepted or error.passing):
                raise batch.BatchError(f"cluster.kind needs {batch.NAME}, but {error}") from None
            self.queue_reason = str(error)
            return []
        by_id = {job.id: job for job in found}
        for name, job in list(self._jobs.items()):
            await self._follow(self.launches[name], by_id.pop(job.job_id, None))
        for stray in by_id.values():  # as when a submission timed out, but had gone through
            if stray.waiting or stray.started:
                await WorkerJob.cancel(stray.id)
        await self._fill()
        started = sum(launch.slots for launch in self.launches.values() if launch.running_since)
        self.queued_slots = sum(job_sizes(self.settings)) - started
        reasons = Counter(job.reason for job in found if job.waiting and job.reason)
        self.queue_reason = ", ".join(reason for reason, _ in reasons.most_common(2))
        self.queue_reason = self.queue_reason or self._refusal
        return found

    async def _follow(self, launch: Launch, found: batch.QueuedJob | None) -> None:
        overdue = launch.overdue(self.settings.connect_timeout)
        if found and (found.waiting or found.started) and not (launch.unwanted or overdue):
            if not found.running:
                launch.running_since = None
            elif launch.running_since is None:
                launch.running_since = time.monotonic()
            return
        if found and found.completing and not launch.joined:
            return  # how it ended is not known yet
        del self.launches[launch.name]
        job = self._jobs.pop(launch.name)
        if found and (found.waiting or found.started):
            await job.close()
        state = found.state if found else "gone"
        if overdue:
            patience = self.settings.connect_timeout
            self.false_start(
                launch, f"was job {job.job_id}, given cluster.connect_timeout = {patience:g} s"
            )
        elif not launch.joined and not (found and found.blameless):
            self.false_start(launch, f"was job {job.job_id}, which ended as {state}")
        elif not launch.died:
            records.remove(launch.log)  # weeks of workers would leave thousands

    async def _fill(self) -> None:
        present = Counter(launch.slots for launch in self.launches.values())
        missing = list((Counter(job_sizes(self.settings)) - present).elements())
        for slots in missing[:_SUBMISSIONS_AT_ONCE]:
            if time.monotonic() >= self.pause_until:
                await asyncio.shield(self._submit(slots))

    async def _submit(self, slots: int) -> None:
        name = next(self.names)
        script = self.session.worker_script(self.settings, self.scheduler, slots, name)
        job = WorkerJob(name, script)
        try:
            async with self._submitting:
                await job.start()
        except (RuntimeError, OSError, ValueError) as error:
            self._refusal = "; ".join(str(error).rpartition("stderr:")[2].strip().splitlines())
            if not (self._ever_accepted or batch.BatchError(self._refusal).passing):
                raise InputError(
                    f"cluster: the worker job cannot be submitted: {self._refusal}\nWhere jobs may"
                    ' not submit jobs, set cluster.kind = "allocation".'
                ) from None
            self.pause_until = time.monotonic() + _RETRY_SECONDS
            return
        self._refusal, self._ever_accepted = "", True
        self._jobs[name] = job
        log = self.session.worker_log(job.job_id)
        self.launches[name] = Launch(name, slots, log)

    async def close(self) -> None:
        async with self._submitting:  # or that job would miss its cancellation
            for launch in self.launches.values():
                if launch.joined and not launch.died:
                    records.remove(launch.log)

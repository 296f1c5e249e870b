"""Workers as SLURM jobs of their own, held between iterations and replaced when they end."""

import asyncio
import os
import time
from collections import Counter

from dask_jobqueue.slurm import SLURMJob

from hpcopt.errors import InputError
from hpcopt.execution import files, scripts, slurm
from hpcopt.execution.fleets import Launch, LaunchingFleet
from hpcopt.execution.session import Session
from hpcopt.execution.settings import ClusterSettings, job_sizes

_RETRY_SECONDS = 30.0
_SUBMISSIONS_AT_ONCE = 20  # between looks at the queue, which new workers wait for
_NOT_THE_JOBS_FAULT = {"CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "DEADLINE"}


class _WorkerJob(SLURMJob):
    """dask-jobqueue's job with our script: its own quotes nothing, and must ask for memory."""

    def __init__(self, name: str, script: str) -> None:
        super().__init__(name=name, cores=1, memory="1GB", log_directory=None)
        self._script = script

    def job_script(self) -> str:
        return self._script


class JobFleet(LaunchingFleet):
    renews = True

    def __init__(self, settings: ClusterSettings, session: Session, scheduler: str) -> None:
        super().__init__(settings, session, scheduler)
        self._jobs: dict[str, _WorkerJob] = {}
        self._refusal = ""
        self._ever_accepted = False
        self._submitting = asyncio.Lock()
        script = scripts.worker_script(settings, session, scheduler, 1, "")
        for name in slurm.inherited_variables() + slurm.overriding_variables(script):
            os.environ.pop(name, None)  # dask-jobqueue's sbatch gets this process's environment

    async def tend(self, connected: int) -> list[slurm.QueuedJob]:
        try:
            found = await asyncio.to_thread(slurm.named, self.session.job_name)
        except slurm.SlurmError as error:
            if not (self._ever_accepted or error.passing):
                raise slurm.SlurmError(f"cluster.kind needs SLURM, but {error}") from None
            self.queue_reason = str(error)
            return []
        by_id = {job.id: job for job in found}
        for name, job in list(self._jobs.items()):
            await self._follow(self.launches[name], by_id.pop(job.job_id, None))
        for stray in by_id.values():  # as when sbatch timed out, but had submitted it
            if stray.waiting or stray.started:
                await _WorkerJob._close_job(stray.id, _WorkerJob.cancel_command)
        await self._fill()
        started = sum(launch.slots for launch in self.launches.values() if launch.running_since)
        self.queued_slots = sum(job_sizes(self.settings)) - started
        reasons = Counter(job.reason for job in found if job.waiting and job.reason)
        self.queue_reason = ", ".join(reason for reason, _ in reasons.most_common(2))
        self.queue_reason = self.queue_reason or self._refusal
        return found

    async def _follow(self, launch: Launch, found: slurm.QueuedJob | None) -> None:
        overdue = launch.overdue(self.settings.connect_timeout)
        if found and (found.waiting or found.started) and not (launch.unwanted or overdue):
            if found.state != "RUNNING":
                launch.running_since = None
            elif launch.running_since is None:
                launch.running_since = time.monotonic()
            return
        if found and found.state == "COMPLETING" and not launch.joined:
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
        elif not launch.joined and state not in _NOT_THE_JOBS_FAULT:
            self.false_start(launch, f"was job {job.job_id}, which ended as {state}")
        elif not launch.died:
            files.remove(launch.log)  # weeks of workers would leave thousands

    async def _fill(self) -> None:
        present = Counter(launch.slots for launch in self.launches.values())
        missing = list((Counter(job_sizes(self.settings)) - present).elements())
        for slots in missing[:_SUBMISSIONS_AT_ONCE]:
            if time.monotonic() >= self.pause_until:
                await asyncio.shield(self._submit(slots))

    async def _submit(self, slots: int) -> None:
        name = next(self.names)
        script = scripts.worker_script(self.settings, self.session, self.scheduler, slots, name)
        job = _WorkerJob(name, script)
        try:
            async with self._submitting:
                await job.start()
        except (RuntimeError, OSError, ValueError) as error:
            self._refusal = "; ".join(str(error).rpartition("stderr:")[2].strip().splitlines())
            if not (self._ever_accepted or slurm.SlurmError(self._refusal).passing):
                raise InputError(
                    f"cluster: the worker job cannot be submitted: {self._refusal}\nWhere jobs may"
                    ' not submit jobs, set cluster.kind = "allocation".'
                ) from None
            self.pause_until = time.monotonic() + _RETRY_SECONDS
            return
        self._refusal, self._ever_accepted = "", True
        self._jobs[name] = job
        log = scripts.worker_log(self.session.run_folder, job.job_id)
        self.launches[name] = Launch(name, slots, log)

    async def close(self) -> None:
        async with self._submitting:  # or that job would miss its cancellation
            for launch in self.launches.values():
                if launch.joined and not launch.died:
                    files.remove(launch.log)

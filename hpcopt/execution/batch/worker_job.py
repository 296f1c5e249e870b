"""A worker's job, which dask-jobqueue makes from its resources."""

import asyncio
import contextlib
import signal
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import dask

from hpcopt.execution.batch import commands, scripts
from hpcopt.execution.batch.calls import ONCE, BatchError
from hpcopt.execution.settings import ClusterSettings

_interrupt = signal.getsignal(signal.SIGINT)
from dask_jobqueue.slurm import SLURMJob  # noqa: E402

signal.signal(signal.SIGINT, _interrupt)  # which that import replaces

# The study says what a job is. The user's defaults for other Dask clusters have no part in it.
_UNSET = ["queue", "account", "project", "job-mem", "job-cpu", "interface", "walltime"]
_UNSET += ["extra", "job-extra", "env-extra", "header-skip", "log-directory"]


class WorkerJob(SLURMJob):
    """dask-jobqueue quotes nothing, waits for SLURM without limit, and takes the first digits that
    sbatch prints for the job's id. So its values come quoted, and its calls go through ours.
    """

    def __init__(
        self,
        settings: ClusterSettings,
        job_name: str,
        log: Callable[[str], Path],
        slots: int,
        argv: Sequence[str],
        avoided: Sequence[str] = (),
    ) -> None:
        memory = scripts.megabytes(settings.memory, slots)
        with dask.config.set({f"jobqueue.slurm.{key}": None for key in _UNSET}):
            super().__init__(
                cores=slots * settings.cores,
                processes=1,
                memory=f"{memory}iB" if memory else 0,
                job_mem=memory or "0",  # or it would be rounded up to whole gigabytes
                queue=settings.partition and scripts.quoted(settings.partition),
                account=settings.account and scripts.quoted(settings.account),
                walltime=settings.walltime,
                job_directives_skip=["#SBATCH -J", *([] if memory else ["#SBATCH --mem="])],
                job_extra_directives=[],
            )
        own: scripts.Options = {"qos": settings.qos, "nodes": 1, "export": "ALL"}
        own["no-requeue"] = True
        request = [*self.job_header.splitlines(), *scripts.directives(own)]
        header = scripts.header(settings, job_name, request, log("%j"), avoided)
        self._script = "\n".join([*header, "", scripts.body(settings, argv)])
        self._clusters = scripts.clusters(settings)
        self._job_name = job_name
        self.avoided = set(avoided)
        self.cluster: str | None = None
        self.others: Collection[str] = ()  # the jobs of the same name that are known

    def job_script(self) -> str:
        return self._script

    def job_file(self) -> Any:
        """sbatch reads the script from a pipe, so a full temporary folder stops nothing."""
        return contextlib.nullcontext(self._script)

    async def _submit_job(self, script: str) -> str:
        number, self.cluster = await asyncio.to_thread(self._sbatch, script)
        return number

    def _sbatch(self, script: str) -> tuple[str, str | None]:
        try:
            return commands.sbatch(script, self._clusters)
        except BatchError as error:
            if error.unanswered:  # its reply may be all that was lost
                for found in commands.named(self._job_name, ONCE, self._clusters):
                    if found.active and found.id not in self.others:
                        return found.id, found.cluster
            raise

    async def close(self) -> None:
        with contextlib.suppress(BatchError):  # it is then found again, as a stray
            await asyncio.to_thread(commands.scancel, [self.job_id], self.cluster, ONCE)

"""A worker's job, as dask-jobqueue submits and cancels it."""

import os

from dask_jobqueue.slurm import SLURMJob

from hpcopt.execution.batch.environment import inherited_variables, overriding_variables


class WorkerJob(SLURMJob):
    """dask-jobqueue's job with our script: its own quotes nothing, and must ask for memory."""

    def __init__(self, name: str, script: str) -> None:
        super().__init__(name=name, cores=1, memory="1GB", log_directory=None)
        self._script = script

    def job_script(self) -> str:
        return self._script

    @classmethod
    async def cancel(cls, number: str) -> None:
        await cls._close_job(number, cls.cancel_command)


def clear_environment(script: str) -> None:
    """dask-jobqueue's sbatch gets this process's environment, which must not reshape the job."""
    for name in inherited_variables() + overriding_variables(script):
        os.environ.pop(name, None)

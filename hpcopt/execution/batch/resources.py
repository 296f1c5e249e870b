"""How many simulations run at a time, on this machine or in SLURM's jobs."""

import os

from hpcopt.execution.batch.environment import allocated_cores, cores_on_node
from hpcopt.execution.settings import ClusterSettings
from hpcopt.formats.display import count

DEFAULT_WORKERS = 10  # where no machine says how many: one batch of the paper's perturbations


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min(cores, cores_on_node() or cores)


def planned_slots(settings: ClusterSettings) -> int:
    """How many simulations run at a time once all workers are there."""
    if settings.workers:
        return settings.workers
    if settings.kind == "local":
        return max(1, usable_cores() // settings.cores)
    if settings.kind == "allocation" and (granted := allocated_cores()):
        return max(1, sum(cores // settings.cores for cores in granted))
    return max(DEFAULT_WORKERS, settings.nodes or 0)


def job_sizes(settings: ClusterSettings) -> list[int]:
    """The simulations at a time in each worker job."""
    full, rest = divmod(planned_slots(settings), settings.simulations_per_job)
    return [settings.simulations_per_job] * full + [rest] * bool(rest)


def describe(settings: ClusterSettings) -> str:
    """One line for the plan."""
    if settings.kind == "attach":
        return f"the workers of the Dask scheduler at {settings.scheduler}"
    message = f"{count(planned_slots(settings), 'simulation')} at a time"
    if settings.cores > 1:
        message += f", {settings.cores} cores each"
    if settings.kind == "local":
        return f"{message}, on this machine"
    if settings.kind == "slurm":
        message += f", in {count(len(job_sizes(settings)), 'SLURM job')}"
    else:
        message += ", in one SLURM allocation"
    if settings.walltime:
        message += f" of {settings.walltime}"
    return f"{message} on partition {settings.partition}" if settings.partition else message

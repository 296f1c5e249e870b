"""The batch system, which is SLURM. The rest of `execution` knows it only through this folder."""

from hpcopt.execution.batch.commands import (
    BatchError,
    QueuedJob,
    allocated_nodes,
    cancel,
    job,
    jobs,
    named,
    node_addresses,
    release,
    requeue,
    step_command,
    submit,
    try_script,
)
from hpcopt.execution.batch.environment import (
    STEP_VARIABLES,
    allocated_cores,
    is_batch_script,
    own_job,
    portable_environment,
    submit_host,
)

#: For messages.
NAME = "SLURM"

__all__ = [
    "NAME",
    "STEP_VARIABLES",
    "BatchError",
    "QueuedJob",
    "allocated_cores",
    "allocated_nodes",
    "cancel",
    "is_batch_script",
    "job",
    "jobs",
    "named",
    "node_addresses",
    "own_job",
    "portable_environment",
    "release",
    "requeue",
    "step_command",
    "submit",
    "submit_host",
    "try_script",
]

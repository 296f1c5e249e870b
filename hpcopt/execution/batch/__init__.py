"""The batch system, which is SLURM. The rest of `execution` knows it only through this folder."""

from hpcopt.execution.batch.calls import (
    BRIEF,
    GLANCE,
    ONCE,
    PATIENT,
    BatchError,
    Patience,
    is_installed,
)
from hpcopt.execution.batch.commands import (
    QueuedJob,
    allocated_nodes,
    cancel,
    job,
    jobs,
    named,
    node_addresses,
    release,
    requeue,
    scancel,
    step_command,
    submit,
    try_script,
)
from hpcopt.execution.batch.environment import (
    STEP_VARIABLES,
    allocated_cores,
    granted_memory,
    is_batch_script,
    mpi_variables,
    own_job,
    own_node,
    portable_environment,
    restarts,
    submit_host,
)
from hpcopt.execution.batch.scripts import clusters

#: For messages.
NAME = "SLURM"

__all__ = [
    "BRIEF",
    "GLANCE",
    "NAME",
    "ONCE",
    "PATIENT",
    "STEP_VARIABLES",
    "BatchError",
    "Patience",
    "QueuedJob",
    "allocated_cores",
    "allocated_nodes",
    "cancel",
    "clusters",
    "granted_memory",
    "is_batch_script",
    "is_installed",
    "job",
    "jobs",
    "mpi_variables",
    "named",
    "node_addresses",
    "own_job",
    "own_node",
    "portable_environment",
    "release",
    "requeue",
    "restarts",
    "scancel",
    "step_command",
    "submit",
    "submit_host",
    "try_script",
]

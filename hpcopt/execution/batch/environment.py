"""What SLURM's variables say of the job that this process runs in."""

import os
import re

# With these, a simulator built on MPI takes itself for a rank of the worker's own srun step.
STEP_VARIABLES = ("SLURM_STEP", "PMI_", "PMIX_")
# What a job may hand on to the jobs it submits. Its other SLURM_ variables describe only itself.
_HANDED_ON = ("SLURM_CONF", "SLURM_JWT", "SLURM_CLUSTERS", "SLURM_ACCOUNT", "SLURM_QOS")


def own_job() -> str | None:
    """The job that this process runs in."""
    return os.environ.get("SLURM_JOB_ID")


def is_batch_script() -> bool:
    """Whether this process is its job's script, or took the script's place with `exec`."""
    script = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    return script and "SLURM_STEP_ID" not in os.environ


def allocated_cores() -> list[int]:
    """The cores on each node of this process's allocation, from the likes of "4(x2),8"."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    return [int(cores) for cores, nodes in groups for _ in range(int(nodes or 1))]


def inherited_variables() -> list[str]:
    """The variables through which this process's job would shape the jobs it submits."""
    if own_job() is None:
        return []
    own = (name for name in os.environ if name.startswith(("SLURM_", "SLURMD_", "SRUN_")))
    return [name for name in own if not name.startswith(_HANDED_ON)]


def overriding_variables(script: str) -> list[str]:
    """The user's defaults for sbatch, which would win over the script's own directives."""
    renamed = {"TIME": "TIMELIMIT", "MEM": "MEM_PER_NODE"}
    renamed |= {"REQUEUE": "NO_REQUEUE", "NO_REQUEUE": "REQUEUE"}
    options = re.findall(r"^#SBATCH --([\w-]+)", script, re.MULTILINE)
    names = (option.upper().replace("-", "_") for option in options)
    return [f"SBATCH_{renamed.get(name, name)}" for name in names]


def cores_on_node() -> int | None:
    granted = os.environ.get("SLURM_CPUS_ON_NODE", "")
    return int(granted) if granted.isdigit() else None


def submit_host() -> str | None:
    return os.environ.get("SLURM_SUBMIT_HOST") if own_job() else None


def portable_environment() -> dict[str, str]:
    """This process's environment, without what would be untrue in another's job."""
    return {name: value for name, value in os.environ.items() if not name.startswith("SLURM")}

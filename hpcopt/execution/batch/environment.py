"""What SLURM's variables say of the job that this process runs in."""

import contextlib
import os
import re
from pathlib import Path

import psutil

# With these, a simulator built on MPI takes itself for a rank of the worker's own srun step.
STEP_VARIABLES = ("SLURM_STEP", "PMI_", "PMIX_")
# What a job may hand on to the jobs it submits. Its other SLURM_ variables describe only itself.
_HANDED_ON = ("SLURM_CONF", "SLURM_JWT", "SLURM_CLUSTERS", "SLURM_ACCOUNT", "SLURM_QOS")


def own_job() -> str | None:
    """The job that this process runs in."""
    return os.environ.get("SLURM_JOB_ID")


def is_batch_script(pid: int | None = None) -> bool:
    """Whether that process, or this, is the job's script or took its place with `exec`."""
    pid = pid or os.getpid()
    if os.environ.get("SLURM_TASK_PID") != str(pid):
        return False
    if "SLURM_STEP_ID" not in os.environ:
        return True
    # A script inherits that from a step in which it was submitted. Its parent's title is its own,
    # and so is its control group, for a node that hides other users' processes.
    with contextlib.suppress(psutil.Error):
        return f"[{own_job()}.batch" in " ".join(
            psutil.Process(psutil.Process(pid).ppid()).cmdline()
        )
    with contextlib.suppress(OSError):
        return "/step_batch" in Path("/proc/self/cgroup").read_text()
    return False


def restarts() -> int:
    """How often this process's job has been requeued."""
    count = os.environ.get("SLURM_RESTART_COUNT", "")
    return int(count) if count.isdigit() else 0


def own_node() -> str | None:
    """This machine, by SLURM's name for it."""
    return os.environ.get("SLURMD_NODENAME")


def granted_memory() -> int | None:
    """The bytes that this process's job has on this node."""
    whole, each = (os.environ.get(f"SLURM_MEM_PER_{unit}", "") for unit in ("NODE", "CPU"))
    if each.isdigit():
        return int(each) * (cores_on_node() or 0) * 2**20 or None
    return int(whole) * 2**20 or None if whole.isdigit() else None


def mpi_variables() -> dict[str, str]:
    """Keeps a simulation's MPI ranks on its worker's node and cores.

    Left to itself, `mpirun` reads the job: it finds the one task that is the worker, and refuses a
    second rank, or finds an allocation's other nodes, and starts the ranks there.
    """
    if own_job() is None:
        return {}
    before_5 = {"ras": "^slurm", "plm": "^slurm", "rmaps_base_oversubscribe": "1"}
    before_5["hwloc_base_binding_policy"] = "none"  # or each simulation would take the first cores
    from_5 = {"ras": "^slurm", "plm": "^slurm", "rmaps_default_mapping_policy": ":oversubscribe"}
    from_5["hwloc_default_binding_policy"] = "none"
    variables = {f"OMPI_MCA_{key}": value for key, value in before_5.items()}
    variables |= {f"PRTE_MCA_{key}": value for key, value in from_5.items()}
    return variables | {"HYDRA_RMK": "user", "HYDRA_BOOTSTRAP": "fork"}  # MPICH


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

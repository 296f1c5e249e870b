"""SLURM's commands, and the formats in which they answer."""

import math
import os
import re
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hpcopt.errors import RunError

_WAITING = {"PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "RESV_DEL_HOLD"}
_STARTED = {"RUNNING", "SUSPENDED", "STOPPED", "SIGNALING", "RESIZING"}
_END_PATIENCE = 20.0
_FIELDS = ("JobID", "State", "TimeLimit", "TimeLeft", "PreemptTime", "Reason", "Name")
# What a job may hand on to the jobs it submits. Its other SLURM_ variables describe only itself.
_HANDED_ON = ("SLURM_CONF", "SLURM_JWT", "SLURM_CLUSTERS", "SLURM_ACCOUNT", "SLURM_QOS")


class SlurmError(RunError):
    """A command failed. The message is SLURM's own."""

    @property
    def passing(self) -> bool:
        """A limit on the user's jobs, or a controller that is busy or restarting."""
        words = r"Submit\w*Limit|timed out|no answer|Unable to contact|temporarily|try again"
        return re.search(words, str(self), re.IGNORECASE) is not None


@dataclass(frozen=True)
class QueuedJob:
    id: str
    state: str
    limit: float  # seconds; infinite where there is none
    ends: float  # on the clock of `time.monotonic`
    preempted: bool
    reason: str
    name: str

    @property
    def waiting(self) -> bool:
        return self.state in _WAITING

    @property
    def started(self) -> bool:
        return self.state in _STARTED

    @property
    def over(self) -> bool:
        return not (self.waiting or self.started or self.state == "COMPLETING")

    @property
    def notice(self) -> float:
        return notice_seconds(self.limit)


def notice_seconds(limit: float) -> float:
    """How long before its time limit a coordinator stops."""
    return min(120.0, limit / 6)


def parse_time(text: str) -> float | None:
    """Seconds in M, M:S, H:M:S, D-H, D-H:M or D-H:M:S; None for anything else."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)
    if match is None:
        return None
    parts = [int(part) for part in match[2].split(":")]
    sizes = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return int(match[1] or 0) * 86400 + sum(p * s for p, s in zip(parts, sizes, strict=False))


def format_time(seconds: float) -> str:
    days, rest = divmod(round(seconds), 86400)
    clock = f"{rest // 3600:02}:{rest // 60 % 60:02}:{rest % 60:02}"
    return f"{days}-{clock}" if days else clock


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


def call(argv: Sequence[str], script: str = "", timeout: float = 60) -> str:
    """What the command prints: on standard output or, if nothing, on standard error."""
    # The user's own defaults for squeue and scancel would hide jobs, or ask questions.
    hidden = {name for name in os.environ if name.startswith(("SQUEUE_", "SCANCEL_", "SINFO_"))}
    hidden.update(inherited_variables(), overriding_variables(script))
    try:
        ended = subprocess.run(
            argv,
            input=os.fsencode(script),
            capture_output=True,
            timeout=timeout,
            env={name: value for name, value in os.environ.items() if name not in hidden},
            process_group=0,
        )
    except OSError as error:
        cause = "is not on the PATH" if isinstance(error, FileNotFoundError) else error.strerror
        raise SlurmError(f"{argv[0]} {cause}. Is this a machine with SLURM?") from None
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{argv[0]} gave no answer in {timeout:g} s.") from None
    out, err = (data.decode(errors="replace").strip() for data in (ended.stdout, ended.stderr))
    if ended.returncode:
        raise SlurmError("; ".join((err or out).splitlines()) or f"{argv[0]} failed.")
    return out or err


def _queued_job(line: str, now: float) -> QueuedJob:
    number, state, limit, left, preempted, reason, name = map(str.strip, line.split("|", 6))
    # The time left reads INVALID once it is negative.
    seconds = 0 if left == "INVALID" else parse_time(left)
    return QueuedJob(
        id=number,
        state=state,
        limit=parse_time(limit) or math.inf,
        ends=math.inf if seconds is None else now + seconds,
        preempted=preempted[:1].isdigit(),
        reason="" if reason == "None" else reason,
        name=name.rstrip("|"),
    )


def queue(*selection: str, timeout: float = 60) -> list[QueuedJob]:
    """The jobs that `squeue` selects, those that ended in the last minutes too."""
    columns = ",".join(f"{field}:0|" for field in _FIELDS)
    argv = ["squeue", "--noheader", "--all", "--states=all", f"--Format={columns}", *selection]
    now = time.monotonic()
    try:
        lines = call(argv, timeout=timeout).splitlines()
    except SlurmError as error:
        if "Invalid job id" in str(error):
            return []
        raise
    return [_queued_job(line, now) for line in lines if line.count("|") >= len(_FIELDS)]


def job(number: str, timeout: float = 60) -> QueuedJob | None:
    return next(iter(queue(f"--jobs={number}", timeout=timeout)), None)


def named(name: str) -> list[QueuedJob]:
    return queue(f"--user={os.getuid()}", f"--name={name}")


def _await_end(jobs: Callable[[], list[QueuedJob]]) -> None:
    deadline, pause = time.monotonic() + _END_PATIENCE, 0.1
    while time.monotonic() < deadline and not all(found.over for found in jobs()):
        time.sleep(pause := min(2.0, 1.5 * pause))


def cancel(number: str) -> None:
    """Cancel a job, and wait for it to go."""
    call(["scancel", "--quiet", number])
    _await_end(lambda: queue(f"--jobs={number}"))


def requeue(number: str) -> None:
    """Weeks of work may hang on it, so a busy controller is asked again."""
    for tries_left in reversed(range(4)):
        try:
            call(["scontrol", "requeue", number])
            return
        except SlurmError as error:
            if not (error.passing and tries_left):
                raise


def release(name: str) -> int:
    """Cancel this user's jobs of that name, and wait for them to go. Returns how many they were."""
    count = sum(not found.over for found in named(name))
    if count:
        call(["scancel", "--quiet", f"--user={os.getuid()}", f"--name={name}"])
        _await_end(lambda: named(name))
    return count

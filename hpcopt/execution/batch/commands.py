"""SLURM's commands, and the formats in which they answer."""

import math
import os
import re
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from hpcopt.errors import RunError
from hpcopt.execution.batch.environment import inherited_variables, overriding_variables
from hpcopt.formats.walltime import parse_time

_WAITING = {"PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "RESV_DEL_HOLD"}
_STARTED = {"RUNNING", "SUSPENDED", "STOPPED", "SIGNALING", "RESIZING"}
_NOT_THE_JOBS_FAULT = {"CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "DEADLINE"}
_END_PATIENCE = 20.0
_FIELDS = ("JobID", "State", "TimeLimit", "TimeLeft", "PreemptTime", "Reason", "Name")


class BatchError(RunError):
    """A command failed. The message is SLURM's own."""

    @property
    def passing(self) -> bool:
        """A limit on the user's jobs, or a controller that is busy or restarting."""
        message = r"Submit\w*Limit|timed out|no answer|Unable to contact|temporarily|try again"
        return re.search(message, str(self), re.IGNORECASE) is not None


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
    def running(self) -> bool:
        return self.state == "RUNNING"

    @property
    def completing(self) -> bool:
        return self.state == "COMPLETING"

    @property
    def over(self) -> bool:
        return not (self.waiting or self.started or self.completing)

    @property
    def blameless(self) -> bool:
        """Whether it was ended from outside, through no fault of its own."""
        return self.state in _NOT_THE_JOBS_FAULT

    @property
    def evicted(self) -> bool:
        """Whether it ends by preemption or by its time limit, and not at somebody's wish."""
        by_limit = not self.started and self.reason == "TimeLimit"
        return self.preempted or self.state in ("PREEMPTED", "TIMEOUT") or by_limit

    @property
    def notice(self) -> float:
        return notice_seconds(self.limit)


def notice_seconds(limit: float) -> float:
    """How long before its time limit a coordinator stops."""
    return min(120.0, limit / 6)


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
        raise BatchError(f"{argv[0]} {cause}. Is this a machine with SLURM?") from None
    except subprocess.TimeoutExpired:
        raise BatchError(f"{argv[0]} gave no answer in {timeout:g} s.") from None
    out, err = (data.decode(errors="replace").strip() for data in (ended.stdout, ended.stderr))
    if ended.returncode:
        raise BatchError("; ".join((err or out).splitlines()) or f"{argv[0]} failed.")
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
    except BatchError as error:
        if "Invalid job id" in str(error):
            return []
        raise
    return [_queued_job(line, now) for line in lines if line.count("|") >= len(_FIELDS)]


def job(number: str, timeout: float = 60) -> QueuedJob | None:
    return next(iter(queue(f"--jobs={number}", timeout=timeout)), None)


def jobs(numbers: Iterable[str]) -> list[QueuedJob]:
    return queue(f"--jobs={','.join(numbers)}")


def named(name: str) -> list[QueuedJob]:
    return queue(f"--user={os.getuid()}", f"--name={name}")


def _await_end(look: Callable[[], list[QueuedJob]]) -> None:
    deadline, pause = time.monotonic() + _END_PATIENCE, 0.1
    while time.monotonic() < deadline and not all(found.over for found in look()):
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
        except BatchError as error:
            if not (error.passing and tries_left):
                raise


def release(name: str) -> int:
    """Cancel this user's jobs of that name, and wait for them to go. Returns how many they were."""
    count = sum(not found.over for found in named(name))
    if count:
        call(["scancel", "--quiet", f"--user={os.getuid()}", f"--name={name}"])
        _await_end(lambda: named(name))
    return count


def submit(script: str) -> str:
    """The new job's id."""
    return call(["sbatch", "--parsable"], script).splitlines()[-1].split(";")[0]


def try_script(script: str) -> str:
    """What SLURM says that it would do with the script. Submits nothing."""
    return "; ".join(call(["sbatch", "--test-only"], script).splitlines())


def node_addresses(partition: str | None) -> list[str]:
    selection = [f"--partition={partition}"] if partition else []
    return call(["sinfo", "--noheader", "--Node", "--format=%o", *selection]).split()


def allocated_nodes() -> list[str]:
    return call(["scontrol", "show", "hostnames", os.environ["SLURM_JOB_NODELIST"]]).split()


def step_command(node: str, cores: int, script: str) -> list[str]:
    """The command that runs a shell script on one node of this process's allocation."""
    argv = ["srun", "--overlap", "--nodes=1", "--ntasks=1", f"--nodelist={node}", "--mpi=none"]
    argv += [f"--cpus-per-task={cores}", "--cpu-bind=none"]
    return [*argv, "--export=ALL", "bash", "-c", script]

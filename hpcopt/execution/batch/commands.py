"""SLURM's commands, and the formats in which they answer."""

import contextlib
import math
import os
import re
import shlex
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from hpcopt.execution.batch.calls import BRIEF, ONCE, PATIENT, BatchError, Patience, call
from hpcopt.execution.batch.environment import allocated_cores
from hpcopt.formats.walltime import parse_time

_OVER = {
    "BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY",
    "PREEMPTED", "REVOKED", "TIMEOUT",
}  # fmt: skip
_STARTED = {"RUNNING", "SUSPENDED", "STOPPED", "SIGNALING", "RESIZING"}
_NOT_THE_JOBS_FAULT = {"CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "DEADLINE"}
_END_PATIENCE = 20.0
_LOOKOUT_SECONDS = 20
_FIELDS = ("JobID", "State", "TimeLimit", "TimeLeft", "PreemptTime", "Reason", "NodeList", "Name")


@dataclass(frozen=True)
class QueuedJob:
    id: str
    state: str
    limit: float  # seconds; infinite where there is none
    ends: float  # on the clock of `time.monotonic`
    preempted: bool
    reason: str
    name: str
    nodes: str = ""
    cluster: str | None = None  # None is the one that this machine belongs to

    @property
    def waiting(self) -> bool:
        """A state that is not known here, as a newer SLURM may add, is never taken for over."""
        return self.state not in _STARTED | _OVER and not self.completing

    @property
    def started(self) -> bool:
        return self.state in _STARTED

    @property
    def running(self) -> bool:
        return self.state == "RUNNING"

    @property
    def active(self) -> bool:
        return self.waiting or self.started

    @property
    def completing(self) -> bool:
        return self.state == "COMPLETING"

    @property
    def over(self) -> bool:
        return not (self.active or self.completing)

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


def _on(cluster: str | None) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _queued_job(line: str, now: float, cluster: str | None) -> QueuedJob:
    fields = map(str.strip, line.split("|", len(_FIELDS) - 1))
    number, state, limit, left, preempted, reason, nodes, name = fields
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
        nodes=nodes,
        cluster=cluster,
    )


def _queue(selection: Sequence[str], clusters: str | None, patience: Patience) -> list[QueuedJob]:
    """The jobs that `squeue` selects, those that ended in the last minutes too."""
    columns = ",".join(f"{field}:0|" for field in _FIELDS)
    argv = ["squeue", "--noheader", "--all", "--states=all", f"--Format={columns}", *selection]
    found = []
    for cluster in (clusters or "").split(","):
        try:
            lines = call([*argv, *_on(cluster)], patience).splitlines()
        except BatchError as error:
            if "Invalid job id" in str(error):
                continue
            raise
        for line in lines:
            if clusters == "all" and line.startswith("CLUSTER:"):
                cluster = line.split()[-1]
            elif re.match(r" *\d+ *\|", line) and line.count("|") >= len(_FIELDS):
                found.append(_queued_job(line, time.monotonic(), cluster or None))
    return found


def job(number: str, patience: Patience, cluster: str | None = None) -> QueuedJob | None:
    return next(iter(_queue([f"--jobs={number}"], cluster, patience)), None)


def jobs(numbers: Iterable[str]) -> list[QueuedJob]:
    return _queue([f"--jobs={','.join(numbers)}"], None, ONCE)


def named(name: str, patience: Patience, clusters: str | None = None) -> list[QueuedJob]:
    return _queue([f"--user={os.getuid()}", f"--name={name}"], clusters, patience)


def _await_end(look: Callable[[], list[QueuedJob]]) -> None:
    deadline, pause = time.monotonic() + _END_PATIENCE, 0.1
    with contextlib.suppress(BatchError):
        while time.monotonic() < deadline and not all(found.over for found in look()):
            time.sleep(pause := min(2.0, 1.5 * pause))


def scancel(selection: Sequence[str], cluster: str | None, patience: Patience) -> None:
    call(["scancel", "--quiet", *_on(cluster), *selection], patience)


def cancel(queued: QueuedJob) -> None:
    """Cancel a job, and wait for it to go."""
    scancel([queued.id], queued.cluster, PATIENT)
    _await_end(lambda: _queue([f"--jobs={queued.id}"], queued.cluster, BRIEF))


def history_command(number: str) -> str:
    """With which a user finds out how a job ended."""
    return f"sacct -j {number}"


def requeue(number: str) -> None:
    call(["scontrol", "requeue", number], Patience(BRIEF.answer, PATIENT.retries))


def release(name: str, clusters: str | None, patience: Patience) -> int:
    """Cancel this user's jobs of that name, and wait for them to go. Returns how many they were."""
    left = [found for found in named(name, patience, clusters) if not found.over]
    for cluster in {found.cluster for found in left}:
        scancel([f"--user={os.getuid()}", f"--name={name}"], cluster, patience)
    if left:
        _await_end(lambda: named(name, BRIEF, clusters))
    return len(left)


def sbatch(script: str, clusters: str | None) -> tuple[str, str | None]:
    """One try: the new job's id and its cluster. After an unanswered one the job may exist."""
    printed = call(["sbatch", "--parsable"], ONCE, script)
    # A site may print a banner before or after it, or its wrapper may drop --parsable.
    answer = r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))? *$"
    if len(found := re.findall(answer, printed, re.MULTILINE)) != 1:
        raise BatchError(f"sbatch gave no answer that is one job's id: {printed!r}")
    number, cluster = found[0]
    return number, (cluster or clusters) if clusters else None


def predecessors(name: str, clusters: str | None) -> list[QueuedJob]:
    """This user's jobs of that name, after one that is about to end has had time to."""
    found = named(name, PATIENT, clusters)
    if not any(each.started for each in found):
        return found
    _await_end(lambda: [each for each in named(name, BRIEF, clusters) if each.started])
    return named(name, PATIENT, clusters)


def _only_one(new: list[QueuedJob]) -> tuple[str, str | None] | None:
    """Cancel all but one: a try that came late, or a second `submit` at the same moment."""
    new = sorted(new, key=lambda found: (not found.active, not found.started, int(found.id)))
    for surplus in new[1:]:
        cancel(surplus)
    return (new[0].id, new[0].cluster) if new else None


def submit(
    script: str, name: str, clusters: str | None, before: Sequence[QueuedJob]
) -> tuple[str, str | None]:
    """Add exactly one job named `name` to those `before`, however often a reply is lost."""
    old = {(found.id, found.cluster) for found in before}

    def find(patience: Patience) -> tuple[str, str | None] | None:
        return _only_one(
            [j for j in named(name, patience, clusters) if (j.id, j.cluster) not in old]
        )

    failure = None
    for _ in PATIENT.tries():
        try:
            answer = sbatch(script, clusters)
        except BatchError as error:
            if not (error.unanswered or failure):
                raise
            failure = error
            if found := find(PATIENT):
                return found
            if not error.unanswered:
                break
        else:
            with contextlib.suppress(BatchError):
                return find(PATIENT if failure else BRIEF) or answer
            return answer
    assert failure
    raise failure


def try_script(script: str) -> str:
    """What SLURM says that it would do with the script. Submits nothing."""
    return "; ".join(call(["sbatch", "--test-only"], PATIENT, script).splitlines())


def node_addresses(partition: str | None, clusters: str | None) -> list[str]:
    selection = [*([f"--partition={partition}"] if partition else []), *_on(clusters)]
    printed = call(["sinfo", "--noheader", "--Node", "--format=node=%o", *selection], PATIENT)
    return re.findall(r"^node=(\S+)", printed, re.MULTILINE)


def allocated_nodes() -> list[str]:
    printed = call(["scontrol", "show", "hostnames", os.environ["SLURM_JOB_NODELIST"]], PATIENT)
    return re.findall(r"^\w[\w.-]*$", printed, re.MULTILINE)[-len(allocated_cores()) :]


def step_command(node: str, cores: int, script: str, *options: str) -> list[str]:
    """The command that runs a shell script on one node of this process's allocation."""
    argv = ["srun", "--overlap", "--nodes=1", "--ntasks=1", f"--nodelist={node}", "--mpi=none"]
    argv += [f"--cpus-per-task={cores}", "--cpu-bind=none"]
    return [*argv, *options, "--export=ALL", "bash", "-c", script]


def lookout_command(node: str, first: str) -> list[str]:
    """A step on `node` that requeues this job once it has lost `first`, where its script runs.

    SLURM does not requeue a job with --no-kill. If that node is silent, the job stands idle until
    its time limit. If it still answers, the script is killed as the job shrinks, and the job fails.
    The node is then excluded, where SLURM allows it: unless restarted, it refuses the job's return.
    """
    script = f"""first={shlex.quote(first)} job=$SLURM_JOB_ID
field() {{ timeout 60 squeue -h -t "$1" -j "$job" -o "is=$2" | sed -n s/^is=//p; }}
requeue() {{
    trap '' TERM
    excluded=$(field all %x)
    if answer=$(scontrol requeue "$job" 2>&1); then
        scontrol update JobId="$job" ExcNodeList="${{excluded:+$excluded,}}$first"
        exit
    elif [[ $answer = *disabled* ]]; then
        scancel --state=RUNNING "$job"
    fi
    trap at_end TERM
}}
at_end() {{
    shown=$(SLURM_TIME_FORMAT=%s timeout 10 scontrol --oneliner show job "$job")
    [[ $shown =~ ExitCode=0:9.*ResizeTime=([0-9]+).*EndTime=([0-9]+) ]] &&
        ((BASH_REMATCH[2] - BASH_REMATCH[1] < 30)) && requeue
    exit
}}
trap at_end TERM
while sleep {_LOOKOUT_SECONDS}; do
    nodes=$(field RUNNING %N)
    [ -n "$nodes" ] && nodes=$(timeout 60 scontrol show hostnames "$nodes") || continue
    grep -qxF "$first" <<<"$nodes" || requeue
done >/dev/null 2>&1"""
    return step_command(node, 1, script, "--mem=0")  # which takes none from the workers

"""Whether a run has a coordinator: alive, in the queue, or none. Reads, and never writes."""

import contextlib
import fcntl
import os
import socket
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from hpcopt.execution import batch, processes
from hpcopt.execution.lease.records import cluster_folder, read_record, written_here
from hpcopt.formats.text import tail

LOCK = "coordinator.lock"
RECORD = "coordinator.json"  # touched every second: the heartbeat
PROGRESS = "progress.json"
SUBMISSION = "submission.json"
OUTPUT = "coordinator.log"

#: A coordinator on another machine is dead when it has been silent for so long.
SILENCE_SECONDS = 30.0


@dataclass(frozen=True)
class Liveness:
    state: Literal["queued", "running", "absent"]
    detail: str = ""
    progress: dict[str, Any] = field(default_factory=dict)


def _lock_is_held(run_folder: Path) -> bool | None:
    """None where the file system has no locks."""
    try:
        with (cluster_folder(run_folder) / LOCK).open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        return False
    except OSError:
        return None
    return False


def last_heartbeat(run_folder: Path) -> float:
    try:
        with (cluster_folder(run_folder) / RECORD).open("rb") as file:  # refreshes NFS's cache
            return os.fstat(file.fileno()).st_mtime
    except OSError:
        return 0.0


def on_this_machine(record: dict[str, Any]) -> bool:
    return (record.get("kernel"), record.get("host")) == (processes.kernel(), socket.gethostname())


def seems_alive(record: dict[str, Any], run_folder: Path) -> bool:
    """For a coordinator whose lock says nothing: it may not reach here, or may outlast its node."""
    if not written_here(record, run_folder):
        return False
    if time.time() - last_heartbeat(run_folder) > SILENCE_SECONDS:
        return False
    with contextlib.suppress(batch.BatchError):
        if str(record.get("job")).isdigit():
            job = batch.job(record["job"], batch.GLANCE, record.get("cluster"))
            return job is None or not (job.over or job.waiting)
    return True


def live_coordinator(run_folder: Path) -> dict[str, Any]:
    """Its record, or an empty one."""
    record = read_record(cluster_folder(run_folder) / RECORD)
    held = _lock_is_held(run_folder)
    if held is not None and on_this_machine(record):
        return record if held else {}
    return record if seems_alive(record, run_folder) else {}


def describe_coordinator(record: dict[str, Any]) -> str:
    job = f" in {batch.NAME} job {record['job']}" if record.get("job") else ""
    return f"process {record.get('pid', '?')} on {record.get('host', '?')}{job}"


def submitted_job(run_folder: Path, patience: batch.Patience) -> batch.QueuedJob | None:
    """The run's coordinator job, unless it is over. The name guards against a reused id."""
    record = read_record(cluster_folder(run_folder) / SUBMISSION)
    name, cluster = record.get("name"), record.get("cluster")
    if not (isinstance(name, str) and written_here(record, run_folder)):
        return None
    if str(record.get("job")).isdigit():
        found = [batch.job(record["job"], patience, cluster)]
    else:  # the reply to its submission was lost
        found = [*batch.named(name, patience, cluster)]
    return next((job for job in found if job and job.name == name and not job.over), None)


def _last_words(run_folder: Path) -> str:
    """Of a job that ended with no coordinator to take back its record, as when its set-up fails."""
    folder = cluster_folder(run_folder)
    record = read_record(folder / SUBMISSION)
    if not (record.get("job") and written_here(record, run_folder)):
        return ""
    job = str(record["job"])
    ended = f"Its {batch.NAME} job {job} has ended, and `{batch.history_command(job)}` says how."
    if last := tail(folder / OUTPUT, 5):
        return f"{ended} The end of {folder / OUTPUT}:\n{last}"
    return f"{ended} It printed nothing. If it started, is the run on a shared file system?"


def probe(run_folder: Path, patience: batch.Patience = batch.GLANCE) -> Liveness:
    if record := live_coordinator(run_folder):
        progress = read_record(cluster_folder(run_folder) / PROGRESS)
        return Liveness("running", describe_coordinator(record), progress)
    try:
        job = submitted_job(run_folder, patience)
    except batch.BatchError as error:
        if error.unanswered:
            return Liveness("queued", f"It was submitted, and {batch.NAME} is silent: {error}")
        return Liveness(
            "absent", f"It was submitted, but {batch.NAME} cannot be asked from here: {error}"
        )
    if job is None:
        return Liveness("absent", _last_words(run_folder))
    if job.waiting:
        return Liveness(
            "queued", f"{batch.NAME} job {job.id} is waiting: {job.reason or 'just submitted'}"
        )
    return Liveness(
        "queued", f"{batch.NAME} job {job.id} is {'starting' if job.started else 'ending'}"
    )

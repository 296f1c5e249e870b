"""`hpcopt stop`: ending a run's coordinator from outside, and releasing its jobs."""

import time
from pathlib import Path
from typing import Any

from hpcopt.errors import RunError, writing
from hpcopt.execution import batch
from hpcopt.execution.lease import liveness, records
from hpcopt.execution.lease.heartbeat import request_file
from hpcopt.execution.lease.session import release_leftovers
from hpcopt.formats.display import count

_STOP_PATIENCE = 300.0
# How often to look whether it has gone: on this machine, and elsewhere, which asks the queue.
_LOOK_SECONDS = (0.2, 1.0)


def _ask_to_stop(run_folder: Path, record: dict[str, Any]) -> None:
    with writing(run_folder):
        request_file(run_folder, record, "stop").touch()
    deadline = time.monotonic() + _STOP_PATIENCE
    while liveness.live_coordinator(run_folder).get("token", False) == record.get("token"):
        if time.monotonic() > deadline:
            raise RunError(
                f"the coordinator, {liveness.describe_coordinator(record)}, was asked to stop"
                " but still runs. Killing it loses no finished simulation."
            )
        time.sleep(_LOOK_SECONDS[not liveness.on_this_machine(record)])


def _stop_coordinator(run_folder: Path) -> dict[str, Any]:
    if record := liveness.live_coordinator(run_folder):
        _ask_to_stop(run_folder, record)
    return record


def stop_run(run_folder: Path) -> str:
    """Stop a live or queued coordinator, and release a dead one's jobs. Says what was done."""
    done, complaint = [], None
    record = _stop_coordinator(run_folder)  # first, as it needs no answer from the queue
    if record:
        done.append(f"Stopped the coordinator, {liveness.describe_coordinator(record)}.")
    try:
        if job := liveness.submitted_job(run_folder, batch.PATIENT):
            record = _stop_coordinator(run_folder) or record  # it may have started meanwhile
            batch.cancel(job)
            if record.get("job") != job.id:
                done.append(f"Cancelled {batch.NAME} job {job.id}.")
        if job or record:
            records.remove(records.cluster_folder(run_folder) / liveness.SUBMISSION)
    except batch.BatchError as error:
        complaint = error
    if complaint is None and not liveness.live_coordinator(run_folder):
        left, complaint = release_leftovers(run_folder, batch.PATIENT)
        if left:
            done.append(f"Cancelled {count(left, 'worker job')} that had been left.")
    if complaint:
        done.append(f"{batch.NAME} could not be asked about the run's jobs: {complaint}")
        if complaint.unanswered:
            raise RunError(" ".join([*done, "They may still be there: stop the run again."]))
    return " ".join(done) or "Nothing was running."

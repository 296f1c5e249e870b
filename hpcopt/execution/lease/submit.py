"""The coordinator as a batch job, and trying a request before anything is submitted."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

from hpcopt.errors import InputError, RunError, writing
from hpcopt.execution import batch
from hpcopt.execution.batch.resources import job_sizes
from hpcopt.execution.batch.scripts import coordinator_script
from hpcopt.execution.lease import liveness, records
from hpcopt.execution.lease.session import Session
from hpcopt.execution.settings import ClusterSettings


def _job_name(run_folder: Path) -> str:
    folder = run_folder.resolve()
    digest = hashlib.sha256(bytes(folder)).hexdigest()[:6]
    return f"hpcopt-{re.sub(r'[^A-Za-z0-9_.-]+', '_', folder.name)[:30]}-{digest}"


def _scripts(settings: ClusterSettings, run_folder: Path, argv: Sequence[str]) -> dict[str, str]:
    log = records.cluster_folder(run_folder) / liveness.OUTPUT
    found = {"coordinator": coordinator_script(settings, _job_name(run_folder), log, argv)}
    if settings.submits_jobs:
        session, slots = Session(run_folder.absolute(), "TOKEN"), job_sizes(settings)[0]
        job = session.worker_job(settings, "tls://HOST:PORT", slots, "NAME")
        found["worker"] = job.job_script()
    return found


def scripts(settings: ClusterSettings, run_folder: Path, argv: Sequence[str]) -> str:
    """The scripts as `submit` and the coordinator would submit them. Touches nothing."""
    found = _scripts(settings, run_folder, argv)
    if "worker" not in found:
        return found["coordinator"]
    count = len(job_sizes(settings))
    note = f"# The coordinator keeps {count} of these in the queue, and fills in the capitals."
    return f"{found['coordinator']}\n{note}\n{found['worker']}"


def _refusal(role: str, error: batch.BatchError) -> Exception:
    """Only an InputError says for certain that no job was made."""
    if error.unanswered:
        return RunError(f"{batch.NAME} has not answered about the {role} job: {error}")
    return InputError(f"cluster: the {role} job cannot be submitted: {error}")


def _try(role: str, script: str) -> str:
    try:
        answer = batch.try_script(script)
    except batch.BatchError as error:
        raise _refusal(role, error) from None
    return f"{batch.NAME} accepts the {role} job: {answer}"


def test_request(settings: ClusterSettings) -> list[str]:
    """What the batch system says of each job. InputError if it refuses one."""
    if not (settings.submits_jobs or settings.kind == "allocation"):
        return []
    found = _scripts(settings, Path("run"), ["true"])
    return [_try(role, found[role]) for role in reversed(found)]


def _predecessors(run_folder: Path, name: str, clusters: str | None) -> list[batch.QueuedJob]:
    """The run's earlier jobs. The queue may hold one whose record is gone."""
    try:
        found = batch.predecessors(name, clusters)
    except batch.BatchError as error:
        raise _refusal("coordinator", error) from None
    if job := next((each for each in found if each.active), None):
        raise InputError(
            f"{run_folder} is already queued, as {batch.NAME} job {job.id}. Cancel that job first."
        )
    return found


def submit(settings: ClusterSettings, run_folder: Path, argv: Sequence[str]) -> str:
    """Submit `argv` as the run's coordinator. Returns the job's id."""
    if (seen := liveness.probe(run_folder, batch.PATIENT)).state != "absent":
        raise InputError(
            f"{run_folder} is already {seen.state} ({seen.detail})."
            " Use `hpcopt stop` to end that first."
        )
    found = _scripts(settings, run_folder, argv)
    if "worker" in found:
        _try("worker", found["worker"])
    path = records.cluster_folder(run_folder) / liveness.SUBMISSION
    name, clusters = _job_name(run_folder), batch.clusters(settings)
    before = _predecessors(run_folder, name, clusters)
    record = records.whereabouts(run_folder) | {"name": name, "cluster": clusters}
    with writing(run_folder):
        path.parent.mkdir(exist_ok=True)
        records.write_record(path, record)  # from now on the job is found by its name
        try:
            number, cluster = batch.submit(found["coordinator"], name, clusters, before)
        except batch.BatchError as error:
            if not error.unanswered:
                records.remove(path)
            raise _refusal("coordinator", error) from None
        records.write_record(path, record | {"job": number, "cluster": cluster})
    return number

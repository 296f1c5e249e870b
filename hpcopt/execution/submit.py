"""The coordinator as a SLURM job, and trying a request before anything is submitted."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

from hpcopt.errors import InputError, writing
from hpcopt.execution import files, liveness, slurm
from hpcopt.execution.scripts import coordinator_script, worker_script
from hpcopt.execution.session import Session
from hpcopt.execution.settings import ClusterSettings, job_sizes


def _job_name(run_folder: Path) -> str:
    folder = run_folder.resolve()
    digest = hashlib.sha256(bytes(folder)).hexdigest()[:6]
    return f"hpcopt-{re.sub(r'[^A-Za-z0-9_.-]+', '_', folder.name)[:30]}-{digest}"


def _scripts(settings: ClusterSettings, run_folder: Path, argv: Sequence[str]) -> dict[str, str]:
    found = {"coordinator": coordinator_script(settings, run_folder, _job_name(run_folder), argv)}
    if settings.kind == "slurm":
        session, slots = Session(run_folder.absolute(), "TOKEN"), job_sizes(settings)[0]
        found["worker"] = worker_script(settings, session, "tls://HOST:PORT", slots, "NAME")
    return found


def scripts(settings: ClusterSettings, run_folder: Path, argv: Sequence[str]) -> str:
    """The scripts as `submit` and the coordinator would submit them. Touches nothing."""
    found = _scripts(settings, run_folder, argv)
    if "worker" not in found:
        return found["coordinator"]
    count = len(job_sizes(settings))
    note = f"# The coordinator keeps {count} of these in the queue, and fills in the capitals."
    return f"{found['coordinator']}\n{note}\n{found['worker']}"


def _try(role: str, script: str) -> str:
    try:
        answer = slurm.call(["sbatch", "--test-only"], script)
    except slurm.SlurmError as error:
        raise InputError(f"cluster: the {role} job cannot be submitted: {error}") from None
    return f"SLURM accepts the {role} job: {'; '.join(answer.splitlines())}"


def test_request(settings: ClusterSettings) -> list[str]:
    """What `sbatch --test-only` says of each job. InputError if it refuses one."""
    if settings.kind not in ("slurm", "allocation"):
        return []
    found = _scripts(settings, Path("run"), ["true"])
    return [_try(role, found[role]) for role in reversed(found)]


def submit(settings: ClusterSettings, run_folder: Path, argv: Sequence[str]) -> str:
    """Submit `argv` as the run's coordinator. Returns the job's id."""
    if (sighting := liveness.look(run_folder)).state != "absent":
        raise InputError(
            f"{run_folder} is already {sighting.state} ({sighting.detail})."
            " Use `hpcopt stop` to end that first."
        )
    found = _scripts(settings, run_folder, argv)
    if "worker" in found:
        _try("worker", found["worker"])
    folder = files.cluster_folder(run_folder)
    record = files.whereabouts(run_folder) | {"name": _job_name(run_folder)}
    with writing(run_folder):
        folder.mkdir(exist_ok=True)
        files.write_record(folder / liveness.SUBMISSION, record)  # a full disk shows itself now
        try:
            answer = slurm.call(["sbatch", "--parsable"], found["coordinator"])
        except slurm.SlurmError as error:
            raise InputError(f"cluster: the coordinator job cannot be submitted: {error}") from None
        number = answer.splitlines()[-1].split(";")[0]
        files.write_record(folder / liveness.SUBMISSION, record | {"job": number})
    return number

"""What one coordinator holds for its workers: a TLS key and a name for their jobs.

Both lie in a private folder, `RUN/cluster/session-<token>/`, which outlasts the coordinator only
if that was killed. The next one finds there what to release.
"""

import contextlib
import re
import secrets
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hpcopt.errors import writing
from hpcopt.execution import batch
from hpcopt.execution.lease import records
from hpcopt.execution.lease.liveness import live_coordinator
from hpcopt.execution.processes import module_command
from hpcopt.execution.settings import ClusterSettings
from hpcopt.execution.tls import key_and_certificate

if TYPE_CHECKING:
    from hpcopt.execution.batch.worker_job import WorkerJob

_JOBS = "jobs.json"


@dataclass(frozen=True)
class Session:
    run_folder: Path
    token: str

    @classmethod
    def new(cls, run_folder: Path) -> "Session":
        return cls(run_folder.absolute(), secrets.token_hex(5))

    @property
    def folder(self) -> Path:
        return records.cluster_folder(self.run_folder) / f"session-{self.token}"

    @property
    def key_file(self) -> Path:
        """The key and its certificate, which is also the only authority that anyone trusts."""
        return self.folder / "key.pem"

    @property
    def job_name(self) -> str:
        return f"hpcopt-worker-{self.token}"

    def worker_log(self, label: str) -> Path:
        return records.cluster_folder(self.run_folder) / f"worker-{label}.log"

    def worker_command(
        self, settings: ClusterSettings, scheduler: str, slots: int, name: str
    ) -> list[str]:
        interface = settings.worker_interface or settings.interface or ""
        return module_command("worker", scheduler, self.key_file, slots, name, interface)

    def worker_job(
        self,
        settings: ClusterSettings,
        scheduler: str,
        slots: int,
        name: str,
        avoided: Sequence[str] = (),
    ) -> "WorkerJob":
        from hpcopt.execution.batch.worker_job import WorkerJob  # Dask takes a second to import

        argv = self.worker_command(settings, scheduler, slots, name)
        return WorkerJob(settings, self.job_name, self.worker_log, slots, argv, avoided)

    def open(self, settings: ClusterSettings) -> None:
        with writing(self.run_folder):
            self.folder.mkdir(mode=0o700, parents=True)
            self.key_file.touch(mode=0o600, exist_ok=False)
            self.key_file.write_bytes(key_and_certificate())
            if settings.submits_jobs:
                record = records.whereabouts(self.run_folder) | {
                    "cluster": batch.clusters(settings)
                }
                records.write_record(self.folder / _JOBS, record)

    def is_closed(self) -> bool:
        """Known to be: a folder that cannot be seen for the moment is not."""
        with contextlib.suppress(OSError):
            return not self.folder.exists() and self.folder.parent.exists()
        return False

    def close(self, patience: batch.Patience = batch.BRIEF) -> int:
        """Cancel its jobs, and say how many. If that fails, the record of them stays."""
        records.remove(self.key_file)
        record = records.read_record(self.folder / _JOBS)
        copied = record and not records.written_here(record, self.run_folder)
        in_use = copied and live_coordinator(Path(str(record.get("folder"))))
        count = 0
        if record and not in_use:
            count = batch.release(self.job_name, record.get("cluster"), patience)
        shutil.rmtree(self.folder, ignore_errors=True)
        return count


def release_leftovers(
    run_folder: Path, patience: batch.Patience
) -> tuple[int, batch.BatchError | None]:
    """Close dead coordinators' sessions: how many jobs they left, and any complaint."""
    count, complaint = 0, None
    for folder in records.cluster_folder(run_folder).glob("session-*"):
        if match := re.fullmatch(r"session-([0-9a-f]+)", folder.name):
            try:
                count += Session(run_folder, match[1]).close(patience)
            except batch.BatchError as error:
                complaint = error
    return count, complaint

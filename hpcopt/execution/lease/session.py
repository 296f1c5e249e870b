"""What one coordinator holds for its workers: a TLS key and a name for their jobs.

Both lie in a private folder, `RUN/cluster/session-<token>/`, which outlasts the coordinator only
if that was killed. The next one finds there what to release.
"""

import re
import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path

from hpcopt.errors import writing
from hpcopt.execution import batch
from hpcopt.execution.batch import scripts
from hpcopt.execution.lease import records
from hpcopt.execution.lease.liveness import live_coordinator
from hpcopt.execution.processes import module_command
from hpcopt.execution.settings import ClusterSettings
from hpcopt.execution.tls import key_and_certificate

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

    def worker_script(
        self, settings: ClusterSettings, scheduler: str, slots: int, name: str
    ) -> str:
        argv = self.worker_command(settings, scheduler, slots, name)
        return scripts.worker_script(settings, self.job_name, self.worker_log, slots, argv)

    def open(self, submits_jobs: bool) -> None:
        with writing(self.run_folder):
            self.folder.mkdir(mode=0o700, parents=True)
            self.key_file.touch(mode=0o600, exist_ok=False)
            self.key_file.write_bytes(key_and_certificate())
            if submits_jobs:
                records.write_record(self.folder / _JOBS, records.whereabouts(self.run_folder))

    def close(self) -> int:
        """Cancel its jobs, and say how many. If that fails, the record of them stays."""
        records.remove(self.key_file)
        record = records.read_record(self.folder / _JOBS)
        copied = record and not records.written_here(record, self.run_folder)
        in_use = copied and live_coordinator(Path(str(record.get("folder"))))
        count = batch.release(self.job_name) if record and not in_use else 0
        shutil.rmtree(self.folder, ignore_errors=True)
        return count


def release_leftovers(run_folder: Path) -> tuple[int, str]:
    """Close dead coordinators' sessions: how many jobs they left, and any complaint."""
    count, complaint = 0, ""
    for folder in records.cluster_folder(run_folder).glob("session-*"):
        if match := re.fullmatch(r"session-([0-9a-f]+)", folder.name):
            try:
                count += Session(run_folder, match[1]).close()
            except batch.BatchError as error:
                complaint = str(error)
    return count, complaint

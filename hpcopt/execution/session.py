"""What one coordinator holds for its workers: a TLS key and a name for their jobs.

Both lie in a private folder, `RUN/cluster/session-<token>/`, which outlasts the coordinator only
if that was killed. The next one finds there what to release.
"""

import datetime
import re
import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path

from hpcopt.errors import writing
from hpcopt.execution import files, slurm
from hpcopt.execution.liveness import live_coordinator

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
        return files.cluster_folder(self.run_folder) / f"session-{self.token}"

    @property
    def key_file(self) -> Path:
        """The key and its certificate, which is also the only authority that anyone trusts."""
        return self.folder / "key.pem"

    @property
    def job_name(self) -> str:
        return f"hpcopt-worker-{self.token}"

    def open(self, submits_jobs: bool) -> None:
        with writing(self.run_folder):
            self.folder.mkdir(mode=0o700, parents=True)
            self.key_file.touch(mode=0o600, exist_ok=False)
            self.key_file.write_bytes(_key_and_certificate())
            if submits_jobs:
                files.write_record(self.folder / _JOBS, files.whereabouts(self.run_folder))

    def close(self) -> int:
        """Cancel its jobs, and say how many. If SLURM does not answer, the record of them stays."""
        files.remove(self.key_file)
        record = files.read_record(self.folder / _JOBS)
        copied = record and not files.written_here(record, self.run_folder)
        in_use = copied and live_coordinator(Path(str(record.get("folder"))))
        count = slurm.release(self.job_name) if record and not in_use else 0
        shutil.rmtree(self.folder, ignore_errors=True)
        return count


def release_leftovers(run_folder: Path) -> tuple[int, str]:
    """Close dead coordinators' sessions: how many jobs they left, and any complaint of SLURM's."""
    count, complaint = 0, ""
    for folder in files.cluster_folder(run_folder).glob("session-*"):
        if match := re.fullmatch(r"session-([0-9a-f]+)", folder.name):
            try:
                count += Session(run_folder, match[1]).close()
            except slurm.SlurmError as error:
                complaint = str(error)
    return count, complaint


def _key_and_certificate() -> bytes:
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "hpcopt")])
    now = datetime.datetime.now(datetime.UTC)
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - datetime.timedelta(days=1),  # nodes' clocks differ
        not_valid_after=now + datetime.timedelta(days=3650),
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return private + certificate.public_bytes(pem)

"""`RUN/cluster/`: small records through which the processes of a run know of each other."""

import contextlib
import json
from pathlib import Path
from typing import Any

from hpcopt.formats.atomic import write_whole

_MAX_BYTES = 2**24


def cluster_folder(run_folder: Path) -> Path:
    return run_folder.absolute() / "cluster"


def read_record(path: Path) -> dict[str, Any]:
    """Empty if the file is missing or damaged: no record holds a result."""
    with contextlib.suppress(OSError, ValueError, RecursionError):
        if path.is_file() and path.stat().st_size <= _MAX_BYTES:
            record = json.loads(path.read_bytes())
            return record if isinstance(record, dict) else {}
    return {}


def write_record(path: Path, record: dict[str, Any]) -> None:
    """Readers see the old record or the new one, whole."""
    write_whole(path, json.dumps(record).encode())


def remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def whereabouts(run_folder: Path) -> dict[str, Any]:
    """For a record, so that a copy of the run can tell that it is not its own."""
    return {"folder": str(run_folder.resolve()), "inode": run_folder.stat().st_ino}


def written_here(record: dict[str, Any], run_folder: Path) -> bool:
    """Whether the record was written in this very folder, if under another name or mount point."""
    with contextlib.suppress(OSError):
        return any(record.get(key) == value for key, value in whereabouts(run_folder).items())
    return False

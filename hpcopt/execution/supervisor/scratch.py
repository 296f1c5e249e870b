"""The folders that attempts work in, and what is kept of a failure."""

import contextlib
import errno
import hashlib
import os
import shutil
import socket
import stat
import tempfile
from pathlib import Path

import psutil

from hpcopt.errors import Interrupted, RunError
from hpcopt.execution import processes
from hpcopt.execution.jobs import LOG_NAME
from hpcopt.execution.supervisor import process_tree
from hpcopt.formats.text import end_of

#: Set to the scratch folder in every process that works in it.
MARKER = "HPCOPT_SCRATCH"
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_KEPT_FILE_BYTES = 2**20
_KEPT_FILES = 30


def _prefix() -> str:
    """Shared by the folders of this user's processes whose ids mean the same here."""
    namespace = Path("/proc/self/ns/pid")
    where = f"{os.getuid()} {processes.kernel()} {namespace.exists() and namespace.stat().st_ino}"
    return f"hpcopt-{hashlib.sha256(where.encode()).hexdigest()[:8]}-"


def no_room(folder: Path, error: OSError) -> RunError:
    place = f"the scratch folder {folder} on {socket.gethostname()}"
    if error.errno in _FULL:
        return Interrupted(
            f"The disk is full ({error.strerror}) at {place}. Make room or set cluster.scratch,"
            " then resume."
        )
    return RunError(f"Cannot write in {place}: {error.strerror}. Set cluster.scratch.")


def clear(folder: Path) -> None:
    """Remove a folder whose fork server did not live to do so, and end what still works in it."""
    process_tree.kill_marked(MARKER, str(folder))
    shutil.rmtree(folder, ignore_errors=True)


def make_folder(setting: str | None) -> Path:
    """A new private folder for this process. Those of dead processes beside it are cleared."""
    root = Path(os.path.expandvars(setting or tempfile.gettempdir())).expanduser().absolute()
    prefix = _prefix()
    try:
        root.mkdir(parents=True, exist_ok=True)
        for old in root.glob(f"{prefix}*"):
            owner = old.name.split("-")[2]
            if owner.isdigit() and not psutil.pid_exists(int(owner)):
                clear(old)
        return Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=root))
    except OSError as error:
        raise no_room(root, error) from None


def mpi_folder(workdir: Path) -> Path:
    return workdir.with_suffix(".mpi")


def make_attempt(workdir: Path, log: Path) -> None:
    try:
        workdir.mkdir(mode=0o700, parents=True)
        log.touch(mode=0o600)
        mpi_folder(workdir).mkdir()
        if os.geteuid() == 0:  # mpirun refuses root, who therefore starts it as another user
            workdir.parent.chmod(0o711)
            mpi_folder(workdir).chmod(0o1777)
    except OSError as error:
        raise no_room(workdir.parent.parent, error) from None


def remove_attempt(workdir: Path, log: Path) -> None:
    for folder in (workdir, mpi_folder(workdir)):
        shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        log.unlink()


def check_machine(folder: Path, failure: str, shared: Path | None) -> None:
    """RunError if the machine is at fault, so that the job that failed in `folder` is not."""
    try:
        if shared:
            next(shared.iterdir())
    except (OSError, StopIteration):
        raise Interrupted(
            f"{socket.gethostname()} no longer sees {shared}. Mend its file system, then resume."
        ) from None
    if any(os.strerror(number) in failure for number in _FULL):
        raise Interrupted(
            f"A disk is full under a simulation on {socket.gethostname()}: {failure.rstrip('.')}."
            " Make room, then resume."
        )
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(os.urandom(2**16))
    except FileNotFoundError:
        pass
    except OSError as error:
        raise no_room(folder.parent, error) from None


def keep_failure(keep: Path, message: str, log: Path | None, workdir: Path | None) -> None:
    """Save the end of the log and the smaller files. A full disk is for the store to report."""
    with contextlib.suppress(OSError):
        keep.mkdir(parents=True, exist_ok=True)
        printed = end_of(log, 8 * _KEPT_FILE_BYTES) if log else b""
        last = f"{message}\n".encode(errors="replace")
        (keep / LOG_NAME).write_bytes(printed if printed.endswith(last) else printed + last)
        if workdir is None:
            return
        found = ((path.lstat(), path) for path in workdir.rglob("*"))
        files = sorted((info.st_size, path) for info, path in found if stat.S_ISREG(info.st_mode))
        for size, path in files[:_KEPT_FILES]:
            target = keep / path.relative_to(workdir)
            if size <= _KEPT_FILE_BYTES and target != keep / LOG_NAME:
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, target)

"""Where files are made before they get their names, and the clearing of those that a kill left.

A draft's name says which process makes it, so one that is still being written is left alone.
"""

import contextlib
import os
import re
import shutil
import socket
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

# Another machine's process cannot be asked for, so its draft is abandoned once it is this old.
_ABANDONED_SECONDS = 24 * 3600
_OWNED = r"[0-9a-f]{12}-(?P<machine>[0-9a-f]{8})-(?P<pid>\d{1,9})"
_OF_EARLIER_RELEASES = r"[0-9a-f]{12}(\.new)?"


def _machine() -> str:
    """The same for processes that can see each other: containers may share a host's name."""
    space = ""
    with contextlib.suppress(OSError):
        space = str(Path("/proc/self/ns/pid").readlink())
    return f"{zlib.crc32(f'{socket.gethostname()} {space}'.encode()):08x}"


def _is_abandoned(path: Path, machine: str | None, pid: str | None) -> bool:
    if pid is None:
        return True
    if machine != _machine():
        return time.time() - path.lstat().st_mtime > _ABANDONED_SECONDS
    try:
        os.kill(int(pid), 0)
    except ProcessLookupError:
        return True
    return False


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


def clear_drafts(folder: Path, prefix: str) -> None:
    """Remove those in `folder` that nobody is writing. Best effort: they may be another user's."""
    form = re.compile(f"{re.escape(prefix)}(?:{_OWNED}|{_OF_EARLIER_RELEASES})")
    with contextlib.suppress(OSError):
        for path in list(folder.iterdir()):
            with contextlib.suppress(OSError):
                if (found := form.fullmatch(path.name)) and _is_abandoned(
                    path, found["machine"], found["pid"]
                ):
                    _remove(path)


@contextlib.contextmanager
def drafting(folder: Path, prefix: str, *, clear: bool = True) -> Iterator[Path]:
    """A new name in `folder`, for a file or a folder. What is still under it at the end goes."""
    if clear:
        clear_drafts(folder, prefix)
    draft = folder / f"{prefix}{os.urandom(6).hex()}-{_machine()}-{os.getpid()}"
    try:
        yield draft
    finally:
        _remove(draft)

"""Files that a reader finds whole or not at all, even while two processes write them."""

import contextlib
import os
from pathlib import Path


def write_whole(path: Path, data: bytes) -> None:
    """Not synced: what must survive a crash goes through `store.durable`."""
    draft = path.with_name(f".{path.name}.{os.urandom(6).hex()}.new")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def put(path: Path, data: bytes) -> None:
    """The same, in a folder that may have to be made."""
    path.parent.mkdir(exist_ok=True)
    write_whole(path, data)

"""The only way to write in a store, which a later writer closes for all earlier ones.

Locks may not reach from one machine to the next, and a suspended writer may wake at any
instruction, so no check before a write can keep it out. Two rules do:

- A file is written in the writer's private folder, and renamed into place from there. A new writer
  removes all other private folders before it reads anything, after which those renames fail.
- A writer changes a file in place only through the descriptor with which it made the file, and only
  past the rows that it has committed. Its successor adds rows to a copy, which is another file.
"""

import contextlib
import errno
import fcntl
import json
import os
import secrets
import shutil
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from hpcopt.errors import InputError, Interrupted, RunError, writing
from hpcopt.store import durable

# Inside an array, where Zarr's readers do not look.
_HOME = Path("optimizer", "slot_1")
_EVICTION_TRIES = 50


class Displaced(Interrupted):
    """This writer can write no more."""

    def __init__(self, store: Path) -> None:
        super().__init__(f"Stopped: another coordinator took over {store}, or it was moved.")


class Fence:
    def __init__(self, store: Path) -> None:
        self.store = store
        self._own = store / _HOME / ".writers" / secrets.token_hex(8)
        self._growing: dict[Path, tuple[Path, BinaryIO]] = {}  # an array's last chunk

    @property
    def held(self) -> bool:
        with contextlib.suppress(OSError):
            return self._own.is_dir()
        return False

    def check(self) -> None:
        if not self.held:
            raise Displaced(self.store) from None

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Turns a failure to write into its message."""
        with writing(self.store):
            try:
                yield
            except (OSError, durable.Damaged):
                self.check()
                raise

    def take(self) -> None:
        """Shut out every earlier writer."""
        with writing(self.store):
            self._own.mkdir(parents=True)
        with self.writing():
            for _ in range(_EVICTION_TRIES):
                if durable.retrying_stale(self._evict):
                    return
        raise RunError(f"Cannot remove the folders of earlier writers from {self._own.parent}.")

    def _evict(self) -> bool:
        """Whether none was left. They go through the own folder, so the evicted cannot evict."""
        others = [path for path in self._own.parent.iterdir() if path != self._own]
        for other in others:
            with contextlib.suppress(FileNotFoundError):
                other.rename(self._own / other.name)
        # To rename is not enough: another machine's NFS client knows the folder by its handle.
        for evicted in (remains := list(self._own.iterdir())):
            shutil.rmtree(evicted, ignore_errors=True)
            if evicted.exists():
                time.sleep(0.1)
        return not (others or remains)

    def release(self) -> None:
        for folder in list(self._growing):
            self._let_go(folder)
        shutil.rmtree(self._own, ignore_errors=True)

    def _let_go(self, folder: Path) -> None:
        if folder in self._growing:
            with contextlib.suppress(OSError):
                self._growing.pop(folder)[1].close()

    def _draft(self) -> Path:
        return self._own / f"{secrets.token_hex(8)}.new"

    def put(self, path: Path, data: bytes, grows: bool = False) -> None:
        """Put `data` at `path`, synced, whole or not at all. If it `grows`, `patch` can follow."""
        durable.retrying_stale(lambda: self._put(path, data, grows))

    def _put(self, path: Path, data: bytes, grows: bool) -> None:
        with contextlib.ExitStack() as closing:
            file = closing.enter_context((draft := self._draft()).open("xb"))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
            for folder in reversed(path.relative_to(self.store).parents):
                if not (self.store / folder).exists():
                    (self.store / folder).mkdir(exist_ok=True)
                    durable.sync((self.store / folder).parent)
            draft.replace(path)
            durable.sync(path.parent)
            if grows:
                self._let_go(path.parent)
                self._growing[path.parent] = (path, file)
                closing.pop_all()

    def patch(self, path: Path, offset: int, data: bytes) -> bool:
        """Write and sync `data` in place, if the file there is one that this writer made."""
        own, file = self._growing.get(path.parent, (None, None))
        try:
            if own != path or not file or not os.path.samestat(os.fstat(file.fileno()), own.stat()):
                return False
            file.seek(offset)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        except OSError as error:
            self._let_go(path.parent)
            if error.errno not in (errno.ESTALE, errno.ENOENT):
                raise
            return False
        return True

    def put_together(self, files: Mapping[Path, bytes]) -> None:
        """Replace files as nearly at once as can be. They are not synced."""

        def attempt() -> None:
            drafts = {path: self._draft() for path in files}
            for path, draft in drafts.items():
                draft.write_bytes(files[path])
            for path, draft in drafts.items():
                draft.replace(path)

        durable.retrying_stale(attempt)

    def put_metadata(self, node: Path, metadata: dict[str, Any]) -> None:
        self.put(node / durable.METADATA, json.dumps(metadata, allow_nan=False).encode())

    def put_document(self, node: Path, content: Any) -> None:
        self.put_metadata(node, durable.group_metadata(durable.sealed(content)))


def _unlock(lock: BinaryIO) -> None:
    with contextlib.suppress(OSError):
        fcntl.flock(lock, fcntl.LOCK_UN)


@contextlib.contextmanager
def locked(store: Path, take_over: bool) -> Iterator[None]:
    """Where locks work, a second writer is refused, so that the first is not displaced in vain.

    One that has the right to `take_over` leaves the lock's holder the old file.
    """
    path = store / _HOME / ".lock"
    with writing(store):
        path.parent.mkdir(parents=True, exist_ok=True)
        if take_over:
            path.unlink(missing_ok=True)
        lock = path.open("ab")
    with lock, contextlib.ExitStack() as unlocking:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # To close is not enough while a child that was forked meanwhile lives.
            unlocking.callback(_unlock, lock)
        except BlockingIOError:
            raise InputError(f"{store} is in use: another coordinator is running.") from None
        except OSError:  # the file system has no locks, and each says so in its own way
            pass
        yield


@contextlib.contextmanager
def fenced(store: Path) -> Iterator[Fence]:
    """Be the store's writer."""
    fence = Fence(store)
    try:
        fence.take()
        yield fence
    finally:
        fence.release()

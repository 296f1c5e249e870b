"""Whether a new coordinator may take a run over.

A wrong yes costs the other coordinator its simulations in flight, and nothing that is stored: the
store shuts it out.
"""

import contextlib
import fcntl
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from hpcopt.errors import InputError, writing
from hpcopt.execution import batch
from hpcopt.execution.lease import liveness, records

_LISTEN_SECONDS = 0.2


def _record(run_folder: Path) -> dict[str, Any]:
    return records.read_record(records.cluster_folder(run_folder) / liveness.RECORD)


def _refusal(run_folder: Path) -> InputError:
    return InputError(
        f"{run_folder} is already running: its coordinator is"
        f" {liveness.describe_coordinator(_record(run_folder))}."
        " Use `hpcopt stop` to end that one first."
    )


def _lock(file: BinaryIO) -> bool | None:
    """Whether the lock, which the kernel drops with the process, was free. None without locks."""
    for _ in range(20):  # somebody who only looks holds it for an instant
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.05)
        except OSError:
            return None
        else:
            return True
    return False


def _is_earlier_life(record: dict[str, Any]) -> bool:
    """Of this very job, which was requeued. It may still run, on a node that was cut off."""
    same_job = batch.own_job() is not None and record.get("job") == batch.own_job()
    return same_job and (batch.is_batch_script() or record.get("restarts", 0) < batch.restarts())


def _falls_silent(run_folder: Path, seconds: float) -> bool:
    heard, deadline = liveness.last_heartbeat(run_folder), time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(_LISTEN_SECONDS)
        if (now := liveness.last_heartbeat(run_folder)) != heard:
            return not now
    return True


def _may_succeed(run_folder: Path, free: bool | None) -> bool:
    record = _record(run_folder)
    if _is_earlier_life(record):
        return True
    if free is not None and (liveness.on_this_machine(record) or not record):
        return free
    silent = time.time() - liveness.last_heartbeat(run_folder)
    if silent > liveness.SILENCE_SECONDS and free is False:
        # A file server keeps a dead node's lock. But clocks may differ, so listen to be sure.
        return _falls_silent(run_folder, liveness.SILENCE_SECONDS / 3)
    if not liveness.seems_alive(record, run_folder):
        return True
    return _falls_silent(run_folder, liveness.SILENCE_SECONDS - max(silent, 0))


@contextlib.contextmanager
def succeeding(run_folder: Path) -> Iterator[None]:
    """Hold the run's lock. InputError if another coordinator is alive, and has the right to it."""
    path = records.cluster_folder(run_folder) / liveness.LOCK
    with contextlib.ExitStack() as locks:
        with writing(run_folder):
            path.parent.mkdir(parents=True, exist_ok=True)
            free = _lock(locks.enter_context(path.open("ab")))
            if not _may_succeed(run_folder, free):
                raise _refusal(run_folder)
            if free is False:  # leave its holder the old file
                path.unlink(missing_ok=True)
                if _lock(locks.enter_context(path.open("ab"))) is False:
                    raise _refusal(run_folder)
        yield

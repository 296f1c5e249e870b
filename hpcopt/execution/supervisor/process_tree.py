"""Ending whole trees of processes."""

import contextlib
import ctypes
import os
import signal
import sys
from collections.abc import Collection

import psutil

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def adopt_orphans() -> None:
    """Descendants whose parent ends become this process's children, so that none gets away."""
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)


def die_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def kill_group(leader: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def kill_children(spared: Collection[int] = ()) -> None:
    """Kill and reap children, and then the orphans that they leave, until none is left."""
    spared = set(spared)
    while children := [c.pid for c in psutil.Process().children() if c.pid not in spared]:
        for pid in children:
            try:
                os.kill(pid, signal.SIGKILL)
            except PermissionError:  # it became another user's
                spared.add(pid)
        for pid in set(children) - spared:
            os.waitpid(pid, 0)


def kill_marked(variable: str, value: str) -> None:
    """Kill the processes that inherited this variable: the last resort, once their tree is gone."""
    for _ in range(10):  # one may fork as it is being killed
        found = False
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if process.environ().get(variable) == value:
                    process.kill()
                    found = True
        if not found:
            return


def describe_exit(code: int) -> str:
    """ "was killed by SIGSEGV" or "exited with status 3", from a `Popen.returncode`."""
    if code >= 0:
        return f"exited with status {code}"
    with contextlib.suppress(ValueError):
        return f"was killed by {signal.Signals(-code).name}"
    return f"was killed by signal {-code}"

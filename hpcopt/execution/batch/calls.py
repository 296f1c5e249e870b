"""Running one of SLURM's commands: with a time limit, and again while its controller is away."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hpcopt.errors import RunError
from hpcopt.execution.batch.environment import inherited_variables, overriding_variables

_LONGEST_PAUSE = 10.0
# What the commands say while the controller is busy, restarts, or hands over to its backup.
_UNANSWERED = (
    "no answer|timed out|Unable to contact|Unexpected message|Zero Bytes|standby mode|temporarily"
    "|try again|Connection (refused|reset)|Communication \\w+ failure|Transport endpoint"
    "|Message (send|receive) failure|No route to host|Unable to establish control machine"
)


class BatchError(RunError):
    """A command failed. The message is SLURM's own."""

    @property
    def unanswered(self) -> bool:
        """Whether the controller gave no verdict. It may have done what was asked all the same."""
        return re.search(_UNANSWERED, str(self), re.IGNORECASE) is not None

    @property
    def passing(self) -> bool:
        """That, or a limit on the user's jobs."""
        return self.unanswered or re.search(r"Submit\w*Limit", str(self)) is not None


@dataclass(frozen=True)
class Patience:
    """Seconds: for one answer, and during which an unanswered command is tried again."""

    answer: float
    retries: float

    def tries(self) -> Iterator[None]:
        """Yields for the first try, and after a pause for each one more."""
        deadline, pause = time.monotonic() + self.retries, 0.5
        yield
        while (left := deadline - time.monotonic()) > 0:
            time.sleep(min(left, pause := min(2 * pause, _LONGEST_PAUSE)))
            yield


#: For `status`, which must answer though the queue does not.
GLANCE = Patience(1.2, 0)
#: For a caller whose own loop asks again.
ONCE = Patience(60, 0)
#: For what can be left to the next coordinator, while a time limit nears.
BRIEF = Patience(20, 20)
PATIENT = Patience(60, 300)


def is_installed() -> bool:
    return shutil.which("sbatch") is not None


def _call_once(argv: Sequence[str], script: str, timeout: float) -> str:
    # The user's own defaults for squeue and scancel would hide jobs, or ask questions.
    hidden = {name for name in os.environ if name.startswith(("SQUEUE_", "SCANCEL_", "SINFO_"))}
    hidden.update(inherited_variables(), overriding_variables(script))
    try:
        process = subprocess.Popen(
            argv,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={name: value for name, value in os.environ.items() if name not in hidden},
            process_group=0,
        )
    except OSError as error:
        cause = "is not on the PATH" if isinstance(error, FileNotFoundError) else error.strerror
        raise BatchError(f"{argv[0]} {cause}. Is this a machine with SLURM?") from None
    with process:
        try:
            printed = process.communicate(os.fsencode(script), timeout)
        except subprocess.TimeoutExpired:
            raise BatchError(f"{argv[0]} gave no answer in {timeout:g} s.") from None
        finally:
            if process.returncode is None:  # the group: a site's wrapper has the real one as child
                os.killpg(process.pid, signal.SIGKILL)
    out, err = (data.decode(errors="replace").strip() for data in printed)
    if process.returncode:
        raise BatchError("; ".join((err or out).splitlines()) or f"{argv[0]} failed.")
    return out or err


def _announce_wait(error: BatchError, patience: Patience) -> None:
    """To a user who would otherwise look at a silent command for minutes."""
    if patience.retries >= 60 and threading.current_thread() is threading.main_thread():
        minutes = f"{patience.retries / 60:g} min"
        with contextlib.suppress(OSError):
            print(f"Waiting up to {minutes} for SLURM: {error}", file=sys.stderr, flush=True)


def call(argv: Sequence[str], patience: Patience, script: str = "") -> str:
    """What the command prints: on standard output or, if nothing, on standard error."""
    last = None
    for _ in patience.tries():
        try:
            return _call_once(argv, script, patience.answer)
        except BatchError as error:
            if not error.unanswered:
                raise
            if last is None:
                _announce_wait(error, patience)
            last = error
    assert last
    raise last

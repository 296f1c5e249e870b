"""Running a simulator's program, and quoting it when it fails."""

import os
import re
import select
import signal
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcopt.simulators.base import SimulationFailure

_TAIL_BYTES = 64 * 2**10
_QUOTED_LINES = 8
_COMPLAINT = re.compile(r"\berror\b|exception|fatal|what\(\)|abort|assertion", re.IGNORECASE)
# Open MPI follows a crash with a stack trace, which would crowd out the program's own last words.
_STACK_TRACE = re.compile(r"\[\S+:\d+\] (?:\*\*\* (?:Process|End) |Signal|Failing at|\[ *\d+\])")


@dataclass(frozen=True)
class Exit:
    """How a program ended, and the last that it printed."""

    program: str
    status: int
    tail: str
    build: str = ""  # which of the program's builds it was, where there are several
    warnings: tuple[str, ...] = ()

    def quote(self) -> str:
        """Its last complaint, or else the last lines of a program that failed."""
        lines = [line.strip()[:300] for line in self.tail.splitlines() if re.search(r"\w", line)]
        lines = [line for line in lines if not _STACK_TRACE.match(line)]
        complaints = [row for row, line in enumerate(lines) if _COMPLAINT.search(line)]
        recent = [row for row in complaints if row > complaints[-1] - _QUOTED_LINES]
        quoted = lines[recent[0] :][:_QUOTED_LINES] if recent else []
        if self.status and not quoted:
            quoted = lines[-2 * _QUOTED_LINES :]
        return f" {self.program} said:\n  " + "\n  ".join(quoted) if quoted else ""

    def check(self) -> None:
        if self.status > 0:
            raise SimulationFailure(
                f"{self.program} ended with status {self.status}.{self.quote()}"
            )
        if self.status < 0:
            cause = signal.strsignal(-self.status) or f"signal {-self.status}"
            raise SimulationFailure(f"{self.program} was ended ({cause}).{self.quote()}")


def run(
    program: str, command: Sequence[str], folder: Path, env: Mapping[str, str] | None = None
) -> Exit:
    """Run `command` in `folder`, without a shell. All that it prints goes on to standard output."""
    try:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
    except OSError as error:
        raise SimulationFailure(f"cannot run {command[0]}: {error.strerror}.") from None
    with process:
        try:
            tail = _relay(process)
        except BaseException:
            process.kill()
            raise
    return Exit(program, process.returncode, tail.decode(errors="replace"))


def _relay(process: subprocess.Popen[bytes]) -> bytes:
    """Copy the output until the program ends, even if a child that it left holds the pipe."""
    assert process.stdout is not None
    pipe, tail = process.stdout.fileno(), b""
    with open(1, "wb", closefd=False) as log:
        waiting = select.poll()
        waiting.register(pipe, select.POLLIN)
        while True:
            ended = process.poll() is not None
            if not waiting.poll(0 if ended else 500):
                if ended:
                    return tail
                continue
            if not (chunk := os.read(pipe, _TAIL_BYTES)):
                return tail
            log.write(chunk)
            log.flush()
            tail = (tail + chunk)[-_TAIL_BYTES:]

"""Starting hpcopt's own helper processes, and telling which machine they are on."""

import functools
import socket
import sys
from pathlib import Path


def module_command(module: str, *arguments: object) -> list[str]:
    """Runs a module of this package, whatever files lie in the working folder."""
    return [sys.executable, "-P", "-u", "-m", f"hpcopt.execution.{module}", *map(str, arguments)]


@functools.cache
def kernel() -> str:
    """The same for all processes that see each other's file locks, until the next boot."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return socket.gethostname()

"""Messages between the coordinator and its broker, so that neither ever waits for the other."""

import contextlib
import queue
import threading
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

from hpcopt.execution.lease.session import Session
from hpcopt.execution.settings import ClusterSettings

Message = tuple[Any, ...]


@dataclass(frozen=True)
class BrokerConfig:
    """All that a broker is told at its start."""

    settings: ClusterSettings
    session: Session
    longest_seconds: float | None
    routes: tuple[str, ...]
    path: tuple[str, ...]
    longest_check_seconds: float | None = None


class Channel:
    """Calls `receive`, from a thread, with each message and then with ("gone",)."""

    def __init__(self, descriptor: int, receive: Callable[[Message], object]) -> None:
        self._connection = Connection(descriptor)
        self._outbox: queue.Queue[Message | None] = queue.Queue()
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()
        threading.Thread(target=self._read, args=[receive], daemon=True).start()

    def send(self, *message: Any) -> None:
        self._outbox.put(message)

    def finish(self) -> None:
        """Send what is left to send."""
        self._outbox.put(None)
        self._writer.join(10)

    def _write(self) -> None:
        with contextlib.suppress(OSError):
            for message in iter(self._outbox.get, None):
                self._connection.send(message)

    def _read(self, receive: Callable[[Message], object]) -> None:
        try:
            with contextlib.suppress(EOFError, OSError):
                while True:
                    receive(self._connection.recv())
        finally:
            receive(("gone",))

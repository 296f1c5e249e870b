"""A worker's memory and CPU time with its simulators', which Dask's monitor does not see."""

import contextlib
import threading
import time
from types import SimpleNamespace

import psutil

_SOONEST_SECONDS = 1.0
_SHARE_OF_A_CORE = 0.02


class ProcessFamily(psutil.Process):
    """This process, with the sums over all below it. A thread of its own keeps them fresh."""

    def __init__(self) -> None:
        super().__init__()
        self._bytes, self._percent = psutil.Process().memory_info().rss, 0.0
        threading.Thread(target=self._follow, name="hpcopt usage", daemon=True).start()

    def memory_info(self) -> SimpleNamespace:  # type: ignore[override]
        return SimpleNamespace(rss=self._bytes)

    def cpu_percent(self, interval: float | None = None) -> float:
        return self._percent

    def oneshot(self) -> contextlib.nullcontext[None]:
        return contextlib.nullcontext()

    def _follow(self) -> None:
        own, before = psutil.Process(), None
        while True:
            began, memory, seconds = time.thread_time(), 0, 0.0
            for process in (own, *own.children(recursive=True)):
                with contextlib.suppress(psutil.Error, OSError):
                    seconds += sum(process.cpu_times()[:4])  # with its children that have ended
                    # Forked runners share most of their pages, which the PSS counts once.
                    found = process.memory_full_info()
                    memory += getattr(found, "pss", found.rss)
            now = time.monotonic()
            if before:
                self._percent = max(0.0, 100 * (seconds - before[1]) / (now - before[0]))
            self._bytes, before = memory, (now, seconds)
            time.sleep(max(_SOONEST_SECONDS, (time.thread_time() - began) / _SHARE_OF_A_CORE))

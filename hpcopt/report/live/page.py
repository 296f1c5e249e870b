"""The hpcopt page of Dask's dashboard: a module for `distributed.scheduler.http.routes`.

This runs on the scheduler's event loop, so it reads no run and draws nothing. The top of the page
is filled from the scheduler's metadata. The rest is relayed from `painter`, a process that lives
only while somebody looks.
"""

import asyncio
import contextlib
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

from tornado import web, websocket

from hpcopt.report.html import render

_TICK_SECONDS = 1.0
_LINGER_SECONDS = 10.0  # so that reloading the page does not start the painter again
_NICENESS = 5  # any more, and beside a simulator on every core it would hardly be run at all
_LONGEST_PART = 2**28
_NO_PAINTER = '<p class="notice">The figures could not be drawn: see cluster/dask.log.</p>'


def _published(scheduler: Any) -> dict[str, Any]:
    return scheduler.get_metadata(["hpcopt"], default={})


def _summary(scheduler: Any) -> dict[str, Any]:
    published = _published(scheduler)
    name = published.get("name") or Path(published.get("run", "")).name
    return {"name": name, "progress": published.get("progress")}


class Broadcast:
    """Sends each viewer the page's parts as they change, as JSON: [the part's id, its HTML]."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler = scheduler
        self._parts: dict[str, str] = {}
        self._viewers: dict[Updates, dict[str, str]] = {}  # and what each has been sent
        self._task: asyncio.Task[None] | None = None

    def join(self, viewer: "Updates") -> None:
        self._viewers[viewer] = {}
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._serve())

    def leave(self, viewer: "Updates") -> None:
        self._viewers.pop(viewer, None)

    async def _serve(self) -> None:
        painting, watched = None, time.monotonic()
        try:
            while self._viewers or time.monotonic() - watched < _LINGER_SECONDS:
                watched = time.monotonic() if self._viewers else watched
                if painting is None and (run := _published(self._scheduler).get("run")):
                    painting = asyncio.create_task(self._paint(run))
                html = render("summary.html", **_summary(self._scheduler))
                self._parts["summary"] = json.dumps(["summary", html])
                for viewer, sent in list(self._viewers.items()):
                    viewer.catch_up(self._parts, sent)
                await asyncio.sleep(_TICK_SECONDS)
        finally:
            self._parts.clear()
            if painting is not None:
                painting.cancel()

    async def _paint(self, run: str) -> None:
        painter = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "hpcopt.report.live.painter", run),
            stdin=asyncio.subprocess.PIPE,  # it ends when this closes
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            limit=_LONGEST_PART,
        )
        try:
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, painter.pid, os.nice(0) + _NICENESS)
            assert painter.stdout is not None
            while (line := (await painter.stdout.readline()).decode()).endswith("\n"):
                self._parts[line.split('"', 2)[1]] = line
            self._parts["figures"] = json.dumps(["figures", _NO_PAINTER])
        finally:
            with contextlib.suppress(ProcessLookupError):
                painter.kill()


class Page(web.RequestHandler):
    def initialize(self, dask_server: Any) -> None:
        self._scheduler = dask_server

    def get(self) -> None:
        self.write(render("live.html", **_summary(self._scheduler)))


class Updates(websocket.WebSocketHandler):
    def initialize(self, dask_server: Any) -> None:
        self._broadcast: Broadcast = self.settings.setdefault("hpcopt", Broadcast(dask_server))
        self._sending: asyncio.Future[None] | None = None

    def open(self, *_: str, **__: str) -> None:
        self._broadcast.join(self)

    def on_message(self, message: str | bytes) -> None:
        """The page only listens."""

    def on_close(self) -> None:
        self._broadcast.leave(self)

    def catch_up(self, parts: dict[str, str], sent: dict[str, str]) -> None:
        """A viewer on a slow line skips versions, so that nothing piles up for it."""
        if self._sending is not None and not self._sending.done():
            return
        for name, message in parts.items():
            if sent.get(name) != message:
                sent[name] = message
                with contextlib.suppress(websocket.WebSocketClosedError):
                    self._sending = self.write_message(message)
                    self._sending.add_done_callback(lambda sending: sending.exception())


routes: list[tuple[str, type, dict[str, Any]]] = [
    ("hpcopt", Page, {}),
    ("hpcopt/", web.RedirectHandler, {"url": "../hpcopt", "permanent": False}),
    ("hpcopt/updates", Updates, {}),
]

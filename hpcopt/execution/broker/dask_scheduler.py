"""A run's own Dask scheduler and dashboard, or the address of one that already runs."""

import json
import os
import socket
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask
from distributed import Scheduler
from distributed.diagnostics.task_stream import TaskStreamPlugin
from tornado import web

from hpcopt.errors import InputError
from hpcopt.execution.tls import security
from hpcopt.formats.text import read_text

# The dashboard has no password, so it gets no route that acts or that relays requests. Nor does it
# get the "info" pages, which load their style from another host.
_ROUTES = (
    "distributed.http.scheduler.json",
    "distributed.http.health",
    "distributed.http.statics",
)


class _DashboardOnDemand(web.Application):
    """Gives way to Dask's plots at the first request: they take a second to import."""

    def __init__(self, scheduler: Scheduler, own_pages: Sequence[str]) -> None:
        super().__init__()
        self._scheduler, self._own_pages = scheduler, own_pages

    def find_handler(self, request: Any, **options: Any) -> Any:
        from distributed.dashboard.scheduler import connect, template_variables

        scheduler, application = self._scheduler, self._scheduler.http_application
        pages = template_variables(scheduler)["pages"]  # Dask's one list for its navigation bar
        pages[1:] = [*self._own_pages, *(page for page in pages[1:] if page != "info")]
        connect(application, scheduler.http_server, scheduler, prefix="/")
        application.applications.remove(self)
        return application.find_handler(request, **options)


async def start_scheduler(
    host: str, port: int, key_file: Path, dashboard: str, routes: Sequence[str]
) -> Scheduler:
    dask.config.set({"distributed.scheduler.http.routes": [*_ROUTES, *routes]})
    warnings.filterwarnings("ignore", r"Port \d+ is already in use")
    try:
        scheduler = Scheduler(
            host=host,
            port=port,
            protocol="tls",
            security=security(key_file),
            dashboard=False,
            dashboard_address=dashboard,
            local_directory=str(key_file.parent),
        )
    except OSError as error:
        if error.filename:
            raise
        raise InputError(f"cluster.dashboard: cannot listen on {dashboard}: {error}.") from None
    scheduler.add_plugin(TaskStreamPlugin(scheduler))
    own_pages = ["hpcopt"] if routes else []
    scheduler.http_application.add_application(_DashboardOnDemand(scheduler, own_pages))
    return await scheduler


def dashboard_link(scheduler: Scheduler) -> str:
    server = scheduler.services["dashboard"]
    host = socket.gethostname() if server.address == "0.0.0.0" else server.address
    return f"http://{host}:{server.port}/status"


def attached_address(setting: str) -> str:
    """`cluster.scheduler` is an address, or the file that `dask scheduler` wrote one in."""
    setting = os.path.expandvars(setting)
    if not setting.startswith(("/", "~")):
        return setting
    try:
        return json.loads(read_text(Path(setting).expanduser(), 2**20))["address"]
    except InputError as error:
        raise InputError(f"cluster.scheduler: {error}") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"cluster.scheduler: {setting} is not a Dask scheduler file.") from None

"""`hpcopt status --watch`."""

import contextlib
import time
from pathlib import Path
from typing import TextIO

from hpcopt.execution.presence import look
from hpcopt.report.progress import Display
from hpcopt.report.status import status_text
from hpcopt.runs.folder import RunFolder
from hpcopt.runs.view import RunView

# A queued run is looked up in SLURM, whose controller is shared.
_SECONDS_BETWEEN_LOOKS = {"running": 1.0, "queued": 10.0}


def watch_run(path: Path, stream: TextIO) -> None:
    """Show what the coordinator publishes until it leaves, then the run's status."""
    folder, said = RunFolder.existing(path), None
    with contextlib.suppress(KeyboardInterrupt):
        with contextlib.closing(Display(stream, None)) as display:
            while (seen := look(folder.path)).state != "absent":
                dashboard = seen.progress.get("dashboard") if seen.state == "running" else None
                if said != (said := (seen.state, seen.detail, dashboard)):
                    display.say(f"{folder.path}: {seen.state}. {seen.detail}")
                    if dashboard:
                        display.say(f"Dashboard: {dashboard}")
                if seen.state == "running" and seen.progress:
                    display.show(seen.progress)
                time.sleep(_SECONDS_BETWEEN_LOOKS[seen.state])
        print(status_text(RunView(path)), file=stream)

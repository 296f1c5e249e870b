"""`hpcopt status --watch`."""

import contextlib
import time
from pathlib import Path
from typing import TextIO

from hpcopt.execution.lease.liveness import probe
from hpcopt.report.live.terminal import Display
from hpcopt.report.progress import address_lines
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
            while (seen := probe(folder.path)).state != "absent":
                progress = seen.progress if seen.state == "running" else {}
                heading = [f"{folder.path}: {seen.state}. {seen.detail}", *address_lines(progress)]
                if heading != said:
                    display.say("\n".join(said := heading))
                if progress:
                    display.show(progress)
                time.sleep(_SECONDS_BETWEEN_LOOKS[seen.state])
        print(status_text(RunView(path)), file=stream)

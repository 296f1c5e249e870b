"""Studies from Python. What they need is imported when they are called."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray

PathLike = str | os.PathLike[str]


def run(
    study: PathLike,
    out: PathLike | None = None,
    *,
    workers: int | None = None,
    max_simulations: int | None = None,
    from_run: PathLike | None = None,
) -> dict[str, Any]:
    """Do what `hpcopt run` does, and return what `hpcopt status --json` then prints.

    Progress goes to standard error. Raises InputError for bad input, and RunError if the run
    fails or is interrupted.
    """
    from hpcopt.commands.run import Options, start_run
    from hpcopt.report.status import status_json

    folder = None if out is None else Path(out)
    source = None if from_run is None else Path(from_run)
    options = Options(workers, max_simulations)
    return status_json(start_run(Path(study), folder, options, sys.stderr, source))


def resume(
    run: PathLike,
    *,
    workers: int | None = None,
    max_simulations: int | None = None,
    study: PathLike | None = None,
    verify: bool = True,
) -> dict[str, Any]:
    """Do what `hpcopt resume` does. Returns and raises as `run` does."""
    from hpcopt.commands.run import Options, resume_run
    from hpcopt.report.status import status_json

    moved = None if study is None else Path(study)
    options = Options(workers, max_simulations, verify=verify)
    return status_json(resume_run(Path(run), moved, options, sys.stderr))


def open_run(run: PathLike) -> "xarray.Dataset":
    """Every simulation of a run, finished or still going, with named dimensions and units."""
    from hpcopt.runs.dataset import run_dataset
    from hpcopt.runs.view import RunView

    return run_dataset(RunView(Path(run)))

"""`hpcopt submit`: a new run or an old one, with its coordinator as a SLURM job."""

import shlex
import shutil
import sys
from pathlib import Path

from hpcopt.commands.run import Options, has_work_left, study_of
from hpcopt.errors import InputError, RunError
from hpcopt.execution.lease.submit import scripts, submit
from hpcopt.runs.create import (
    check_unused,
    create_run,
    default_folder,
    for_new_run,
    opening_checkpoint,
)
from hpcopt.runs.folder import RunFolder
from hpcopt.runs.inheritance import inherit
from hpcopt.runs.view import RunView
from hpcopt.study.load import load_study
from hpcopt.study.study import Study


def _command(folder: Path, options: Options, study: Path | None) -> list[str]:
    flags = {
        "--workers": options.workers,
        "--max-simulations": options.max_simulations,
        "--study": study and study.resolve(),
    }
    given = [f"{flag}={value}" for flag, value in flags.items() if value is not None]
    report = [] if options.report else ["--no-report"]
    verify = [] if options.verify else ["--no-verify"]
    return [sys.executable, "-m", "hpcopt", "resume", str(folder), *given, *report, *verify]


def _send(study: Study, folder: Path, command: list[str]) -> str:
    job, run = submit(study.cluster, folder, command), shlex.quote(str(folder))
    return f"Submitted job {job}.\nWatch it: hpcopt status {run}\nStop it:  hpcopt stop {run}"


def submit_study(
    path: Path, out: Path | None, options: Options, dry_run: bool, source: Path | None = None
) -> str:
    study = options.apply(for_new_run(load_study(path), source))
    study.model.check_runnable()
    folder = (out or default_folder(study)).resolve()
    command = _command(folder, options, None)
    if dry_run:
        check_unused(folder)
        opening_checkpoint(
            study, options.max_simulations, inherit(study, source) if source else None
        )
        return scripts(study.cluster, folder, command)
    existed = folder.exists()
    create_run(study, folder, options.max_simulations, source)
    try:
        return _send(study, folder, command)
    except InputError:  # SLURM refused the job, so the same command must work once it is mended
        for made in list(folder.iterdir()) if existed else [folder]:
            shutil.rmtree(made) if made.is_dir() else made.unlink()
        raise
    except RunError as error:
        raise RunError(
            f"{error}\nTry again with: hpcopt submit {shlex.quote(str(folder))}"
        ) from None


def submit_run(path: Path, given: Path | None, options: Options, dry_run: bool) -> str:
    view = RunView(path)
    study = options.apply(study_of(view, given))
    folder: RunFolder = view.folder
    command = _command(folder.path, options, given)
    if dry_run:
        return scripts(study.cluster, folder.path, command)
    if not has_work_left(view.store, study, options):
        return "The run has finished. A larger --max-simulations would extend it."
    study.model.check_runnable()
    folder.clear_stop()
    return _send(study, folder.path, command)

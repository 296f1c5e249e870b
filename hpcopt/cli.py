"""The `hpcopt` command. Each command imports what it needs, so that `status` answers at once."""

import atexit
import contextlib
import gc
import json
import os
import shlex
import sys
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcopt._version import __version__
from hpcopt.errors import InputError, Interrupted, RunError
from hpcopt.formats.display import printable

if TYPE_CHECKING:
    from hpcopt.runs.view import RunView


class ExitCode(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    INTERRUPTED = 75


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file, or its folder.")]
RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
Out = Annotated[Path | None, typer.Option(help="The new run folder. Default: run, by the study.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Simulations at a time.")]
Budget = Annotated[int | None, typer.Option(min=1, help="The budget of each stage.")]
MovedStudy = Annotated[Path | None, typer.Option(help="The run's study file, if it has moved.")]
Source = Annotated[
    Path | None, typer.Option("--from", metavar="RUN", help="Start from what another run knows.")
]
Report = Annotated[bool, typer.Option(help="Write report.html at the end.")]
Verify = Annotated[bool, typer.Option(help="--no-verify turns checks in finer time steps off.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"hpcopt {__version__}")
        raise typer.Exit


@app.callback()
def _hpcopt(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Optimize the well controls of a CO2 flood, on this machine or under SLURM."""


@app.command(context_settings={"allow_extra_args": True})
def init(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the study.")],
    template: Annotated[
        str | None,
        typer.Option(
            help="co2-eor (the default), co2-storage, storage-plan, proxy or compositional."
        ),
    ] = None,
    deck: Annotated[
        Path | None,
        typer.Option(help="Your own deck, or a pattern in quotes for an ensemble's decks."),
    ] = None,
    refine: Annotated[int, typer.Option(min=1, max=10, help="Split the template's cells.")] = 1,
    simulate: Annotated[
        bool | None,
        typer.Option(
            help="Simulate the deck to find bounds. Default: if it is small, or needs it."
        ),
    ] = None,
) -> None:
    """Write a commented study, from a template or for your own deck."""
    from hpcopt.templates import write_study

    if context.args and deck is None:
        raise InputError(f"init takes one folder, and {context.args[0]} is a second.")
    others = [Path(name) for name in context.args]  # of a pattern that the shell has expanded
    study = shlex.quote(str(write_study(folder, template, deck, refine, simulate, others)))
    print(f"Wrote {study}. Read it, then:\n  hpcopt check {study}\n  hpcopt run {study}")


@app.command()
def check(
    study: StudyPath,
    write: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the deck that would be simulated here."),
    ] = None,
) -> None:
    """Validate a study without simulating, and print the plan."""
    from hpcopt.commands.check import check_study
    from hpcopt.study.load import load_study

    print(printable("\n".join([*check_study(load_study(study), write), "The study is valid."])))


@app.command()
def evaluate(
    study: StudyPath,
    controls: Annotated[Path | None, typer.Option(help="A CSV of controls to simulate.")] = None,
    realizations: Annotated[
        str | None, typer.Option(help='"holdout", "all", or numbers such as 0,3,20-39.')
    ] = None,
    as_json: Json = False,
    time_step: Annotated[
        float | None, typer.Option(metavar="DAYS", help="Flow's longest time step, to verify in.")
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Simulate the untouched deck too, and compare.")
    ] = False,
    plan: Annotated[
        Path | None, typer.Option(help="A CSV of the drilling, positions and parameters.")
    ] = None,
    keep: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the simulator's deck and results here.")
    ] = None,
) -> None:
    """Simulate once, at the initial controls or the given ones."""
    from hpcopt.commands.evaluate import Options, evaluate_study

    options = Options(controls, plan, realizations, time_step, compare, keep)
    print(evaluate_study(study, options, as_json))


def _conclude(view: "RunView") -> None:
    from hpcopt.report.status import status_text

    print(f"\n{status_text(view)}")
    raise typer.Exit(ExitCode.DONE if view.feasible else ExitCode.INFEASIBLE)


@app.command()
def run(
    study: StudyPath,
    out: Out = None,
    workers: Workers = None,
    max_simulations: Budget = None,
    report: Report = True,
    source: Source = None,
) -> None:
    """Optimize. Never overwrites a run."""
    from hpcopt.commands.run import Options, start_run

    options = Options(workers, max_simulations, report)
    _conclude(start_run(study, out, options, sys.stdout, source))


@app.command()
def resume(
    run: RunPath,
    workers: Workers = None,
    max_simulations: Budget = None,
    study: MovedStudy = None,
    report: Report = True,
    verify: Verify = True,
) -> None:
    """Go on from where a run stopped. A larger budget extends a finished one."""
    from hpcopt.commands.run import Options, resume_run

    _conclude(resume_run(run, study, Options(workers, max_simulations, report, verify), sys.stdout))


@app.command()
def submit(
    target: Annotated[Path, typer.Argument(metavar="STUDY|RUN", help="What to run or resume.")],
    out: Out = None,
    workers: Workers = None,
    max_simulations: Budget = None,
    study: MovedStudy = None,
    report: Report = True,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only print the scripts.")] = False,
    source: Source = None,
    verify: Verify = True,
) -> None:
    """Run or resume under SLURM, with the coordinator as a job too."""
    from hpcopt.commands.run import Options
    from hpcopt.commands.submit import submit_run, submit_study
    from hpcopt.runs.folder import RunFolder

    options = Options(workers, max_simulations, report, verify)
    if RunFolder(target).store.exists():
        if out is not None:
            raise InputError(f"{target} is a run, which goes on in its own folder: drop --out.")
        if source is not None:
            raise InputError(f"--from goes with a study, and {target} is a run that has begun.")
        print(submit_run(target, study, options, dry_run))
    elif study is not None:
        raise InputError(f"--study goes with a run folder, and {target} is none.")
    else:
        print(submit_study(target, out, options, dry_run, source))


@app.command()
def status(
    run: RunPath,
    as_json: Json = False,
    watch: Annotated[bool, typer.Option("--watch", help="Follow the run until it ends.")] = False,
) -> None:
    """Show where a run stands. Works while it is going, from another machine too."""
    from hpcopt.report.status import status_json, status_text
    from hpcopt.runs.view import RunView

    if watch:
        from hpcopt.commands.watch import watch_run

        if as_json:
            raise InputError("--watch is for people and --json for programs: choose one.")
        watch_run(run, sys.stdout)
        return
    view = RunView(run)
    print(json.dumps(status_json(view)) if as_json else status_text(view))


@app.command()
def stop(run: RunPath) -> None:
    """Stop a run resumably, and release its jobs."""
    from hpcopt.execution.lease.stop import stop_run
    from hpcopt.runs.folder import RunFolder

    print(stop_run(RunFolder.existing(run).path))


@app.command()
def repair(run: RunPath, study: MovedStudy = None) -> None:
    """Keep all that is intact in a damaged run, so that it can be resumed."""
    from hpcopt.commands.repair import repair_run

    print(printable(repair_run(run, study)))


@app.command()
def report(
    run: RunPath,
    maps: Annotated[
        bool, typer.Option("--maps", help="Simulate the optima again, for maps of the CO2.")
    ] = False,
    study: MovedStudy = None,
) -> None:
    """Write RUN/report.html. The run may be finished, running or interrupted."""
    from hpcopt.commands.report import report_run

    print(printable(f"Wrote {report_run(run, maps, study)}"))


@app.command()
def export(
    run: RunPath,
    out: Annotated[Path | None, typer.Option(help="The folder. Default: RUN/export.")] = None,
    study: MovedStudy = None,
    as_rates: Annotated[
        bool, typer.Option("--as-rates", help="Also write and simulate each answer as well rates.")
    ] = False,
) -> None:
    """Write CSV tables and the optimal schedules. A deck gets them as include files."""
    from hpcopt.commands.export import export_run

    print(printable("\n".join(export_run(run, out, study, as_rates))))


def _leave(message: str, code: ExitCode) -> None:
    with contextlib.suppress(OSError):
        print(printable(message), file=sys.stderr)
    sys.exit(code)


def main() -> None:
    # A quarter of a short command would go on searching the libraries' modules for garbage.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):  # a well's name must not fail in an ASCII locale
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="hpcopt")
    except InputError as error:
        _leave(str(error), ExitCode.BAD_INPUT)
    except Interrupted as error:
        _leave(f"{error}\n{error.advice}", ExitCode.INTERRUPTED)
    except RunError as error:
        _leave(str(error), ExitCode.FAILED)
    except SystemExit as leaving:
        if leaving.code == 130:  # Ctrl-C, outside a coordinator's own handling of it
            _leave("Interrupted.", ExitCode.INTERRUPTED)
        raise
    except OSError as error:
        _leave(f"{error.filename or 'hpcopt'}: {error.strerror or error}.", ExitCode.FAILED)
    finally:
        try:
            sys.stdout.flush()
        except OSError:  # else Python's own last flush would fail, and change the exit code
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

"""`hpcopt export`: CSV tables, and each optimum in the simulator's own form."""

import contextlib
import shlex
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from hpcopt.commands.as_rates import as_rates
from hpcopt.commands.run import study_of
from hpcopt.errors import InputError, is_disk_full, writing
from hpcopt.formats.drafts import drafting
from hpcopt.report import spread
from hpcopt.report.csv_tables import write_tables
from hpcopt.report.optima import optima
from hpcopt.report.status import point_lines
from hpcopt.runs.cautions import cautions
from hpcopt.runs.view import RunView
from hpcopt.simulators.deck.model import DeckModel
from hpcopt.simulators.flow.model import FlowModel
from hpcopt.study.assessment import Assessment
from hpcopt.study.control_tables import write_schedule
from hpcopt.study.definition import Definition
from hpcopt.study.study import Study

# The kinds of simulator that read their controls from files.
_WITH_SCHEDULES = ("flow", "command")
_CAUTIONS = "hpcopt_cautions.txt"  # so that they travel with the tables


def _still(definition: Definition, point: Assessment) -> frozenset[tuple[str, int]]:
    """The wells and steps whose pressure was too high for anything to flow, in any realization."""

    def flowed(well: str, step: int) -> bool:
        names = (f"WLPR:{well}", f"WGPR:{well}")
        found = [[r[name][step] for name in names if name in r] for r in point.rates.values()]
        return bool(point.missing) or any(not rates or any(rates) for rates in found)

    return frozenset(
        (well.name, step)
        for well in definition.wells
        for step, kind in enumerate(well.types)
        if kind in ("bhp", "thp") and not flowed(well.name, step)
    )


def _write_schedules(view: RunView, study: Study, folder: Path) -> None:
    realization = view.definition.realizations.numbers[0]
    for optimum in optima(view):
        case = study.case(optimum.point.controls, realization, optimum.point.plan)
        case = replace(case, workdir=folder, not_flowing=_still(view.definition, optimum.point))
        study.model.export(study.plan, case, optimum.name)


def _write_as_rates(view: RunView, study: Study, folder: Path) -> Iterator[str]:
    """Each answer again as rates, and what that gives."""
    study.model.check_runnable()
    for optimum in optima(view):
        (fixed, point), name = as_rates(study, optimum.point), f"{optimum.name}_as_rates"
        case = fixed.case(point.controls, view.definition.realizations.numbers[0], point.plan)
        study.model.export(fixed.plan, replace(case, workdir=folder), name)
        write_schedule(folder / f"{name}_controls.csv", fixed.definition, point.controls)
        lines = [f"{name}, simulated. Changes are from {optimum.name}."]
        lines += [f"  {line}" for line in point_lines(point, fixed.definition, optimum.point)]
        (folder / f"{name}.txt").write_text("\n".join([*lines, ""]), encoding="utf-8")
        yield from lines


def _schedule_notes(view: RunView, study: Study, out: Path) -> list[str]:
    lines = []
    if isinstance(model := study.model, FlowModel) and (found := optima(view)):
        command = [model.executable or "flow", str(out / f"{found[0].name}.DATA"), *model.options]
        lines.append(f"To simulate one with the study's options: {shlex.join(command)}")
        if view.findings.program:
            lines.append(f"The run used {view.findings.program}: other releases may differ.")
        elif model.executable is None:
            lines.append("The run used the opm-simulators wheel: other releases may differ.")
    if spread.is_ensemble(view.definition):
        first = view.definition.realizations.describe(view.definition.realizations.numbers[0])
        lines.append(f"The simulator's files are those of realization {first}.")
        if isinstance(study.model, DeckModel):
            lines.append("Each *_controls.INC has the controls alone, and fits every realization.")
    return lines


@contextlib.contextmanager
def _staging_folder(out: Path) -> Iterator[Path]:
    """Files are written here first, so that a failure leaves an earlier export as it was."""
    with writing(out, resumable=False), drafting(out, ".hpcopt-export-") as stage:
        try:
            stage.mkdir(parents=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"--out: {out} is not a folder. Choose another.") from None
        except OSError as error:
            if is_disk_full(error):
                raise
            raise InputError(f"--out: cannot write in {out}: {error.strerror}.") from None
        yield stage


def _spare_inputs(study: Study, targets: list[Path]) -> None:
    """A study may itself begin from an earlier export, and must not be written over."""
    inputs = {path.resolve() for path in (*study.model.files, *study.tables)}
    for target in targets:
        if not target.is_symlink() and target.resolve() in inputs:
            raise InputError(f"--out: {target} is part of the study. Choose another folder.")


def _cautions(view: RunView) -> list[str]:
    lines = [f"CAUTION: {sentence}" for sentence in cautions(view)]
    if not (found := optima(view)):
        return [*lines, "No schedule has been simulated yet, so there is no optimum to export."]
    if not view.store.state["finished"]:
        lines.append("The run has not finished: these are its best points so far.")
    for optimum in found:
        if not optimum.point.feasible:
            lines.append(f"{optimum.name} is INFEASIBLE: {'; '.join(optimum.point.violated[:3])}.")
        if missing := optimum.point.missing:
            names = ", ".join(map(view.definition.realizations.describe, missing))
            lines.append(f"{optimum.name} lacks realizations {names}.")
    return lines


def export_run(run: Path, out: Path | None, study: Path | None, rates: bool = False) -> list[str]:
    """Write the files, and return the lines to print."""
    view = RunView(run)
    out = out or view.folder.path / "export"
    lines, loaded = _cautions(view), None
    if view.store.record["simulator"]["kind"] in _WITH_SCHEDULES:
        try:
            loaded = study_of(view, study)
        except InputError as error:
            if study is not None or rates:
                raise
            lines.append(f"The simulator's schedule files were left out. {error}")
    if rates and not (loaded and isinstance(loaded.model, DeckModel)):
        raise InputError("--as-rates: is for a study of a deck.")
    with _staging_folder(out) as stage:
        write_tables(view, stage)
        if said := _cautions(view):
            (stage / _CAUTIONS).write_text("\n".join([*said, ""]), encoding="utf-8")
        if loaded is not None:
            _write_schedules(view, loaded, stage)
            lines += _write_as_rates(view, loaded, stage) if rates else ()
            _spare_inputs(loaded, [out / path.relative_to(stage) for path in stage.rglob("*")])
            lines += _schedule_notes(view, loaded, out)
        written = sorted(path.name + "/" * path.is_dir() for path in stage.iterdir())
        for path in [path for path in stage.rglob("*") if path.is_file()]:
            (out / path.relative_to(stage)).parent.mkdir(exist_ok=True)
            path.replace(out / path.relative_to(stage))
    if _CAUTIONS not in written:
        (out / _CAUTIONS).unlink(missing_ok=True)
    return [f"Wrote in {out}:", *(f"  {name}" for name in written), *lines]

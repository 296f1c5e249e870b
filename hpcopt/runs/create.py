"""Makes a run folder: whole, or not at all."""

import os
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError, writing
from hpcopt.execution.batch.resources import planned_slots
from hpcopt.formats.drafts import drafting
from hpcopt.formats.text import located
from hpcopt.loop.checkpoint import first_checkpoint
from hpcopt.optimize.methods import METHODS, resolve_auto
from hpcopt.optimize.outlook import check_memory, default_budget
from hpcopt.runs import findings
from hpcopt.runs.folder import RunFolder
from hpcopt.runs.inheritance import Inheritance, inherit
from hpcopt.runs.provenance import copy_inputs, study_record
from hpcopt.runs.simulations import Simulations
from hpcopt.runs.view import RunView
from hpcopt.store import durable
from hpcopt.store.writer import create_store, open_store
from hpcopt.study.study import Study

_STAGE = ".hpcopt-new-"


def default_folder(study: Study) -> Path:
    stem = study.path.stem
    return study.path.parent / ("run" if stem == "study" else f"{stem}-run")


def check_unused(out: Path) -> None:
    if RunFolder(out).store.exists():
        raise InputError(
            f"{out} already holds a run. Go on with `hpcopt resume`, or choose another --out."
        )
    litter = (_STAGE, "lost+found", RunFolder(out).histories.name)
    if out.exists() and not (out.is_dir() and all(n.startswith(litter) for n in os.listdir(out))):  # noqa: PTH208
        raise InputError(f"{out} exists and is not an empty folder. Choose another --out.")


def for_new_run(study: Study, source: Path | None = None) -> Study:
    """With caps if its method uses them, unless it goes on from a run that had none.

    That run's simulations are then of use, but a limit on peaks gains more by its cap.
    """
    if not METHODS[study.optimizer.method].uses_caps:
        return study
    keeps_none = source and not RunView(source).definition.capped
    if keeps_none and not any(limit.peak for limit in study.definition.limits):
        return study
    return study.with_caps()


def is_no_finer(study: Study) -> bool:
    """Whether the study would verify in time steps that its own never pass."""
    days = study.optimizer.verify_step_days
    return bool(days and days >= study.model.longest_time_step(study.plan))


def opening_checkpoint(
    study: Study, max_simulations: int | None = None, inheritance: Inheritance | None = None
) -> dict[str, Any]:
    """The optimizer before its first simulation, or an InputError if it could never begin."""
    if not (study.definition.free.any() or study.definition.decisions):
        raise InputError(f"{study.path}: controls: all bounds are equal, so nothing can move.")
    realizations = len(study.definition.realizations.numbers)
    settings, problem = study.optimizer, study.problem()
    if max_simulations is None and "max_simulations" not in settings.model_fields_set:
        max_simulations = default_budget(realizations)
    if max_simulations is not None:
        settings = settings.model_copy(update={"max_simulations": max_simulations})
    if settings.verify_step_days is None:
        days = study.model.verification_step(study.plan) or 0.0
        settings = settings.model_copy(update={"verify_step_days": days})
    elif is_no_finer(study):
        settings = settings.model_copy(update={"verify_step_days": 0.0})
    in_rates = study.reports_wells is True or not len(problem.start)
    settings = resolve_auto(settings, planned_slots(study.cluster), realizations, in_rates)
    with located(str(study.path)):
        check_memory(problem, settings, study.reports_wells is True)
    opening = first_checkpoint(problem, settings, study.definition.gammas)
    if inheritance is not None:
        opening = inheritance.origin.begin(opening, problem, inheritance.learnt)
    has_start = inheritance is not None and 0 in inheritance.origin.numbers
    known = inheritance.findings if inheritance else None
    return findings.planned(study, settings.max_simulations, known, has_start).begin(opening)


def _take_histories(source: Path, target: Path) -> None:
    """A file's name says what it is the history of, so one that does not fit is never used."""
    for path in source.glob("*.zip"):
        target.mkdir(exist_ok=True)
        try:
            (target / path.name).hardlink_to(path)
        except OSError:
            shutil.copyfile(path, target / path.name)


def _store_inherited(study: Study, folder: RunFolder, inheritance: Inheritance) -> None:
    with open_store(folder.store) as store:
        work = Simulations(study, study.problem().objectives, folder, store, lambda message: None)
        if rows := list(inheritance.rows(work)):
            store.append(rows)


def create_run(
    study: Study, out: Path, max_simulations: int | None = None, source: Path | None = None
) -> RunFolder:
    """With a `source`, it starts from what that run knows."""
    check_unused(out)
    folder = RunFolder(out.resolve())
    inheritance = None if source is None else inherit(study, source)
    checkpoint = opening_checkpoint(study, max_simulations, inheritance)
    record = (
        study_record(study, folder)
        | {"findings": checkpoint["findings"]}
        | ({"from": asdict(inheritance.origin)} if inheritance else {})
    )
    # An existing folder may be a mount point or somebody's working folder, so it is not replaced.
    parent = folder.path if folder.path.exists() else folder.path.parent
    with writing(out), drafting(parent, _STAGE) as draft:
        stage = RunFolder(draft)
        try:
            stage.path.mkdir(parents=True)
        except (PermissionError, NotADirectoryError, FileNotFoundError, FileExistsError) as error:
            raise InputError(f"Cannot make {out}: {error.strerror}.") from None
        create_store(stage.store, record, checkpoint)
        if inheritance is not None:
            _store_inherited(study, stage, inheritance)
        if inheritance is not None and inheritance.histories:
            _take_histories(inheritance.histories, stage.histories)
        copy_inputs(study, stage.inputs)
        if parent == folder.path:
            if stage.histories.exists():
                stage.histories.replace(folder.histories)
            stage.store.rename(folder.store)
            stage.inputs.rename(folder.inputs)
        else:
            stage.path.rename(folder.path)
        durable.sync(parent)
    return folder

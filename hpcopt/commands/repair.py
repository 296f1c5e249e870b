"""`hpcopt repair`, for a run folder or the store of `minimize`."""

import contextlib
import shlex
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.blackbox.problem import black_box
from hpcopt.errors import writing
from hpcopt.execution.lease.heartbeat import hold
from hpcopt.formats.display import count
from hpcopt.formats.drafts import drafting
from hpcopt.loop.checkpoint import first_checkpoint, restore
from hpcopt.loop.repair import Repair, rebuild
from hpcopt.runs.create import opening_checkpoint
from hpcopt.runs.findings import Findings
from hpcopt.runs.folder import RunFolder, repaired_path
from hpcopt.runs.inheritance import Origin
from hpcopt.runs.provenance import find_study
from hpcopt.store import durable
from hpcopt.store.fence import fenced, locked
from hpcopt.store.salvage import Salvage
from hpcopt.store.snapshot import Snapshot
from hpcopt.store.writer import open_store
from hpcopt.study.definition import Definition
from hpcopt.study.problem import build_problem

_EVALUATIONS = 1000  # until the next call of `minimize` gives its own budget


def _beginning(damaged: Salvage, study: Path | None, kept: set[int]) -> dict[str, Any]:
    """The run's first checkpoint, under the settings that it last had if any are left."""
    record = damaged.record
    settings = restore(damaged.state)[0] if damaged.state else None
    if record["kind"] == "minimize":
        x0, (low, high) = np.array(record["x0"]), np.array(record["bounds"])
        start = (x0 - low)[low < high] / (high - low)[low < high]
        problem, usual = black_box(
            start,
            record["outputs"] - 1,
            _EVALUATIONS,
            record["seed"],
            record["constraint_tolerance"],
        )
        return first_checkpoint(problem, settings or usual, ())
    definition = Definition(**record["definition"])
    problem = build_problem(definition)
    if settings is None:
        found = find_study(RunFolder(damaged.path.parent), record, {}, study)
        settings = restore(opening_checkpoint(found))[0]
    opening = first_checkpoint(problem, settings, definition.gammas)
    if "from" in record:
        opening = Origin(**record["from"]).begin(opening, problem, kept=kept)
    return Findings.of(record).begin(opening)


def _is_whole(store: Path) -> bool:
    with contextlib.suppress(durable.Damaged):
        snapshot = Snapshot(store)
        snapshot.verify()
        return not snapshot.rolled_back
    return False


def _replace(store: Path, study: Path | None, take_over: bool) -> tuple[Repair, Path]:
    """Put a repaired store in the place of the damaged one, which is kept beside it."""
    aside = store.with_name(f"{store.name}.damaged-{time.strftime('%Y%m%d-%H%M%S')}")
    while aside.exists():
        aside = aside.with_name(f"{aside.name}+")
    with (
        drafting(store.parent, f".{store.name}-") as draft,
        locked(store, take_over),
        fenced(store) as fence,
        fence.writing(),
    ):
        damaged = Salvage(store)
        repair = rebuild(damaged, draft, lambda kept: _beginning(damaged, study, kept))
        shutil.rmtree(repaired_path(store), ignore_errors=True)
        draft.rename(repaired_path(store))
        fence.check()
        store.rename(aside)
    _finish_replacing(store)
    return repair, aside


def _finish_replacing(store: Path) -> None:
    if not store.exists() and repaired_path(store).is_dir():
        with writing(store):
            repaired_path(store).rename(store)
            durable.sync(store.parent)


def _repair(store: Path, study: Path | None, take_over: bool) -> str:
    if _is_whole(store):
        with open_store(store, take_over) as whole:
            whole.refresh()
            return f"Nothing was lost: the store holds {count(len(whole), 'simulation')}."
    repair, aside = _replace(store, study, take_over)
    lines = [f"Kept {count(repair.kept, 'simulation')}; {repair.lost} could not be read."]
    if repair.retraces:
        lines.append("The optimizer will retrace its path over those that were kept.")
    return "\n".join([*lines, f"The damaged store is now {aside}. It may be deleted."])


def repair_run(path: Path, study: Path | None) -> str:
    path = path.resolve()
    for store in (path, RunFolder(path).store):
        _finish_replacing(store)
    if path.name == RunFolder(path).store.name and (path.parent / "cluster").is_dir():
        path = path.parent
    if (path / "commits").is_dir() or (path / "record").is_dir():
        return f"{_repair(path, study, take_over=False)}\nThe same call of minimize goes on."
    folder = RunFolder.existing(path)
    with hold(folder.path):
        said = _repair(folder.store, study, take_over=True)
        folder.clear_stop()
    return f"{said}\nGo on with: hpcopt resume {shlex.quote(str(path))}"

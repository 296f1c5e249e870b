"""Ties a run to its study: finds it again, and says what has changed in it."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcopt._version import __version__
from hpcopt.errors import InputError
from hpcopt.runs.folder import RunFolder
from hpcopt.store.snapshot import FORMAT_VERSION
from hpcopt.study.definition import Definition
from hpcopt.study.load import load_study
from hpcopt.study.study import Study

_MOST_FILES_COPIED = 100
_MOST_BYTES_COPIED = 64 * 2**20


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None


def _named_files(study: Study) -> dict[str, Path]:
    """The model's files, by names that stay the same when they are moved together."""
    paths = [Path(os.path.normpath(path)) for path in study.model.files]
    root = os.path.commonpath([path.parent for path in paths]) if paths else ""
    return {
        p.relative_to(root).as_posix(): f for p, f in zip(paths, study.model.files, strict=True)
    }


def model_digests(study: Study) -> dict[str, str]:
    return {name: _digest(path) for name, path in _named_files(study).items()}


def _function_digests(study: Study) -> dict[str, str]:
    return {
        os.path.relpath(path, study.path.parent): _digest(path) for path in study.function_files
    }


def _given_settings(study: Study) -> dict[str, Any]:
    """Only those that the user wrote, so that a later release may change a default."""
    return study.optimizer.model_dump(mode="json", exclude_unset=True)


def study_record(study: Study, folder: RunFolder) -> dict[str, Any]:
    """All that a run keeps of its study."""
    return {
        "kind": "study",
        "name": study.name,
        "study": str(study.path),
        "study_from_run": os.path.relpath(study.path, folder.path),
        "definition": study.definition.model_dump(mode="json"),
        "simulator": study.simulator_settings.identity(),
        "optimizer": _given_settings(study),
        "files": model_digests(study),
        "function_files": _function_digests(study),
        "cores": study.cluster.cores,
        "version": __version__,
        "format_version": FORMAT_VERSION if study.definition.decisions else 1,
    }


def copy_inputs(study: Study, target: Path) -> None:
    """Copy the study and the files in its folder that it uses, unless they are many or large."""
    root = study.path.parent
    used = (study.path, *study.tables, *study.function_files, *study.model.files)
    paths = {Path(os.path.normpath(path)) for path in used}
    inside = [path for path in paths if path.is_relative_to(root)]
    size = sum(path.stat().st_size for path in inside)
    few = len(inside) <= _MOST_FILES_COPIED and size <= _MOST_BYTES_COPIED
    for path in inside if few else [study.path]:
        (target / path.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, target / path.relative_to(root))


def _differences(place: str, was: Any, now: Any) -> Iterator[str]:
    if isinstance(was, dict) and isinstance(now, dict):
        for key in was | now:
            yield from _differences(f"{place}.{key}", was.get(key), now.get(key))
    elif isinstance(was, list) and isinstance(now, list) and was != now:
        if len(was) != len(now):
            yield f"{place}: had {len(was)} entries, and now has {len(now)}"
            return
        i = next(i for i in range(len(was)) if was[i] != now[i])
        label = (was[i].get("name") or was[i].get("quantity")) if isinstance(was[i], dict) else None
        yield from _differences(f"{place}[{label or i}]", was[i], now[i])
    elif was != now:
        was, now = ("not set" if value is None else value for value in (was, now))
        yield f"{place}: was {was}, and is now {now}"


def _in_study_terms(definition: Definition) -> dict[str, Any]:
    names = {"wells": "controls", "limits": "constraints", "linear": "linear_constraints"}
    names |= {"prices": "economics", "order": "objectives.order", "gammas": "objectives.gamma"}
    names |= {key: f"schedule.{key}" for key in ("step_days", "start", "start_day")}
    names |= {key: f"objectives.{key}" for key in ("functions", "sums", "points")}
    plain = definition.model_dump(mode="json", exclude={"realizations": {"names"}})
    plain |= plain.pop("decisions") or {}
    return {names.get(key, key): value for key, value in plain.items()}


def _changes(record: dict[str, Any], used: dict[str, Any], study: Study) -> Iterator[str]:
    begun, now = map(_in_study_terms, (Definition(**record["definition"]), study.definition))
    for key in begun | now:
        yield from _differences(key, begun.get(key), now.get(key))
    yield from _differences("simulator", record["simulator"], study.simulator_settings.identity())
    given, settings = record["optimizer"], study.optimizer.model_dump(mode="json")
    free = {"max_simulations"} | (
        {"verify_step_days"} if settings["verify_step_days"] == 0 else set()
    )
    for key in (given | _given_settings(study)).keys() - free:
        was = given.get(key, used.get(key, settings[key]))
        yield from _differences(f"optimizer.{key}", was, settings[key])
    for name, digest in _function_digests(study).items():
        if digest != record.get("function_files", {}).get(name):
            yield f"{name}: its contents have changed"
    files = _named_files(study)
    for name in record["files"] | files:
        if name not in files or name not in record["files"]:
            yield f"{name}: is {'now' if name in files else 'no longer'} part of the model"
        elif _digest(files[name]) != record["files"][name]:
            yield f"{files[name]}: its contents have changed"


def find_study(
    folder: RunFolder, record: dict[str, Any], used: dict[str, Any], given: Path | None = None
) -> Study:
    """The run's study as it is today, refused if more than its cluster or budget has changed.

    `used` holds the optimizer's settings in the run.
    """
    recorded = Path(record["study"])
    places = (folder.path / record["study_from_run"], recorded, folder.inputs / recorded.name)
    path = given or next((place for place in places if place.is_file()), None)
    if path is None:
        raise InputError(f"The run's study, {recorded}, is gone. Say where it is with --study.")
    study = load_study(Path(os.path.normpath(path)), Definition(**record["definition"]))
    if changes := list(_changes(record, used, study)):
        raise InputError(
            f"{study.path} has changed since the run began, so their results would not agree:",
            *(f"  {change}" for change in changes[:20]),
            "Undo that, name the run's own study with --study, or start a new run --from this one.",
        )
    return study


class ModelWatch:
    """Notices an edit of the model while a run is using it."""

    def __init__(self, study: Study, record: dict[str, Any]) -> None:
        self._digests = {path: record["files"][name] for name, path in _named_files(study).items()}
        self._seen = {path: path.stat().st_mtime_ns for path in self._digests}

    def edited(self) -> Path | None:
        for path, seen in self._seen.items():
            if not path.exists():
                return path
            self._seen[path] = path.stat().st_mtime_ns
            if self._seen[path] != seen and _digest(path) != self._digests[path]:
                return path
        return None

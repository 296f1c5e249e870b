"""`[realizations]`: which there are, the files that each replaces, and how they are weighed."""

import glob
import math
import re
from pathlib import Path

from hpcopt.errors import ErrorList, InputError
from hpcopt.formats.text import missing_file
from hpcopt.simulators.base import Replacements
from hpcopt.study import definition
from hpcopt.study.settings import MAX_REALIZATIONS, Objectives, Realizations


def _in_natural_order(name: str) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _paths(key: str, names: list[str], folder: Path) -> list[Path]:
    problems = ErrorList()
    paths = []
    for name in names:
        if (folder / name).exists():
            found = [name]
        else:
            found = sorted(glob.glob(name, root_dir=folder), key=_in_natural_order)  # noqa: PTH207
        if not found:
            problems.add(f"realizations.{key}", missing_file(folder / name))
        paths += [folder / each for each in found]
    if len(paths) > MAX_REALIZATIONS:
        raise InputError(f"realizations.{key}: {len(paths)}; the limit is {MAX_REALIZATIONS}.")
    for path in paths:
        if path.is_dir() != (key == "folders"):
            problems.add(f"realizations.{key}", f"{path} is not a {key[:-1]}.")
    problems.raise_any()
    return paths


def _files_in(folder: Path) -> Replacements:
    files = {path.relative_to(folder).as_posix(): path for path in sorted(folder.rglob("*"))}
    hidden = re.compile(r"(^|/)\.")
    return {
        name: path for name, path in files.items() if path.is_file() and not hidden.search(name)
    }


def replacements(table: Realizations, folder: Path) -> list[Replacements]:
    """For every realization, held-out ones too, the files that it puts in the model's place."""
    if table.folders is not None and table.files is not None:
        raise InputError("realizations: give folders or files, not both.")
    if table.replaces is not None and table.files is None:
        raise InputError("realizations.replaces: goes with realizations.files.")
    found: list[Replacements]
    if table.folders is not None:
        found = [_files_in(path) for path in _paths("folders", table.folders, folder)]
    elif table.files is not None:
        found = [{table.replaces or p.name: p} for p in _paths("files", table.files, folder)]
    else:
        return [{} for _ in range(table.count or len(table.weights or [1]))]
    if table.count not in (None, len(found)):
        raise InputError(f"realizations.count: is {table.count}, but {len(found)} are listed.")
    return found


def resolve_realizations(
    table: Realizations, objectives: Objectives, count: int
) -> definition.Realizations:
    problems = ErrorList()
    numbers = [number for number in range(count) if number not in table.holdout]
    weights = table.weights or [1.0] * count
    if len(weights) != count:
        problems.add("realizations.weights", f"{len(weights)} weights for {count} realizations.")
    if max(table.holdout, default=0) >= count:
        problems.add("realizations.holdout", f"realizations run from 0 to {count - 1}.")
    if not numbers:
        problems.add("realizations.holdout", "leaves none to optimize on.")
    elif (table.min_success or 0) > len(numbers):
        problems.add("realizations.min_success", f"is more than the {len(numbers)} optimized on.")
    if objectives.statistic == "cvar" and objectives.cvar_level is None:
        problems.add(
            "objectives.cvar_level", "is missing: the worst share to average, such as 0.2."
        )
    if objectives.statistic == "mean" and objectives.cvar_level is not None:
        problems.add("objectives.cvar_level", 'goes with statistic = "cvar".')
    problems.raise_any()
    total = math.fsum(weights[number] for number in numbers)
    return definition.Realizations(
        numbers=tuple(numbers),
        weights=tuple(weights[number] / total for number in numbers),
        tail=objectives.cvar_level or 1.0,
        min_success=table.min_success or len(numbers),
    )

"""`[realizations]`: which there are, the files that each replaces, and how they are weighed."""

import glob
import math
import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from hpcopt.errors import ErrorList, InputError
from hpcopt.formats.folders import files_under
from hpcopt.formats.text import located, missing_file
from hpcopt.simulators.base import Replacements
from hpcopt.simulators.deck.realization_files import OWN_DECK
from hpcopt.study import definition
from hpcopt.study.settings import MAX_REALIZATIONS, Objectives, Realizations


def in_natural_order(name: str) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _paths(key: str, names: list[str], folder: Path) -> list[Path]:
    problems = ErrorList()
    paths = []
    for name in names:
        if (folder / name).exists():
            found = [name]
        else:
            found = sorted(glob.glob(name, root_dir=folder), key=in_natural_order)  # noqa: PTH207
        if not found:
            problems.add(f"realizations.{key}", missing_file(folder / name))
        paths += [folder / each for each in found]
    if len(paths) > MAX_REALIZATIONS:
        raise InputError(f"realizations.{key}: {len(paths)}; the limit is {MAX_REALIZATIONS}.")
    for path in paths:
        if not path.exists():
            problems.add(f"realizations.{key}", f"{path} is a link that is broken or makes a loop.")
        elif path.is_dir() != (key == "folders"):
            problems.add(f"realizations.{key}", f"{path} is not a {key[:-1]}.")
    problems.raise_any()
    return paths


def _files_in(folder: Path) -> Replacements:
    with located("realizations.folders"):
        files = [path for path in files_under(folder) if not path.name.startswith(".")]
    return {path.relative_to(folder).as_posix(): path for path in files}


def _names(paths: list[Path]) -> list[str]:
    """What tells them apart: their paths from the folder that they share."""
    shared = os.path.commonpath([path.absolute().parent for path in paths])
    return [os.path.relpath(path.absolute(), shared) for path in paths]


def replacements(table: Realizations, folder: Path) -> tuple[list[Replacements], list[str]]:
    """For every realization, held-out ones too, the files that it puts in the model's place.

    Those that are folders or files have names too.
    """
    if table.folders is not None and table.files is not None:
        raise InputError("realizations: give folders or files, not both.")
    if table.replaces is not None and table.files is None:
        raise InputError("realizations.replaces: goes with realizations.files.")
    found: list[Replacements]
    if table.folders is not None:
        paths = _paths("folders", table.folders, folder)
        found = [_files_in(path) for path in paths]
    elif table.files is not None:
        paths = _paths("files", table.files, folder)
        found = [{table.replaces or path.name: path} for path in paths]
    else:
        return [{} for _ in range(table.count or len(table.weights or [1]))], []
    if table.count not in (None, len(found)):
        raise InputError(f"realizations.count: is {table.count}, but {len(found)} are listed.")
    return found, _names(paths)


def uneven_files(
    found: Sequence[Replacements], names: Sequence[str], used: Collection[Path]
) -> Iterator[str]:
    """A warning for each of the model's files that some realizations have and others lack."""
    if any(OWN_DECK in files for files in found):  # each one's deck says what it needs
        return
    real = {path.resolve() for path in used}
    for file in dict.fromkeys(
        key for files in found for key in files if files[key].resolve() in real
    ):
        alike = Path(file).name.casefold()
        lacking = [
            name
            for name, files in zip(names, found, strict=True)
            if file not in files and all(Path(key).name.casefold() != alike for key in files)
        ]
        if lacking:
            listed = ", ".join(lacking[:5]) + f" and {len(lacking) - 5} more" * (len(lacking) > 5)
            yield f"{file} is missing from {listed}, where the model's own file is used instead."


def resolve_realizations(
    table: Realizations, objectives: Objectives, count: int, names: Sequence[str]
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
        names=tuple(names[number] for number in numbers if names),
    )

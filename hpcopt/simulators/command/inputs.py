"""The files that a command finds in its folder, for each realization."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from hpcopt.errors import ErrorList, InputError, suggestion
from hpcopt.formats.folders import files_under, real_path
from hpcopt.formats.text import missing_file
from hpcopt.simulators.base import Replacements, describe_files
from hpcopt.simulators.command.templates import ENDINGS

MAX_FILES = 10_000

# A file's name in the simulation's folder, and where it comes from.
Inputs = dict[str, Path]


def name_inside(name: str) -> str:
    """A path below the study's folder keeps its place; any other goes to the top."""
    path = Path(os.path.normpath(name))
    return path.name if path.is_absolute() or ".." in path.parts else str(path)


def _walk(path: Path, name: str) -> Iterator[tuple[str, Path]]:
    if not path.is_dir():
        yield name, path
        return
    for file in files_under(path):
        yield str(Path(name, file.relative_to(path))), file


def gather(folder: Path, names: Sequence[str], key: str) -> Inputs:
    """The files that `simulator.<key>` names, with those of its folders. Some may be missing."""
    inputs: Inputs = {}
    for given in names:
        for name, path in _walk(real_path(folder / Path(given).expanduser()), name_inside(given)):
            if key == "templates" and Path(name).suffix.lower() in ENDINGS:
                name = str(Path(name).with_suffix(""))
            if inputs.setdefault(name, path) != path:
                raise InputError(f"simulator.{key}: two files would both be named {name}.")
            if len(inputs) > MAX_FILES:
                raise InputError(f"simulator.{key}: more than {MAX_FILES:,} files, the limit.")
    return inputs


def replacing(inputs: Inputs, replacements: Replacements) -> Inputs:
    """The inputs that a realization replaces: by path, or else by name."""
    replaced: Inputs = {}
    for key, path in replacements.items():
        forms = [Path(name_inside(key).lower())]
        forms += [forms[0].with_suffix("")] if forms[0].suffix in ENDINGS else []
        names = [name for name in inputs if Path(name.lower()) in forms]
        names = names or [n for n in inputs if Path(n.lower()).name in {f.name for f in forms}]
        if len(names) > 1:
            raise InputError(
                f"realizations: {key} could replace {' or '.join(names)}. Give a path."
            )
        replaced |= dict.fromkeys(names, path.resolve())
    return replaced


def for_realizations(
    inputs: Mapping[str, Path], realizations: Sequence[Replacements], must_replace: bool
) -> list[Inputs]:
    """What each realization changes. Every file must exist once it has done so."""
    changes, problems = [], ErrorList()
    for replacements in realizations or [{}]:
        changes.append(replaced := replacing(dict(inputs), replacements))
        if must_replace and replacements and not replaced:
            hint = next(filter(None, (suggestion(name, inputs) for name in replacements)), "")
            problems.add(
                "realizations",
                f"{describe_files(replacements)} replaces none of"
                f" the simulator's `files` or `templates`.{hint}",
            )
        for path in {**inputs, **replaced}.values():
            if not path.is_file():
                problems.add("simulator", missing_file(path))
    problems.raise_any()
    return changes

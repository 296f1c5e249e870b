"""The files under a folder, as people keep them: with links to files and to other folders."""

import os
from collections.abc import Iterator
from pathlib import Path

from hpcopt.errors import InputError


def real_path(path: Path) -> Path:
    """Where a path leads. One that is a loop of links stays as it is, and does not exist."""
    return Path(os.path.realpath(path))


def files_under(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Each file by its path through the links, in order. Hidden folders are not entered."""
    real = folder.resolve()
    if any(each.is_relative_to(real) for each in above):
        raise InputError(f"{folder} is a link that makes a loop: it leads back to {real}.")
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}.") from None
    for entry in entries:
        if entry.is_file():
            yield entry
        elif entry.name.startswith(".") or entry.name == "__pycache__":
            continue
        elif entry.is_dir():
            yield from files_under(entry, (*above, real))
        elif entry.is_symlink():
            raise InputError(
                f"{entry} is a link to {entry.readlink()}, which is missing or makes a loop."
            )

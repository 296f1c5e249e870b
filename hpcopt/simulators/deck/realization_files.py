"""Which of a deck's files a realization's files stand in for."""

import os
import re
from pathlib import Path

from hpcopt.errors import InputError
from hpcopt.simulators.base import Replacements

#: The key of a realization's own main file, which looks for its includes from where it lies.
OWN_DECK = ""
_RESTART_FILE = re.compile(r".*\.(F?UNRST|[XF]\d{4})", re.IGNORECASE)


def without_restart_files(files: Replacements) -> Replacements:
    return {key: path for key, path in files.items() if not _RESTART_FILE.fullmatch(key)}


def with_own_deck(files: Replacements, deck: Path) -> Replacements:
    """With its main file marked: one that is named as the `deck` is, but for a number."""
    form = re.compile(re.sub(r"\d+", r"\\d+", re.escape(deck.name)), re.IGNORECASE)
    found = [key for key in files if form.fullmatch(Path(key).name)]
    for is_likelier in (
        lambda key: deck.parent.match(Path(key).parent.as_posix()) if "/" in key else True,
        lambda key: Path(key).name.lower() == deck.name.lower(),
    ):
        found = list(filter(is_likelier, found)) or found
    if len(found) > 1:
        raise InputError(
            f"realizations: both {files[found[0]]} and {files[found[1]].name} could be that"
            " realization's main file. List the main files themselves as `files`."
        )
    return {OWN_DECK: files[found[0]], **files} if found else files


class Replacing:
    """A key stands for the file of that path or, if the deck names none such, of that name."""

    def __init__(self, files: Replacements) -> None:
        self.files = files
        self._keys = {os.path.normpath(key).lower(): key for key in files}
        self._by_path: set[str] = set()
        self._by_name: dict[str, list[str]] = {}  # for each of the deck's paths

    def find(self, *paths: str) -> Path | None:
        """What replaces the file that has these paths. The first is the one from the deck."""
        for path in paths:
            if key := self._keys.get(os.path.normpath(path).lower()):
                self._by_path.add(key)
                return self.files[key]
        name = Path(paths[0]).name.lower()
        keys = [key for path, key in self._keys.items() if Path(path).name == name]
        self._by_name[paths[0]] = keys = [key for key in keys if key not in self._by_path]
        return self.files[keys[0]] if keys else None

    def was_hasty(self) -> bool:
        """Whether a key went by its name before its own path came up. A second reading is right."""
        return any(self._by_path.intersection(keys) for keys in self._by_name.values())

    def used(self) -> set[str]:
        named = [key for keys in self._by_name.values() for key in keys]
        for path, keys in self._by_name.items():
            if len(keys) > 1 or (keys and named.count(keys[0]) > 1):
                raise InputError(
                    f"realizations: more than one file is named {Path(path).name}, so it is unclear"
                    f" what replaces what. Give the path as the deck has it, such as {path}."
                )
        return self._by_path | set(named)

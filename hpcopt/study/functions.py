"""Objectives that are the user's Python functions of the rates."""

import ast
import contextlib
import numbers
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.errors import InputError
from hpcopt.formats.text import missing_file
from hpcopt.simulators.python.model import check_defines, parse, source_files
from hpcopt.simulators.python.simulator import import_file

# A slope is a difference over this share of its series' size.
_DIFFERENCE = 1e-5


class _Asked(Mapping[str, Vector]):
    """Made-up rates for any name, which notes the names that it is asked for."""

    def __init__(self, name_of: Callable[[str], str], listed: Sequence[str], steps: int) -> None:
        self.name_of, self.listed, self.steps = name_of, listed, steps
        self.reads: dict[str, str] = {}

    def __getitem__(self, key: str) -> Vector:
        self.reads[key] = self.name_of(str(key))
        return 1000 + 100 * np.random.default_rng(len(self.reads)).random(self.steps)

    def __iter__(self) -> Iterator[str]:
        return iter(self.listed)

    def __len__(self) -> int:
        return len(self.listed)


class UserFunction:
    """Its file is read at once, and run only when the function is first called."""

    def __init__(self, source: str, folder: Path, step_days: Sequence[float]) -> None:
        file, _, self.name = (part.strip() for part in source.rpartition(":"))
        if not file or not self.name.isidentifier():
            raise InputError(f'"{source}" is not of the form "economics.py:late_oil".')
        self.path, self.step_days = folder / file, np.array(step_days)
        if not self.path.is_file():
            raise InputError(missing_file(self.path))
        check_defines(self.path, self.name)
        self.files = source_files(self.path)

    @cached_property
    def _function(self) -> Callable[[Mapping[str, Vector], Vector], object]:
        function: Callable[..., object] = getattr(import_file(self.path), self.name)
        return function

    def __call__(self, rates: Mapping[str, Vector]) -> float:
        """Raises an InputError that says where the function failed."""
        try:
            with contextlib.chdir(self.path.parent), np.errstate(all="ignore"):
                value = self._function(rates, self.step_days.copy())
        except InputError as error:
            raise InputError(f"{self.name}() asks for a rate: {error}") from None
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [
                f", line {frame.lineno}" for frame in frames if frame.filename == str(self.path)
            ]
            raise InputError(
                f"{self.name}(rates, step_days) failed in {self.path.name}{''.join(lines[-1:])}:"
                f" {type(error).__name__}: {error}"
            ) from None
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if not isinstance(value, numbers.Real):
            raise InputError(f"{self.name}() returned {type(value).__name__}, not one number.")
        return float(value)

    def reads(self, name_of: Callable[[str], str], listed: Sequence[str]) -> dict[str, str]:
        """The series of each key that it asks for on a trial, or that its text names."""
        asked = _Asked(name_of, listed, len(self.step_days))
        self(asked)
        own = (n for n in ast.walk(parse(self.path)) if getattr(n, "name", None) == self.name)
        for node in (each for function in own for each in ast.walk(function)):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                with contextlib.suppress(InputError):
                    asked.reads.setdefault(node.value, name_of(node.value))
        if not asked.reads:
            raise InputError(f"{self.name}() reads none of the rates, so nothing can change it.")
        return asked.reads

    def at(self, reads: Mapping[str, str], rates: Mapping[str, Vector]) -> float:
        return self({key: rates[name].copy() for key, name in reads.items()})

    def slopes(self, reads: Mapping[str, str], rates: Mapping[str, Vector]) -> dict[str, Vector]:
        """By central differences, which take no simulation. One that is not finite counts as 0."""
        found = {}
        for name in dict.fromkeys(reads.values()):
            size = _DIFFERENCE * (np.abs(rates[name]).max() or 1.0)
            ends = np.full((2, len(self.step_days)), np.nan)
            for step, change in enumerate(size * np.eye(len(self.step_days))):
                for side, sign in enumerate((-1, 1)):
                    with contextlib.suppress(InputError):
                        ends[side, step] = self.at(
                            reads, {**rates, name: rates[name] + sign * change}
                        )
            found[name] = np.nan_to_num((ends[1] - ends[0]) / (2 * size), posinf=0.0, neginf=0.0)
        return found

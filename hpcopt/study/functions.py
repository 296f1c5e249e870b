"""Objectives that are the user's Python functions of the rates."""

import contextlib
import inspect
import io
import numbers
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.errors import InputError
from hpcopt.formats.text import missing_file
from hpcopt.simulators.python.model import check_defines, source_files
from hpcopt.simulators.python.simulator import import_file
from hpcopt.study.definition import Parameter

# A slope is a difference over this share of its series' size.
_DIFFERENCE = 1e-5


class RateError(InputError):
    """A function asked for a rate that it cannot have."""


class LazyRates(Mapping[str, Any]):
    """What a function is given: `find` answers for any key, and a loop goes through `listed`."""

    def __init__(self, find: Callable[[str], Any], listed: Sequence[str]) -> None:
        self._find, self._listed = find, listed

    def __getitem__(self, key: str) -> Any:
        return self._find(key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)


class UserFunction:
    """Its file is read at once, and run only when the function is first called."""

    def __init__(
        self,
        source: str,
        folder: Path,
        step_days: Sequence[float],
        parameters: Sequence[Parameter] = (),
    ) -> None:
        self.parameters = {f"parameter({each.name})": each for each in parameters}
        file, _, self.name = (part.strip() for part in source.rpartition(":"))
        if not file or not self.name.isidentifier():
            raise InputError(f'"{source}" is not of the form "economics.py:late_oil".')
        self.path, self.step_days = folder / file, np.array(step_days)
        if not self.path.is_file():
            raise InputError(missing_file(self.path))
        check_defines(self.path, self.name)
        self.files = source_files(self.path)

    @cached_property
    def _function(self) -> Callable[[LazyRates, Vector], object]:
        """With a third argument, it is given the parameters."""
        function: Callable[..., object] = getattr(import_file(self.path), self.name)
        arguments = list(inspect.signature(function).parameters.values()) if self.parameters else []
        if len(arguments) < 3 or arguments[2].default not in (inspect.Parameter.empty, None):
            return function
        names = [each.name for each in self.parameters.values()]
        return lambda rates, days: function(rates, days, LazyRates(rates.__getitem__, names))

    def __call__(self, rates: LazyRates, quiet: bool = True) -> float:
        """Raises an InputError that says where the function failed.

        What it prints never goes to standard output, which may be carrying JSON.
        """
        try:
            with (
                contextlib.chdir(self.path.parent),
                contextlib.redirect_stdout(io.StringIO() if quiet else sys.stderr),
                np.errstate(all="ignore"),
            ):
                value = self._function(rates, self.step_days.copy())
        except RateError as error:
            raise RateError(f"{self.name}() asks for a rate: {error}") from None
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {each.lineno}" for each in frames if each.filename == str(self.path)]
            raise InputError(
                f"{self.name}(rates, step_days) failed in {self.path.name}{''.join(lines[-1:])}:"
                f" {type(error).__name__}: {error}"
            ) from None
        if isinstance(value, np.ndarray):
            if value.size != 1:
                raise InputError(f"{self.name}() returned {value.size} values, not one number.")
            value = value.item()
        if not isinstance(value, numbers.Real) or isinstance(value, bool):
            raise InputError(f"{self.name}() returned {type(value).__name__}, not one number.")
        return float(value)

    def at(
        self, reads: Mapping[str, str], rates: Mapping[str, Vector], quiet: bool = False
    ) -> float:
        """Its value for one simulation. `reads` gives the series of each key that it may use."""

        def find(key: str) -> Vector | float | str:
            if key not in reads:
                raise RateError(
                    f'it did not ask for "{key}" when it was tried, so that is not kept. Read'
                    " every rate before the first `if`."
                )
            if parameter := self.parameters.get(reads[key]):
                return parameter.value(rates[reads[key]][0])
            return rates[reads[key]].copy()

        return self(LazyRates(find, list(reads)), quiet)

    def slopes(self, reads: Mapping[str, str], rates: Mapping[str, Vector]) -> dict[str, Vector]:
        """By central differences, which take no simulation.

        Where it has a value to one side only, the difference is to that side; to neither, 0.
        """

        def value(changed: Mapping[str, Vector]) -> float:
            with contextlib.suppress(InputError):
                return self.at(reads, {**rates, **changed}, quiet=True)
            return np.nan

        found, here = {}, value({})
        for name in (n for n in dict.fromkeys(reads.values()) if n not in self.parameters):
            size = _DIFFERENCE * (np.abs(rates[name]).max() or 1.0)
            changes = size * np.eye(len(self.step_days))
            sides = np.ma.masked_invalid([
                [sign * (value({name: rates[name] + sign * each}) - here) for each in changes]
                for sign in (-1, 1)
            ])  # fmt: skip
            found[name] = sides.mean(axis=0).filled(0.0) / size
        return found

"""Calls the user's function, and checks what it returns."""

import contextlib
import functools
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.simulators.base import Case, Output, SimulationFailure
from hpcopt.simulators.quantities import check_signs, check_sizes, complete

_FIELD_RATES = ("FOPR", "FWPR", "FLPR", "FGPR", "FGIR", "FWIR")


def import_file(path: Path) -> types.ModuleType:
    """Import the file where it lies, from its source: cached bytecode can outlive a quick edit."""
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    module = types.ModuleType(f"{path.stem}_model" if path.stem in sys.modules else path.stem)
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), module.__dict__)
    except BaseException:
        del sys.modules[module.__name__]
        raise
    return module


_module = functools.cache(import_file)


def _series(name: str, values: Any, steps: int) -> Vector:
    try:
        series = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise SimulationFailure(f"{name} is not a list of numbers.") from None
    if series.shape != (steps,):
        raise SimulationFailure(f"{name} has shape {series.shape}, but there are {steps} steps.")
    if not (finite := np.isfinite(series)).all():
        step = int(np.argmin(finite))
        raise SimulationFailure(f"{name} is {series[step]} in step {step + 1}.")
    return series


def _name(key: object) -> str:
    keyword, colon, rest = str(key).strip().partition(":")
    extreme, bracket, keyword = keyword.rpartition("(")
    return f"{extreme.lower()}{bracket}{keyword.upper()}{colon}{rest}"


@dataclass(frozen=True)
class PythonSimulator:
    path: Path
    function: str
    quantities: tuple[str, ...]

    @contextlib.contextmanager
    def _loaded(self) -> Iterator[Callable[[Case], object]]:
        try:
            with contextlib.chdir(self.path.parent):
                yield getattr(_module(self.path), self.function)
        except (Exception, SystemExit) as error:
            raise SimulationFailure(f"{type(error).__name__}: {error}") from error

    def load(self, workdir: Path) -> None:
        with self._loaded() as function:
            if not callable(function):
                raise TypeError(f"{self.function} is not a function")

    def __call__(self, case: Case) -> Output:
        step_days = case.step_days.copy()  # the function may change what it is given
        with self._loaded() as function:
            returned = function(case)
        if not isinstance(returned, Mapping):
            raise SimulationFailure(
                f"{self.function}() returned {type(returned).__name__}, not a dict of rates."
            )
        rates = {_name(k): _series(str(k), v, len(step_days)) for k, v in returned.items()}
        check_sizes(rates)
        check_signs(rates)
        return Output(complete(rates, self.quantities, step_days, optional=_FIELD_RATES))

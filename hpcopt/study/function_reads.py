"""Which rates an objective function reads, found by trying it on made-up ones.

The simulator is asked for those alone, and the optimizer learns those alone.
"""

import ast
import contextlib
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.errors import InputError
from hpcopt.simulators import quantities
from hpcopt.simulators.python.model import parse
from hpcopt.study.functions import LazyRates, RateError, UserFunction
from hpcopt.units import Dimension

# Rates of many sizes, rising and falling, reach more of a function's branches. A sound function
# may have no value on some of them, as where it takes the logarithm of a difference.
_TRIALS = 16


@cache
def _made_up(name: str, trial: int, steps: int) -> Vector:
    random = np.random.default_rng([trial, zlib.crc32(name.encode())])
    shape = 1 + random.uniform(-0.8, 0.8) * np.linspace(-1, 1, steps) + 0.1 * random.random(steps)
    is_share = quantities.dimension(name) is Dimension.FRACTION
    return shape * (random.uniform(0.05, 0.5) if is_share else 10 ** random.uniform(0, 6))


def _subscripts(function: UserFunction) -> Iterator[str]:
    """The keys in its text, such as `rates["FOPR"]`, in whichever branch they stand."""
    for own in parse(function.path).body:
        if isinstance(own, ast.FunctionDef) and own.name == function.name and own.args.args:
            for node in ast.walk(own):
                match node:
                    case ast.Subscript(ast.Name(name), ast.Constant(str(key)), ast.Load()):
                        given = own.args.args[:3:2] if function.parameters else own.args.args[:1]
                        yield from [key] * (name in (each.arg for each in given))


def find_reads(
    function: UserFunction, name_of: Callable[[str], str], listed: Sequence[str]
) -> dict[str, str]:
    """The series of each key that it uses. If it loops over the rates, it meets those `listed`."""
    asked: dict[str, str] = {}

    def note(key: str) -> str:
        try:
            asked[key] = asked.get(key) or name_of(str(key))
        except InputError as error:
            raise RateError(str(error)) from None
        return asked[key]

    def value(trial: int, without: str | None = None) -> float:
        def find(key: str) -> Vector | float | str | None:
            if own := function.parameters.get(note(key)):
                return own.value(own.low + (own.high - own.low) * (trial + 0.5) / _TRIALS)
            made_up = _made_up(note(key), trial, len(function.step_days))
            return None if key == without else made_up.copy()

        return function(LazyRates(find, listed))

    values, faults = {}, []
    for trial in range(_TRIALS):
        try:
            values[trial] = value(trial)
        except RateError:
            raise
        except InputError as error:
            faults.append(error)
    values = {trial: found for trial, found in values.items() if np.isfinite(found)}
    if not values:
        raise faults[0] if faults else InputError(f"{function.name}() gives no finite number.")

    def is_used(key: str) -> bool:
        with contextlib.suppress(InputError):
            return any(value(trial, without=key) != found for trial, found in values.items())
        return True

    if asked.keys() >= set(listed):  # a loop over `items()` fetches even those that it skips
        used = [key for key in list(asked) if key not in listed or is_used(key)]
        asked = {key: asked[key] for key in used}
    try:
        for key in _subscripts(function):
            note(key)
    except RateError as error:
        raise InputError(f"{function.name}() asks for a rate: {error}") from None
    if not asked:
        raise InputError(f"{function.name}() uses none of the rates, so nothing can change it.")
    return asked

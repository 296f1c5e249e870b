"""What the tables of a study share: its steps, its units and the names of its wells."""

import datetime
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.errors import ErrorList, InputError, suggestion
from hpcopt.units import Dimension, Units, amount


def find_well(name: str, known: Collection[str], where: str, what: str = "well") -> str:
    """The known well of this name, in any letter case."""
    if name in known:
        return name
    alike = [well for well in known if well.casefold() == name.strip().casefold()]
    if len(alike) == 1:
        return alike[0]
    raise InputError(f'no {what} "{name}" in {where}.{suggestion(name, known)}')


def match_wells(
    names: Sequence[str], known: Collection[str] | None, where: str, what: str = "well"
) -> list[str]:
    """The wells that names and patterns stand for. With none `known`, names are taken on trust."""
    problems = ErrorList()
    wells: list[str] = []
    for name in names:
        pattern = ("*" in name or "?" in name) and name not in (known or ())
        with problems.at():
            if not name.strip():
                raise InputError(f"a {what}'s name is empty.")
            if known is None and pattern:
                raise InputError(f'"{name}" is a pattern, but {where} lists no {what}s. Name them.')
            if known is None or not pattern:
                wells.append(name.strip() if known is None else find_well(name, known, where, what))
                continue
            glob = name.strip().casefold().replace("[", "[[]")
            if not (found := [well for well in known if fnmatchcase(well.casefold(), glob)]):
                raise InputError(f'no {what} in {where} matches "{name}".')
            wells += found
    problems.raise_any()
    return wells


@dataclass(frozen=True)
class Context:
    folder: Path
    units: Units
    step_days: tuple[float, ...]
    monitored: int = 0  # so many of the last steps are for monitoring
    first_day: datetime.date | None = None
    currency: str = "$"

    @property
    def controlled(self) -> "Context":
        """Without the steps for monitoring."""
        return replace(self, step_days=self.step_days[: self.steps - self.monitored], monitored=0)

    @property
    def steps(self) -> int:
        return len(self.step_days)

    def chosen_steps(self, numbers: Sequence[int] | None) -> list[int]:
        """Positions from 0, for steps that the user numbers from 1. None is all of them."""
        if numbers is None:
            return list(range(self.steps))
        if max(numbers) > self.steps:
            raise InputError(f"there is no step {max(numbers)}; they run from 1 to {self.steps}.")
        if len(set(numbers)) < len(numbers):
            raise InputError("a step is listed twice.")
        return [number - 1 for number in numbers]

    def spread(self, values: Sequence[float], steps: Sequence[int]) -> Vector:
        """A value for each of `steps`, from one value, one for each of them, or one for all."""
        if len(values) == 1:
            return np.full(len(steps), values[0])
        if len(values) == len(steps):
            return np.array(values)
        if len(values) in (self.steps, self.steps - self.monitored):  # the last one then holds on
            return np.array(values)[np.minimum(steps, len(values) - 1)]
        raise InputError(f"{len(values)} values, but there are {len(steps)} steps.")

    def series(
        self,
        values: Sequence[float | str],
        dimension: Dimension,
        steps: Sequence[int],
        read: Callable[[float | str, Dimension, Units], float] = amount,
    ) -> Vector:
        return self.spread([read(value, dimension, self.units) for value in values], steps)

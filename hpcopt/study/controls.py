"""`[[controls]]`: each well's type, bounds and initial value in each step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcopt.errors import ErrorList, InputError
from hpcopt.simulators.base import CONTROL_DIMENSION, ControlType, Model
from hpcopt.study.context import Context, match_wells
from hpcopt.study.control_tables import read_bounds
from hpcopt.study.definition import Well
from hpcopt.study.settings import MAX_CONTROLS, Controls
from hpcopt.units import Dimension


@dataclass(frozen=True)
class _Control:
    """One well in one step. NaN stands for what is not given."""

    place: str
    type: ControlType
    low: float
    high: float
    initial: float
    bhp_limit: float

    def fault(self) -> str | None:
        if np.isnan([self.low, self.high]).any():
            return "bounds: none are given"
        if self.low > self.high:
            return f"bounds: the low bound {self.low:g} is above the high bound {self.high:g}"
        if self.low < 0 or (self.low == 0 and self.type == "bhp"):
            needed = "a pressure must be above 0" if self.type == "bhp" else "a rate is 0 or more"
            return f"bounds: the low bound is {self.low:g}, but {needed}"
        slack = 1e-12 * self.high  # the same amount in two units may differ in its last digit
        if self.initial < self.low - slack or self.initial > self.high + slack:
            return f"initial: {self.initial:g} is outside the bounds {self.low:g} to {self.high:g}"
        if self.bhp_limit <= 0:
            return f"bhp_limit: {self.bhp_limit:g} is not a pressure above 0"
        return None

    def start(self) -> float:
        if np.isnan(self.initial):
            return (self.low + self.high) / 2
        return min(max(self.initial, self.low), self.high)


def _steps(entry: Controls, context: Context) -> list[int]:
    steps = context.chosen_steps(entry.steps)
    if cycle := entry.cycle:
        steps = [i for i in steps if (i - cycle.offset) % (cycle.on + cycle.off) < cycle.on]
    return steps


def _entry(
    place: str, entry: Controls, wells: list[str], context: Context
) -> dict[tuple[str, int], _Control]:
    """The controls that one entry gives, by well and step."""
    problems = ErrorList()
    steps: list[int] = []
    with problems.at(f"{place}.steps"):
        steps = _steps(entry, context)
    problems.raise_any()
    dimension = CONTROL_DIMENSION[entry.type]
    low, high = entry.bounds or (None, None)
    values = np.full((4, len(steps)), np.nan)
    for row, (name, given, kind) in enumerate([
        ("bounds", low, dimension),
        ("bounds", high, dimension),
        ("initial", entry.initial, dimension),
        ("bhp_limit", entry.bhp_limit, Dimension.PRESSURE),
    ]):  # fmt: skip
        with problems.at(f"{place}.{name}"):
            if given is not None:
                values[row] = context.series(given, kind, steps)
    if entry.type == "bhp" and entry.bhp_limit is not None:
        problems.add(f"{place}.bhp_limit", "applies to wells on a rate; these are on pressure.")
    each_step = [_Control(place, entry.type, *column) for column in values.T.tolist()]
    controls = {(w, step): c for w in wells for step, c in zip(steps, each_step, strict=True)}
    if entry.table is not None:
        with problems.at(f"{place}.table"):
            table = read_bounds(context.folder / entry.table, wells, steps, dimension, context)
            for key, changes in table.items():
                controls[key] = replace(controls[key], **changes)  # type: ignore[arg-type]
    problems.raise_any()
    faults: dict[str, list[tuple[str, int]]] = {}
    for key, control in controls.items():
        if fault := control.fault():
            faults.setdefault(fault, []).append(key)
    for fault, keys in list(faults.items())[:10]:
        where = f' for "{keys[0][0]}" in step {keys[0][1] + 1}' if len(keys) < len(controls) else ""
        problems.add("", f"{place}.{fault}{where}.")
    problems.raise_any()
    return controls


def _well(name: str, controls: list[_Control]) -> Well:
    return Well(
        name=name,
        types=tuple(c.type for c in controls),
        low=tuple(c.low for c in controls),
        high=tuple(c.high for c in controls),
        initial=tuple(c.start() for c in controls),
        bhp_limits=tuple(None if np.isnan(c.bhp_limit) else c.bhp_limit for c in controls),
    )


def resolve_controls(
    entries: Sequence[tuple[str, Controls]], model: Model | None, context: Context
) -> tuple[Well, ...]:
    """Every optimized well. Without a `model` (it has faults of its own), names go unchecked."""
    problems = ErrorList()
    controls: dict[tuple[str, int], _Control] = {}
    spelling: dict[str, str] = {}
    for place, entry in entries:
        wells = entry.wells
        with problems.at(f"{place}.wells"):
            if model is not None:
                wells = match_wells(entry.wells, model.wells, model.name)
        wells = [spelling.setdefault(well.casefold(), well) for well in wells]
        if (count := len(spelling) * context.steps) > MAX_CONTROLS:
            raise InputError(f"{place}: makes {count:,} controls; the limit is {MAX_CONTROLS:,}.")
        twice = {well: place for i, well in enumerate(wells) if well in wells[:i]}
        with problems.at():
            for key, control in _entry(place, entry, wells, context).items():
                if controls.setdefault(key, control) is not control:
                    twice.setdefault(key[0], f"{controls[key].place}, in step {key[1] + 1}")
        for well, other in twice.items():
            problems.add(f"{place}.wells", f'"{well}" is controlled twice: here and in {other}.')
    problems.raise_any()
    steps = range(context.steps)
    for well in spelling.values():
        if gaps := [str(step + 1) for step in steps if (well, step) not in controls]:
            problems.add(
                "controls",
                f'"{well}" has no control in step {", ".join(gaps[:10])}. An optimized well needs '
                "one in every step; equal bounds fix it.",
            )
    problems.raise_any()
    return tuple(_well(w, [controls[w, step] for step in steps]) for w in spelling.values())

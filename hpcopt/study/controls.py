"""`[[controls]]`: the type, bounds and initial value of each row of controls in each step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcopt.errors import ErrorList, InputError
from hpcopt.formats.text import located
from hpcopt.simulators.base import Model
from hpcopt.simulators.controls import CONTROLS, ControlType, type_of
from hpcopt.study.context import Context
from hpcopt.study.control_rows import Row, rows_of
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
    block: int = -1  # the steps of one entry that have the same number here share a value
    opens: bool = False
    is_left: bool = False  # to the deck

    def fault(self) -> str | None:
        if np.isnan([self.low, self.high]).any():
            return "bounds: none are given"
        if self.low > self.high:
            return f"bounds: the low bound {self.low:g} is above the high bound {self.high:g}"
        if self.type == "gas_share" and not 0 <= self.low <= self.high <= 1:
            return f"bounds: are {self.low:g} to {self.high:g}, but a share lies between 0 and 1"
        is_pressure = CONTROLS[self.type].is_pressure
        if self.low < 0 or (self.low == 0 and is_pressure):
            needed = "a pressure must be above 0" if is_pressure else "a rate is 0 or more"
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


def _periods(entry: Controls, context: Context) -> dict[int, int]:
    """For an entry with dates of its own: the period, from 0, of each of its steps."""
    assert entry.dates and context.first_day
    if beside := [k for k in ("steps", "cycle", "hold", "table") if getattr(entry, k) is not None]:
        raise InputError(f"take the place of {beside[0]}. Remove one of them.")
    middles = np.cumsum(context.step_days) - np.array(context.step_days) / 2
    periods = (
        np.searchsorted([(date - context.first_day).days for date in entry.dates], middles) - 1
    )
    return {step: int(p) for step, p in enumerate(periods) if 0 <= p < len(entry.dates) - 1}


def _by_period(given: list[float | str], periods: dict[int, int]) -> list[float | str]:
    if len(given) not in (1, count := max(periods.values()) + 1):
        raise InputError(f"{len(given)} values, but its dates make {count} periods.")
    return given if len(given) == 1 else [given[period] for period in periods.values()]


def _steps(entry: Controls, context: Context) -> list[int]:
    steps = context.chosen_steps(entry.steps)
    if cycle := entry.cycle:
        steps = [i for i in steps if (i - cycle.offset) % (cycle.on + cycle.off) < cycle.on]
    return steps


def _blocks(hold: list[int] | None, steps: int) -> list[int]:
    """A number for each of an entry's steps, the same for those that share a value."""
    if hold is None:
        return [-1] * steps
    if len(hold) == 1:
        return [position // hold[0] for position in range(steps)]
    if sum(hold) != steps:
        raise InputError(f"the lengths add up to {sum(hold)}, but the entry has {steps} steps.")
    return [block for block, length in enumerate(hold) for _ in range(length)]


def _entry(
    place: str, entry: Controls, wells: list[str], context: Context
) -> dict[tuple[str, int], _Control]:
    """The controls that one entry gives, by well and step."""
    problems = ErrorList()
    steps: list[int] = []
    with located(f"{place}.dates"):
        periods = _periods(entry, context) if entry.dates else {}
    with problems.at(f"{place}.steps"):
        steps = list(periods) or _steps(entry, context)
    problems.raise_any()
    with located(f"{place}.hold"):
        blocks = list(periods.values()) or _blocks(entry.hold, len(steps))
    dimension = CONTROLS[entry.type].dimension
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
                values[row] = context.series(
                    _by_period(given, periods) if periods else given, kind, steps
                )
    if entry.bhp_limit is not None and (entry.groups or CONTROLS[entry.type].mode in ("BHP", "")):
        these = "are on pressure" if CONTROLS[entry.type].is_pressure else "are not"
        problems.add(f"{place}.bhp_limit", f"applies to wells on a rate; these {these}.")
    if entry.open and (entry.groups or entry.type == "gas_share"):
        problems.add(f"{place}.open", "applies to the entries of wells' rates and pressures.")
    each_step = [
        _Control(place, entry.type, low, high, initial, limit, block, entry.open)
        for (low, high, initial, limit), block in zip(values.T.tolist(), blocks, strict=True)
    ]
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


def _held(name: str, controls: list[_Control], days: Sequence[float]) -> tuple[int, ...]:
    """Give the steps of each block their common bounds and start. A fixed step is in no block."""
    blocks: dict[tuple[str, int], list[int]] = {}
    for step, control in enumerate(controls):
        if control.block >= 0 and control.low < control.high:
            blocks.setdefault((control.place, control.block), []).append(step)
    first = list(range(len(controls)))
    for (place, _), steps in blocks.items():
        low, high = max(controls[t].low for t in steps), min(controls[t].high for t in steps)
        if low > high:
            raise InputError(
                f'{place}.hold: no one value of "{name}" is within its bounds in each of steps'
                f" {steps[0] + 1} to {steps[-1] + 1}. Give them bounds that overlap."
            )
        starts = [controls[t].start() for t in steps]
        mean = starts[0] + np.average(
            np.subtract(starts, starts[0]), weights=[days[t] for t in steps]
        )
        for step in steps:
            controls[step] = replace(controls[step], low=low, high=high, initial=float(mean))
            first[step] = steps[0]
    return tuple(first) if first != list(range(len(controls))) else ()


def _shut(last: _Control) -> _Control:
    """What follows a row's last control while the field is only monitored."""
    kind = CONTROLS[last.type]
    rate = last.type if not kind.is_pressure else type_of("injector", "RATE", kind.phase)
    return replace(
        last,
        type=rate or "liquid_rate",
        low=0.0,
        high=0.0,
        initial=0.0,
        block=-1,
        opens=False,
        is_left=False,
    )


def _well(row: Row, controls: list[_Control], context: Context) -> Well:
    controls += [_shut(controls[-1])] * context.monitored
    held = _held(row.name, controls, context.step_days)
    return Well(
        **row._asdict(),
        types=tuple(c.type for c in controls),
        low=tuple(c.low for c in controls),
        high=tuple(c.high for c in controls),
        initial=tuple(c.start() for c in controls),
        bhp_limits=tuple(None if np.isnan(c.bhp_limit) else c.bhp_limit for c in controls),
        held=held,
        opens=tuple(step for step, c in enumerate(controls) if c.opens),
        left=tuple(step for step, c in enumerate(controls) if c.is_left),
    )


def resolve_controls(
    entries: Sequence[tuple[str, Controls]], model: Model | None, context: Context
) -> tuple[Well, ...]:
    """Every row of controls. Without a `model` (it has faults of its own), names go unchecked."""
    problems, controlled = ErrorList(), context.controlled
    controls: dict[tuple[Row, int], _Control] = {}
    rows: dict[Row, None] = {}
    for (place, entry), own in zip(entries, rows_of(entries, model, problems), strict=True):
        rows |= dict.fromkeys(own)
        if (count := len(rows) * context.steps) > MAX_CONTROLS:
            raise InputError(f"{place}: makes {count:,} controls; the limit is {MAX_CONTROLS:,}.")
        named = {row.group or row.well or row.name: row for row in own}
        twice = {row: place for i, row in enumerate(own) if row in own[:i]}
        with problems.at():
            for (name, step), control in _entry(place, entry, list(named), controlled).items():
                if (other := controls.setdefault((named[name], step), control)) is not control:
                    twice.setdefault(named[name], f"{other.place}, in step {step + 1}")
        for row, where in twice.items():
            key = "groups" if row.group else "wells"
            problems.add(
                f"{place}.{key}", f'"{row.name}" is controlled twice: here and in {where}.'
            )
    problems.raise_any()
    steps = range(controlled.steps)
    dated = {place for place, entry in entries if entry.dates}
    for row in rows:
        given = [controls[row, step] for step in steps if (row, step) in controls]
        is_a_well = model is not None and model.has_schedule and not (row.group or row.share)
        if (
            is_a_well
            and given
            and given[0].type != "gas_share"
            and {c.place for c in given} & dated
        ):
            last = given[0]  # outside its dates, the well does what the deck says
            for step in steps:
                value = last.start()
                left = replace(last, low=value, high=value, block=-1, opens=False, is_left=True)
                last = controls.setdefault((row, step), left)
        if gaps := [str(step + 1) for step in steps if (row, step) not in controls]:
            problems.add(
                "controls",
                f'"{row.name}" has no control in step {", ".join(gaps[:10])}. An optimized well '
                "needs one in every step; equal bounds fix it.",
            )
    problems.raise_any()
    return tuple(_well(row, [controls[row, step] for step in steps], context) for row in rows)

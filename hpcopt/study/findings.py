"""Broken limits and missed targets, in words."""

from collections.abc import Mapping, Sequence

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.simulators import quantities
from hpcopt.simulators.base import ACHIEVED
from hpcopt.study.definition import Definition

Rates = Mapping[str, Vector]

OFF_TARGET = 0.01  # a well that misses its control by more than this share is reported


def step_ranges(steps: Sequence[int]) -> str:
    """ "steps 1-3, 7" for the positions 0, 1, 2 and 6."""
    runs = np.split(np.array(steps) + 1, np.flatnonzero(np.diff(steps) != 1) + 1)
    spans = (f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    return f"step{'s' * (len(steps) > 1)} {', '.join(spans)}"


def broken_limits(
    definition: Definition, constraints: Vector, tolerance: float
) -> list[tuple[float, str]]:
    found, first = [], 0
    for limit in definition.limits:
        excess = -constraints[first : first + len(limit.steps)]
        first += len(limit.steps)
        if excess[worst := int(np.argmax(excess))] <= tolerance:
            continue
        bound = limit.values[worst]
        value = bound + excess[worst] * limit.scales[worst] * (1 if limit.side == "max" else -1)
        steps = sorted(np.array(limit.steps)[excess > tolerance])
        unit = quantities.dimension(limit.quantity).label(definition.units)
        message = (
            f"{limit.quantity} is {'above its max' if limit.side == 'max' else 'below its min'} in "
            f"{step_ranges(steps)}: {value:,.6g} against {bound:,.6g} {unit} at worst"
        )
        found.append((float(excess[worst]), message.replace("  ", " ")))
    return found


def broken_rows(definition: Definition, controls: Matrix) -> list[tuple[float, str]]:
    found = []
    for row in definition.linear:
        value = sum(factor * controls[w, t] for w, t, factor in row.terms)
        size = max(abs(factor) * definition.high[w, t] for w, t, factor in row.terms) or 1.0
        for bound, sign in ((row.low, -1), (row.high, 1)):
            if bound is not None and sign * (value - bound) > 1e-6 * max(abs(bound), size):
                excess = float(sign * (value - bound) / (abs(bound) or size))
                found.append((excess, f"{row.label} is {value:,.6g} against {bound:,.6g}"))
    return found


def off_target(definition: Definition, controls: Matrix, rates: Sequence[Rates]) -> list[str]:
    """Each well that did not achieve its control, in any realization."""
    found = []
    for w, well in enumerate(definition.wells):
        misses: dict[int, tuple[float, float, float, str]] = {}
        for t, kind in enumerate(well.types):
            name, target = f"{ACHIEVED[kind]}:{well.name}", controls[w, t]
            for achieved in (each[name][t] for each in rates if name in each):
                miss = abs(achieved - target) / max(target, 1e-3 * well.high[t], 1e-9)
                if miss > max(OFF_TARGET, misses.get(t, (0.0,))[0]):
                    misses[t] = (miss, achieved, target, definition.control_unit(w, t))
        if misses:
            _, achieved, target, unit = max(misses.values())
            found.append(
                f"{well.name} missed its target in {step_ranges(sorted(misses))}: "
                f"{achieved:,.6g} against {target:,.6g} {unit} at worst"
            )
    return found

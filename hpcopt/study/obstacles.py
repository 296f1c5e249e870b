"""Limits that cannot be met, and the bounds in their way, in words."""

import numpy as np

from hpcopt.formats.display import some
from hpcopt.optimize.problem import Obstacle
from hpcopt.study.definition import Definition
from hpcopt.study.findings import broken_limits


def describe_obstacle(definition: Definition, obstacle: Obstacle) -> str:
    constraints = np.zeros(sum(len(limit.steps) for limit in definition.limits))
    constraints[obstacle.constraints] = obstacle.values
    broken = [message for _, message in sorted(broken_limits(definition, constraints, 0.0))[::-1]]
    sides = np.zeros(definition.free.shape)
    sides[definition.free] = obstacle.sides * np.sign(definition.span[definition.free])
    cells: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for w, t in np.argwhere(sides):
        side = "upper" if sides[w, t] > 0 else "lower"
        cells.setdefault((side, definition.wells[w].types[t]), []).append((w, t))
    bounds = []
    for (side, kind), places in sorted(cells.items(), key=lambda item: -len(item[1])):
        values = [(definition.high if side == "upper" else definition.low)[at] for at in places]
        span = " to ".join(f"{end:,.6g}" for end in dict.fromkeys((min(values), max(values))))
        wells = list(dict.fromkeys(definition.wells[w].name for w, _ in places))
        steps = definition.calendar.steps(sorted({t for _, t in places}))
        unit = definition.control_unit(*places[0])
        bounds.append(f"the {side} bound on {kind}, {span} {unit}, of {some(wells)} in {steps}")
    return (
        f"The limits seem impossible within the bounds. {'; '.join(broken[:3])}. In the way: "
        f"{'; '.join(bounds)}. Widen those bounds, or relax the limit in those steps."
    )

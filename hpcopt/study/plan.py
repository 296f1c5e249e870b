"""What a study asks of its simulator: the wells' controls, and the quantities to report."""

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.simulators.base import Model, Plan
from hpcopt.simulators.quantities import MOMENTS, split_extreme
from hpcopt.study.definition import Decisions, Definition, Limit
from hpcopt.study.outputs import Outputs

_FIELD_RATES = ("FOPR", "FWPR", "FGPR", "FWIR", "FGIR")


def _tightest(limits: list[Limit], steps: int) -> dict[str, tuple[float, ...]]:
    """By extreme, of the limits on averages."""
    found: dict[str, Vector] = {}
    for limit in (each for each in limits if not each.peak):
        sign, own = 1 if limit.side == "max" else -1, list(limit.steps)
        values = found.setdefault(limit.extreme, np.full(steps, sign * 1e300))
        values[own] = sign * np.minimum(sign * values[own], sign * np.array(limit.values))
    return {name: tuple(values.tolist()) for name, values in found.items()}


def plan_of(definition: Definition, model: Model) -> Plan:
    outputs, decisions = Outputs(definition), definition.decisions or Decisions()
    limits = [x for x in definition.limits if x.output in outputs.simulated]
    needed = dict.fromkeys([*outputs.simulated, *(limit.quantity for limit in limits)])
    needed |= {
        split_extreme(name)[1]: None for name in outputs.simulated if name.startswith("end(")
    }
    # The field's are kept whether or not they are priced, for a later study with other prices.
    moments = (f"{moment}({name})" for name in _FIELD_RATES for moment in MOMENTS)
    extremes = (limit.extreme for limit in limits)
    optional = dict.fromkeys([*extremes, *outputs.moments, *moments, *model.reported])
    return Plan(
        units=definition.units,
        step_days=definition.step_days,
        wells=definition.plans,
        quantities=tuple(needed),
        optional=tuple(name for name in optional if name not in needed),
        start=definition.start or definition.start_day,
        limits=tuple(_tightest(limits, len(definition.step_days)).items()),
        fixed_steps=definition.fixed_steps,
        parameters=tuple(each.name for each in decisions.parameters),
        drilled=decisions.drilled,
        moved=decisions.moved,
    )

"""Limits on the field's production that the simulator keeps itself, by cutting the wells back.

Every simulation is then feasible or nearly so. Each such cap is a fixed row of the controls, so it
goes wherever the schedule goes, and a schedule without those rows is simulated without them.
"""

import numpy as np

from hpcopt.simulators.controls import ControlType
from hpcopt.study.definition import Definition, Limit, Well

CAP_PREFIX = "FIELD:max_"
_TYPES: dict[str, ControlType] = {
    "FOPR": "oil_rate",
    "FWPR": "water_rate",
    "FGPR": "gas_rate",
    "FLPR": "liquid_rate",
}


def _must_always_hold(definition: Definition, limit: Limit) -> bool:
    """A limit on the realizations' mean lets some of them pass it."""
    return limit.side == "max" and (len(definition.realizations.numbers) == 1 or limit.share == 1)


def caps(definition: Definition) -> tuple[Well, ...]:
    """A row for each of the field's production rates that has a positive limit in every step."""
    steps = len(definition.step_days)
    least: dict[str, np.ndarray] = {}
    for limit in definition.limits:
        if limit.quantity in _TYPES and _must_always_hold(definition, limit):
            values = least.setdefault(limit.quantity, np.full(steps, np.inf))
            np.minimum.at(values, list(limit.steps), limit.values)
    return tuple(
        Well(
            name=CAP_PREFIX + _TYPES[quantity],
            types=(_TYPES[quantity],) * steps,
            low=tuple(values),
            high=tuple(values),
            initial=tuple(values),
            bhp_limits=(None,) * steps,
            group="FIELD",
            cap=True,
        )
        for quantity, values in least.items()
        if np.isfinite(values).all() and values.min() > 0
    )

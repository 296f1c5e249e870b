"""Limits on the field's production that the simulator keeps itself, by cutting the wells back.

Every simulation is then feasible or nearly so. Each such cap is a fixed row of the controls, so it
goes wherever the schedule goes, and a schedule without those rows is simulated without them.
"""

from collections.abc import Collection, Iterable

import numpy as np

from hpcopt.formats.csv import fold
from hpcopt.simulators.controls import CONTROLS, ControlType
from hpcopt.study.definition import Definition, Limit, Well

_PREFIX = "FIELD:max_"
_TYPES: dict[str, ControlType] = {
    "FOPR": "oil_rate",
    "FWPR": "water_rate",
    "FGPR": "gas_rate",
    "FLPR": "liquid_rate",
}


def _must_always_hold(definition: Definition, limit: Limit) -> bool:
    """A limit on the realizations' mean lets some of them pass it."""
    return limit.side == "max" and (len(definition.realizations.numbers) == 1 or limit.share == 1)


def worth_capping(definition: Definition) -> list[str]:
    """All the rates, but for a limit on the average water of a water flood's wells on pressures.

    With no gas to cushion it, cutting those back soon raises the reservoir's pressure. That opens
    the wells that were meant to be shut, and so brings more water.
    """
    types = {kind for well in definition.wells for kind in well.types}
    is_stiff = types & {"bhp", "thp"} and not any(CONTROLS[kind].phase == "GAS" for kind in types)
    on_peaks = any(limit.peak for limit in definition.limits if limit.quantity == "FWPR")
    return [name for name in _TYPES if name != "FWPR" or on_peaks or not is_stiff]


def named_in(cells: Iterable[str]) -> list[str]:
    """The rates whose caps are among a schedule's cells."""
    text = " ".join(map(fold, cells))
    return [name for name, kind in _TYPES.items() if fold(_PREFIX + kind) in text]


def caps(definition: Definition, wanted: Collection[str]) -> tuple[Well, ...]:
    """A row for each of those production rates that has a positive limit in every step."""
    steps = len(definition.step_days)
    least: dict[str, np.ndarray] = {}
    for limit in definition.limits:
        if limit.quantity in wanted and _must_always_hold(definition, limit):
            values = least.setdefault(limit.quantity, np.full(steps, np.inf))
            np.minimum.at(values, list(limit.steps), limit.values)
    return tuple(
        Well(
            name=_PREFIX + _TYPES[quantity],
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

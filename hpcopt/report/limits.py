"""How near a point comes to each of the study's limits."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.optimize.ensemble import deciding
from hpcopt.report import spread
from hpcopt.simulators import quantities
from hpcopt.study.assessment import Assessment
from hpcopt.study.definition import Definition, Limit

#: A limit binds where less than this share of its scale is left.
BINDING = 0.005

_LEVELS = {"F": "Field", "G": "Group", "W": "Well"}
_FLUIDS = {"O": "oil", "W": "water", "L": "liquid", "G": "gas", "N": "solvent", "V": "voidage"}
_FLOWS = {"PR": "production rate", "IR": "injection rate", "PT": "produced", "IT": "injected"}
_MEANINGS = {
    **{f + flow: f"{_FLUIDS[f]} {_FLOWS[flow]}" for f in _FLUIDS for flow in _FLOWS},
    "WCT": "water cut",
    "GOR": "gas-oil ratio",
    "GLR": "gas-liquid ratio",
    "WOR": "water-oil ratio",
    "PR": "average pressure",
    "BHP": "bottom-hole pressure",
    "THP": "tubing-head pressure",
}


def quantity_words(name: str) -> str:
    """ "Field water cut (FWCT)", or the summary name alone where there are no words for it."""
    keyword = quantities.split_name(name)[0]
    meaning = _MEANINGS.get(keyword[1:])
    return f"{_LEVELS[keyword[0]]} {meaning} ({name})" if meaning else name


def judged_on(limit: Limit) -> str:
    """Which of an ensemble's values the limit holds for."""
    if limit.share is None:
        return "on the mean"
    return "in every realization" if limit.share == 1 else f"in {limit.share:.0%} of realizations"


def judged(definition: Definition, point: Assessment, limit: Limit, name: str) -> Vector | None:
    """The series `name` in every step, taken over the realizations as the limit takes them."""
    if (found := spread.series(definition, point, name)) is None:
        return None
    values, weights = found
    if limit.share is None:
        return weights @ values
    steps = np.arange(values.shape[1])
    safety = values if limit.side == "min" else -values
    return values[deciding(safety, weights, np.full(len(steps), limit.share)), steps]


@dataclass(frozen=True)
class Reading:
    """A limit at a point, in the steps where it applies."""

    limit: Limit
    values: Vector
    peaks: Vector | None  # the worst inside each step, where the simulator gives it

    @property
    def room(self) -> Vector:
        """What is left, as a share of the limit's scale. Negative where the limit is broken."""
        sign = 1.0 if self.limit.side == "max" else -1.0
        return sign * (np.array(self.limit.values) - self.values) / self.limit.scales


def readings(definition: Definition, point: Assessment) -> list[Reading]:
    found = []
    for limit in definition.limits:
        values, peaks = (judged(definition, point, limit, n) for n in (limit.output, limit.extreme))
        assert values is not None
        steps = list(limit.steps)
        found.append(Reading(limit, values[steps], None if peaks is None else peaks[steps]))
    return found

"""The volumes that a study gives, beside those of the deck's own schedule."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.simulators import quantities
from hpcopt.simulators.base import Plan
from hpcopt.units import VOLUME_OF, Units

#: A study is the deck if every volume agrees to this share.
AGREEMENT = 0.005
_VOLUMES = {
    "FOPT": "oil produced",
    "FWPT": "water produced",
    "FGPT": "gas produced",
    "FNPT": "solvent produced",
    "FWIT": "water injected",
    "FGIT": "gas injected",
    "FNIT": "solvent injected",
}
# A trace of a phase is measured against this share of the largest volume in its unit.
_TRACE, _TRACE_AFTER_RESTART = 1e-4, 1e-2


@dataclass(frozen=True)
class Comparison:
    days: float
    volumes: dict[str, tuple[float, float]]  # the deck's and the study's, by summary name
    units: Units
    trace: float = _TRACE

    @classmethod
    def of(
        cls,
        own: Mapping[str, Vector],
        ours: Mapping[str, Vector],
        step_days: Sequence[float],
        units: Units,
    ) -> "Comparison":
        """From the rates in each step, over as many steps as the deck's `own` have."""
        days = np.array(step_days[: len(own["FOPR"])])
        volumes = {
            name: (float(own[rate] @ days), float(ours[rate][: len(days)] @ days))
            for name in _VOLUMES
            if (rate := quantities.rate_of(name) or "") in own.keys() & ours.keys()
        }
        return cls(float(days.sum()), volumes, units)

    @property
    def differences(self) -> dict[str, float]:
        def size(name: str) -> float:
            kind = quantities.dimension(name)
            alike = [v for other, v in self.volumes.items() if quantities.dimension(other) is kind]
            return max(abs(self.volumes[name][0]), self.trace * float(np.abs(alike).max()), 1.0)

        return {name: (ours - own) / size(name) for name, (own, ours) in self.volumes.items()}

    @property
    def largest(self) -> float:
        return max(map(abs, self.differences.values()))

    @property
    def verdict(self) -> str:
        if self.largest <= AGREEMENT:
            return f"The study is the deck: every volume agrees to {max(self.largest, 1e-4):.2%}."
        return f"At these controls the study only approximates the deck: {self.worst}."

    @property
    def worst(self) -> str:
        name = next(name for name, share in self.differences.items() if abs(share) == self.largest)
        own, ours = self.volumes[name]
        how = f"differs by {self.differences[name]:+.1%}"
        if abs(ours) > 10 * abs(own):
            how = f"is {ours:,.0f} {self._unit(name)}, against {own:z,.0f}"
        return f"{_VOLUMES[name]} {how}"

    def _unit(self, name: str) -> str:
        return quantities.dimension(name).label(self.units)

    def lines(self) -> list[str]:
        rows = [
            f"{_VOLUMES[name].capitalize():<18}{own:>z18,.0f}{ours:>z18,.0f} {self._unit(name):<5}"
            f"{self.differences[name]:>+z9.2%}"
            for name, (own, ours) in self.volumes.items()
            if max(abs(own), abs(ours)) >= 0.5
        ]
        header = f"{f'Over {self.days:,.6g} days':<18}{'The deck':>18}{'The study':>18}"
        return [header, *rows]

    def to_json(self) -> dict[str, Any]:
        volumes = {
            name: {"deck": own, "study": ours, "difference": self.differences[name]}
            for name, (own, ours) in self.volumes.items()
        }
        return {"agrees": self.largest <= AGREEMENT, "days": self.days, "volumes": volumes}


def lost_by_restart(
    unbroken: Mapping[str, Vector], restarted: Mapping[str, Vector], plan: Plan
) -> str | None:
    """How a restart changes the forecast, if it does: in a volume, or a state that is used."""
    own, ours = (
        {n: v[plan.fixed_steps :] for n, v in each.items()} for each in (unbroken, restarted)
    )
    volumes = Comparison.of(own, ours, plan.step_days[plan.fixed_steps :], plan.units)
    if (volumes := replace(volumes, trace=_TRACE_AFTER_RESTART)).largest > AGREEMENT:
        return f"after a restart the {volumes.worst}"
    for name in plan.quantities:
        is_ratio = quantities.split_name(name)[0][1:] in quantities.RATIOS
        flows = quantities.dimension(name) in VOLUME_OF or is_ratio
        if not (flows or quantities.split_extreme(name)[0] in ("min", "max")):
            share = np.abs(ours[name] - own[name]).max() / (np.abs(own[name]).max() or 1.0)
            if share > 2 * AGREEMENT:
                return f"after a restart {name} differs by {share:.1%}"
    return None

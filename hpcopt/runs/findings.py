"""What a run finds out about its model beside its first round, and keeps in every checkpoint."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from hpcopt.formats import display
from hpcopt.simulators.deck.model import DeckModel
from hpcopt.study.study import Study

# A history is simulated once if it has so many report steps, and this share of a simulation's work.
_LEAST_STEPS, _LEAST_SHARE = 4, 0.25
# A restart file has about so many bytes for each cell.
_CELL_BYTES = 100


@dataclass(frozen=True)
class Findings:
    """A run of an earlier release has none, and goes on as it began."""

    checks_deck: bool = False
    differences: list[str] | None = None  # from the untouched deck, once they have been compared
    why_not_compared: str | None = None
    is_compared_in_part: bool = False  # a warning says why
    tries_restart: bool = False
    restarts: bool | None = None  # once the start has been simulated both ways
    why_unbroken: str | None = None
    program: str | None = None  # that gave every simulation
    warnings: list[str] = field(default_factory=list)
    charged: int = 0  # the simulations that finding out takes of the first stage's budget

    @classmethod
    def of(cls, checkpoint: dict[str, Any]) -> "Findings":
        return cls(**checkpoint.get("findings", {}))

    def begin(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """A first checkpoint with these findings, and with what they will cost charged."""
        for stages in (checkpoint["search"]["stages"], checkpoint["stages"]):
            stages[0]["simulations"] += self.charged
        return checkpoint | {"findings": asdict(self)}

    @property
    def lines(self) -> list[str]:
        """What is no caution, in words."""
        found = [f"Simulated with {self.program}."] if self.program else []
        if self.differences == [] and not self.is_compared_in_part:
            found.append(
                "The deck's own controls, as hpcopt writes them, give what the deck gives."
            )
        if self.restarts:
            found.append("Each realization's history was simulated once, and restarted from.")
        elif self.why_unbroken:
            found.append(f"Every simulation includes the history, since {self.why_unbroken}.")
        return found


def _why_unbroken(study: Study) -> str | None:
    """Empty where there is no history to speak of."""
    if not isinstance(model := study.model, DeckModel):
        return ""
    steps, share = model.history_share(study.plan)
    if steps < _LEAST_STEPS or share < _LEAST_SHARE:
        return ""
    if getattr(study.simulator_settings, "history", None) != "once":
        return 'the study has history = "each_time"'
    return model.why_no_restart(study.plan)


def planned(study: Study, budget: int, known: Findings | None, has_start: bool) -> Findings:
    """For a new run, which may have taken over what another has `known` of the same model.

    The start is one of the two simulations that try a restart, unless the run `has_start` already.
    """
    known, why = known or Findings(), _why_unbroken(study)
    room = budget - len(study.definition.realizations.numbers) * (not has_start)
    checks = isinstance(study.model, DeckModel) and known.differences is None and room >= 2
    restarts = known.restarts if why is None else False
    tries = restarts is None and room >= 2 * checks + 1 + has_start
    return replace(
        known,
        checks_deck=checks,
        why_not_compared=None,
        tries_restart=tries,
        restarts=restarts,
        why_unbroken=known.why_unbroken if why is None else why,
        charged=2 * checks + (1 + has_start) * tries,
    )


def history_line(study: Study) -> str | None:
    """For `check`."""
    if not isinstance(model := study.model, DeckModel):
        return None
    (steps, share), why = model.history_share(study.plan), _why_unbroken(study)
    if not steps:
        return None
    size = f"{display.count(steps, 'report step')}, about {share:.0%} of a simulation"
    if why is not None:
        return f"{size}; simulated each time, as {why or 'there is little to gain'}"
    megabytes = (
        _CELL_BYTES * math.prod(model.deck.cells) * len(study.definition.realizations.numbers) / 1e6
    )
    return f"{size}; simulated once, and kept in up to about {math.ceil(megabytes):,} MB of disk"

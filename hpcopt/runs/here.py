"""Simulations on this machine, outside any run."""

import contextlib
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.errors import InputError, RunError
from hpcopt.execution.batch.resources import planned_slots
from hpcopt.execution.jobs import LOG_NAME, Job
from hpcopt.execution.supervisor.runners import run_alone
from hpcopt.simulators import quantities
from hpcopt.simulators.base import Output, run_case
from hpcopt.simulators.deck.model import DeckModel
from hpcopt.study.cash_flow import Rates
from hpcopt.study.load import Study

#: A study is the deck if every volume agrees to this share.
AGREEMENT = 0.005
_VOLUMES = {
    "FOPT": "oil produced",
    "FWPT": "water produced",
    "FGPT": "gas produced",
    "FWIT": "water injected",
    "FGIT": "gas injected",
}
# A trace of a phase is measured against this share of the largest volume of its kind.
_TRACE = 1e-3


def simulate_here(
    study: Study,
    cases: Sequence[tuple[Matrix, int]],
    *,
    want_map: bool = False,
    time_step: float | None = None,
) -> list[Output | str]:
    """For each (controls, realization), its output, or why it failed and where its log is."""
    kept = Path(tempfile.mkdtemp(prefix="hpcopt-failed-"))
    jobs = [
        Job(
            f"evaluate-{i}",
            run_case,
            (
                study.simulator,
                replace(
                    study.case(controls, realization, want_map=want_map),
                    longest_time_step=time_step,
                ),
            ),
            study.simulator_settings.timeout,
            kept / str(i),
        )
        for i, (controls, realization) in enumerate(cases)
    ]
    at_once = planned_slots(study.cluster) if study.cluster.kind == "local" else 1
    try:
        ended = {done.name: done for done in run_alone(jobs, at_once, study.cluster.cores)}
    except BaseException:
        shutil.rmtree(kept, ignore_errors=True)
        raise
    with contextlib.suppress(OSError):  # it stays only if a failure left something in it
        kept.rmdir()
    return [
        done.value
        if done.outcome == "returned"
        else f"{done.message}\nIts log is {kept / str(i) / LOG_NAME}"
        for i, done in enumerate(ended[job.name] for job in jobs)
    ]


@dataclass(frozen=True)
class Comparison:
    """The volumes that a study gives, beside those of the deck's own schedule."""

    days: float
    volumes: dict[str, tuple[float, float]]  # the deck's and the study's, by summary name
    units: dict[str, str]

    @property
    def differences(self) -> dict[str, float]:
        def size(name: str) -> float:
            alike = [
                self.volumes[n]
                for n in self.volumes
                if n[1] == name[1] or "G" not in n[1] + name[1]
            ]
            return max(abs(self.volumes[name][0]), _TRACE * float(np.abs(alike).max()), 1e-3)

        return {name: (ours - own) / size(name) for name, (own, ours) in self.volumes.items()}

    @property
    def agrees(self) -> bool:
        return max(map(abs, self.differences.values())) <= AGREEMENT

    @property
    def verdict(self) -> str:
        name, worst = max(self.differences.items(), key=lambda item: abs(item[1]))
        if self.agrees:
            return f"The study is the deck: every volume agrees to {max(abs(worst), 1e-4):.2%}."
        return f"The study only approximates the deck: {_VOLUMES[name]} differs by {worst:+.1%}."

    def lines(self) -> list[str]:
        rows = [
            f"{_VOLUMES[name].capitalize():<16}{own:>z18,.0f}{ours:>z18,.0f} {self.units[name]:<5}"
            f"{self.differences[name]:>+z9.2%}"
            for name, (own, ours) in self.volumes.items()
            if own or ours
        ]
        return [
            f"{f'Over {self.days:,.6g} days':<16}{'The deck':>18}{'The study':>18}",
            *rows,
            self.verdict,
        ]

    def to_json(self) -> dict[str, Any]:
        volumes = {
            name: {"deck": own, "study": ours, "difference": self.differences[name]}
            for name, (own, ours) in self.volumes.items()
        }
        return {"agrees": self.agrees, "days": self.days, "volumes": volumes}


def untouched(study: Study) -> Study:
    """The study with the deck's own schedule, and with no more than summary vectors added."""
    if not isinstance(study.model, DeckModel):
        raise InputError("--compare: the study has no `deck` to be compared with.")
    if (simulator := study.model.bind_untouched(study.plan)) is None:
        raise InputError(
            "--compare: the deck's own schedule ends before the first control step does."
        )
    return replace(study, simulator=simulator)


def compare(study: Study, own: Study, realization: int, rates: Rates) -> Comparison:
    """Simulate the deck's `own` schedule, and set the `rates` of the study's beside it."""
    (output,) = simulate_here(own, [(study.definition.initial, realization)])
    if isinstance(output, str):
        raise RunError(f"The deck's own schedule failed: {output}")
    days = np.array(study.definition.step_days[: len(output.rates["FOPR"])])
    volumes = {
        name: (float(output.rates[rate] @ days), float(rates[rate][: len(days)] @ days))
        for name in _VOLUMES
        if (rate := quantities.rate_of(name) or "") in rates
    }
    units = {name: quantities.dimension(name).label(study.definition.units) for name in volumes}
    return Comparison(float(days.sum()), volumes, units)

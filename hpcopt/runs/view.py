"""A run as it stands, for all that only looks. Nothing in the folder is executed or changed."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.execution.jobs import LOG_NAME
from hpcopt.execution.lease.liveness import probe
from hpcopt.formats import display
from hpcopt.formats.text import tail
from hpcopt.loop.rows import Outcome, count_outcomes, latest_rows
from hpcopt.loop.stages import stages_from_plain
from hpcopt.optimize.problem import PointResult, Problem, Role, StageResult, is_inner
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.runs.findings import Findings
from hpcopt.runs.folder import RunFolder
from hpcopt.store.snapshot import Snapshot
from hpcopt.study.assessment import Assessment, assess
from hpcopt.study.cash_flow import Rates
from hpcopt.study.definition import Definition, label
from hpcopt.study.problem import build_problem


def stage_label(stage: StageResult, definition: Definition) -> str:
    """ "NPV", "NPCTC, gamma 0.99", or for a point inside a front "NPV, point 2 of 6"."""
    name = label(definition.objectives[stage.objective])
    if is_inner(stage.point, definition.points):
        return f"{name}, point {stage.point} of {definition.points}"
    return name + (f", gamma {stage.gamma:g}" if stage.gamma else "")


@dataclass(frozen=True)
class Failure:
    number: int
    role: Role
    realization: int
    message: str
    log: Path
    log_tail: str


class RunView:
    """`store.read(column)` gives a column for every simulation, in the order of their commits."""

    def __init__(self, path: Path, *, verify: bool = True) -> None:
        """Without `verify`, damage shows only in the chunks that are read."""
        self.folder = RunFolder.existing(path)
        self.seen = probe(self.folder.path)  # first, so that a run that ends now is not "dead"
        self.store = Snapshot(self.folder.store)
        if self.store.record["kind"] != "study":
            raise InputError(f"{self.folder.store} is a store of hpcopt.minimize, not a study's.")
        if verify:
            self.store.verify()
        self.name: str = self.store.record["name"]
        self.definition = Definition(**self.store.record["definition"])
        self.settings = OptimizerSettings(**self.store.state["settings"])
        #: The days of the finer time steps of its checks, also if verification is off by now.
        self.verify_step_days = self.settings.verify_step_days or self.store.state.get(
            "verified_in"
        )
        self.findings = Findings.of(self.store.state)
        self.stages = stages_from_plain(self.store.state["stages"])
        #: Of another run's simulations, which it started from. Those are not among its `finished`.
        self.imported = (
            int((self.store.read("role") == Role.IMPORTED).sum()) if len(self.store) else 0
        )
        finished, self.failed = count_outcomes(self.store)
        self.finished = finished - self.imported

    @property
    def damage(self) -> list[str]:
        """A sentence if the newest commit failed its checksums, so that an older one is shown."""
        if self.store.fault is None:
            return []
        return [
            f"The store is damaged, or its last write was torn: {self.store.fault.cause}. This is"
            " the run as of its last intact commit, so its answer may be an older and poorer one."
            " `hpcopt repair RUN` and then `hpcopt resume RUN` restore it."
        ]

    @cached_property
    def standing(self) -> tuple[str, str]:
        """queued, running, interrupted, finished or failed; and more about it, in words."""
        if self.seen.state != "absent":
            return self.seen.state, self.seen.detail
        if self.store.state["finished"]:
            return "finished", ""
        detail = self.seen.detail or "No coordinator is running it."
        return self.folder.last_stop() or ("interrupted", detail)

    @property
    def progress(self) -> dict[str, Any]:
        """What a live coordinator last published (see `report.progress.Progress`), else nothing."""
        return self.seen.progress if self.seen.state == "running" else {}

    @property
    def feasible(self) -> bool:
        return any(stage.best is not None and stage.best.feasible for stage in self.stages)

    @cached_property
    def problem(self) -> Problem:
        return build_problem(self.definition)

    @cached_property
    def _rows(self) -> dict[int, int]:
        return latest_rows(self.store)

    def rates(self, number: int) -> Rates | None:
        if number not in self._rows or "rates" not in self.store.columns:
            return None
        values = self.store.row("rates", self._rows[number])
        names = self.store.labels["quantity"]["quantity"]
        return {n: v for n, v in zip(names, values, strict=True) if np.isfinite(v).all()} or None

    def assess(self, numbers: list[int]) -> Assessment | None:
        """The point of these simulations, one for each realization."""
        rates = [self.rates(number) for number in numbers]
        if not (done := [n for n, each in zip(numbers, rates, strict=True) if each]):
            return None
        row, free = self._rows[done[0]], int(self.definition.free.sum())
        controls = self.store.row("controls", row) if self.definition.wells else self.definition.low
        plan = self.store.row("x", row)[free:] if self.definition.decisions else None
        return assess(self.definition, self.problem, self.settings, controls, rates, plan)

    @cached_property
    def initial(self) -> Assessment | None:
        """The initial controls, once they have been simulated.

        For a run that began from another, that is its start unless the other simulated them.
        """
        if self.stages[0].best is None:
            return None
        inherited = self.store.record.get("from", {}).get("initial")
        return self.assess(inherited or list(range(len(self.definition.realizations.numbers))))

    @property
    def initial_label(self) -> str:
        inherited = self.store.record.get("from")
        if inherited and not inherited["initial"]:
            return "Inherited schedule"
        return "Initial plan" if self.definition.decisions else "Initial controls"

    @cached_property
    def best(self) -> list[Assessment | None]:
        """Each stage's best point so far."""
        return [self._judged(stage.best, stage) if stage.best else None for stage in self.stages]

    def verified(self, stage: StageResult) -> Assessment | None:
        """The stage's best point in finer time steps, if it has been simulated in them."""
        point = stage.verdict and stage.verdict.point
        if not point or (found := self.assess(point.simulations.tolist())) is None:
            return None
        objectives = dict(zip(self.definition.objectives, point.objectives.tolist(), strict=True))
        return replace(found, objectives=objectives, violation=point.violation)

    def _judged(self, point: PointResult, stage: StageResult) -> Assessment | None:
        """The optimizer's own verdict stands: it also knows the floors on earlier objectives."""
        if (found := self.assess(point.simulations.tolist())) is None:
            return None
        names = self.definition.objectives
        short = [
            f"{label(name)} is {display.plain(value)}, below its floor of {display.plain(floor)}"
            for name, value, floor in zip(names, point.objectives, stage.floors, strict=True)
            if value < floor and not point.feasible
        ]
        return replace(
            found,
            objectives=dict(
                zip(self.definition.objectives, point.objectives.tolist(), strict=True)
            ),
            violation=point.violation,
            feasible=point.feasible,
            violated=found.violated + short,
        )

    def failures(self, most: int = 20) -> list[Failure]:
        """The latest, newest first."""
        if not self.failed:
            return []
        rows = np.flatnonzero(self.store.read("outcome") != Outcome.FINISHED)[::-1][:most]
        columns = (self.store.read(n)[rows].tolist() for n in ("number", "role", "realization"))
        found = []
        for number, role, realization in zip(*columns, strict=True):
            log = self.folder.failure(number) / LOG_NAME
            message = tail(log.with_name("error.txt"), 10)
            found.append(Failure(number, Role(role), realization, message, log, tail(log, 15)))
        return found

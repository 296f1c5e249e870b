"""A study's simulations, as jobs for the workers and as rows of the store."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.errors import InputError, RunError
from hpcopt.execution.jobs import LOG_NAME, Job, JobResult
from hpcopt.loop.rows import Request, common_columns
from hpcopt.loop.stages import stages_from_plain
from hpcopt.optimize.problem import Role
from hpcopt.runs.findings import Findings
from hpcopt.runs.folder import RunFolder
from hpcopt.simulators import quantities
from hpcopt.simulators.base import Case, run_case
from hpcopt.store.columns import Column
from hpcopt.store.snapshot import Snapshot
from hpcopt.store.writer import Store
from hpcopt.study.cash_flow import Rates
from hpcopt.study.definition import BUILT_IN
from hpcopt.study.outputs import Outputs, function_series
from hpcopt.study.streams import Streams
from hpcopt.study.study import Study
from hpcopt.units import Units


def _unit(name: str, units: Units) -> str:
    known = quantities.split_name(name)[0] in quantities.KEYWORDS
    return (quantities.dimension(name).label(units) or "1") if known else "unknown"


def stored_rates(store: Snapshot) -> Iterator[Rates]:
    """Each row's quantities, without those that it lacks."""
    names = store.labels["quantity"]["quantity"] if "rates" in store.columns else []
    for row in store.read("rates") if names else np.empty((len(store), 0, 0)):
        yield {names[i]: row[i] for i in np.flatnonzero(np.isfinite(row).all(axis=1))}


def stored_controls(store: Snapshot, steps: int) -> Matrix:
    """(rows, wells, steps) A study that has no wells' controls has no such column."""
    return (
        store.read("controls") if "controls" in store.columns else np.empty((len(store), 0, steps))
    )


def objective_column(name: str) -> str:
    return name if name in BUILT_IN else f"objective_{name}"


class Simulations:
    """The coordinator's `Work` for a study."""

    def __init__(
        self,
        study: Study,
        objectives: Matrix,
        folder: RunFolder,
        store: Store,
        on_failure: Callable[[str], None],
    ) -> None:
        self.study, self.objectives, self.folder, self.store = study, objectives, folder, store
        self.on_failure = on_failure
        self.began = time.time()
        self.slots: Callable[[], int] = lambda: 1
        self.findings = Findings.of(store.state)
        self._outputs = Outputs(study.definition)
        self._valued: tuple[JobResult, Rates, str | None] | None = None
        self._streams = Streams(study.definition)
        self._fine_days = store.state["settings"].get("verify_step_days")
        self.stage_names = [
            study.definition.objectives[stage.objective]
            + (f" gamma {stage.gamma:g}" if stage.gamma else "")
            + (f" point {stage.point}" if stage.point else "")
            for stage in stages_from_plain(store.state["stages"])
        ]
        if not store.columns:
            self._add_columns()

    def note(self, **found: Any) -> None:
        """Commit findings, if they are new."""
        if (findings := replace(self.findings, **found)) != self.findings:
            self.store.save_state(self.store.state | {"findings": asdict(findings)})
            self.findings = findings

    def _add_columns(self) -> None:
        definition = self.study.definition
        wells = range(len(definition.wells))
        steps = range(len(definition.step_days))
        units = [
            " | ".join(dict.fromkeys(definition.control_unit(w, t) for t in steps)) for w in wells
        ]
        about = {"units": "see well_units", "coordinates": "well_units step_days end_day"}
        currency = definition.prices.currency.replace("$", "USD")
        self.store.add_columns(
            [
                *common_columns(int(definition.free.sum()) + len(self.study.layout.start)),
                Column("ended", attributes={"units": "s", "long_name": "Unix time of the commit"}),
                Column(
                    "session", attributes={"units": "s", "long_name": "its coordinator's start"}
                ),
                Column("slots", "int64", attributes={"long_name": "workers connected"}),
                *[Column("controls", "float64", definition.low.shape, ("well", "step"), about)]
                * bool(wells),
                *(
                    Column(
                        objective_column(name),
                        attributes={
                            "units": currency if definition.in_dollars(name) else "unknown"
                        },
                    )
                    for name in definition.objectives
                ),
            ],
            {
                **({"well": {"well": definition.well_names, "well_units": units}} if wells else {}),
                "step": {
                    "step": [step + 1 for step in steps],
                    "step_days": definition.step_days,
                    "end_day": definition.step_ends.tolist(),
                },
            },
        )

    def _add_rates(self, names: list[str]) -> None:
        """The first simulation to finish settles which quantities the run keeps."""
        definition = self.study.definition
        shape = (len(names), len(definition.step_days))
        about = {"units": "see quantity_units", "coordinates": "quantity_units step_days end_day"}
        units = [_unit(name, definition.units) for name in names]
        self.store.add_columns(
            [Column("rates", "float64", shape, ("quantity", "step"), about)],
            {"quantity": {"quantity": names, "quantity_units": units}},
        )

    def _realization(self, request: Request) -> int:
        return self.study.definition.realizations.numbers[request.member]

    def case(self, request: Request) -> Case:
        study, x = self.study, request.x
        case = study.case(
            study.definition.denormalize(x), self._realization(request), study.layout.plan(x)
        )
        histories = self.folder.histories if self.findings.restarts else None
        return replace(case, histories=histories, program=self.findings.program)

    def job(self, request: Request) -> Job:
        study, case = self.study, self.case(request)
        if is_check := request.role == Role.VERIFICATION:
            case = replace(case, longest_time_step=self._fine_days)
        what = f"{self.stage_names[request.stage]} iteration {request.iteration}"
        return Job(
            name=f"{what} {request.role.name.lower()}-{request.number}",
            function=run_case,
            arguments=(study.simulator, case),
            timeout=study.timeout(is_check),
            is_check=is_check,
            keep=self.folder.failure(request.number),
        )

    def _with_functions(self, request: Request, done: JobResult) -> tuple[Rates, str | None]:
        """Its rates and its functions' values, which are NaN if one fails; and why it did."""
        if self._valued is None or self._valued[0] is not done:
            plan = self.study.layout.plan(request.x)
            try:
                self._valued = done, self.study.with_functions(done.value.rates, plan), None
            except InputError as error:
                unknown = np.full(len(self.study.definition.step_days), np.nan)
                blanks = {function_series(name): unknown for name in self.study.functions}
                self._valued = (
                    done,
                    done.value.rates | self.study.layout.series(plan) | blanks,
                    str(error),
                )
        return self._valued[1:]

    def _kept(self, rates: Rates) -> Rates:
        """The quantities that the run keeps, so that all is the same after a resume."""
        return {
            name: rates[name] for name in self.store.labels["quantity"]["quantity"] if name in rates
        }

    def outputs(self, request: Request, done: JobResult) -> Vector:
        """Called once the simulation is stored. One that has no value counts as failed."""
        rates, fault = self._with_functions(request, done)
        if not np.isfinite(outputs := self._outputs.vector(self._kept(rates))).all():
            message = f"{done.name}: {fault or 'an objective function gave no finite number'}."
            if self.store.state["stages"][0]["best"] is None:
                raise RunError(f"{message}\nMend it, and start a new run with --from this one.")
            self.on_failure(f"{message} The schedule is passed over.")
        return outputs

    def streams(self, request: Request, done: JobResult) -> Matrix:
        controls = self.study.definition.denormalize(request.x)
        return self._streams.read(self._kept(done.value.rates), controls)

    def stored_streams(self, store: Store) -> Matrix:
        rows = zip(stored_rates(store), store.read("controls"), strict=True)
        return np.array([self._streams.read(rates, controls) for rates, controls in rows])

    def row_of_request(self, request: Request) -> dict[str, Any]:
        return {
            "realization": self._realization(request),
            "controls": self.study.definition.denormalize(request.x),
            "ended": time.time(),
            "session": self.began,
            "slots": max(self.slots(), 1),
        }

    def row(self, request: Request, done: JobResult) -> dict[str, Any]:
        row = self.row_of_request(request)
        if done.outcome != "returned":
            return row
        rates = self._with_functions(request, done)[0]
        if "rates" not in self.store.columns:
            self._add_rates(sorted(rates))
        absent = np.full(len(self.study.definition.step_days), np.nan)
        row["rates"] = [rates.get(n, absent) for n in self.store.labels["quantity"]["quantity"]]
        outputs, names = self._outputs.vector(self._kept(rates)), self.study.definition.objectives
        # A function that has no value leaves the other objectives theirs.
        values = np.where(self.objectives != 0, self.objectives * outputs, 0.0).sum(axis=1)
        return row | dict(zip(map(objective_column, names), values, strict=True))

    def stored_outputs(self, store: Store) -> Matrix:
        failed = np.full(self.objectives.shape[1], np.nan)
        needed = {
            *self._outputs.simulated,
            *self._outputs.of_plan,
            *map(function_series, self.study.functions),
        }
        return np.array(
            [self._outputs.vector(r) if needed <= r.keys() else failed for r in stored_rates(store)]
        )

    def explain(self, request: Request, done: JobResult) -> str:
        kept = self.folder.failure(request.number)
        with contextlib.suppress(OSError):
            kept.mkdir(parents=True, exist_ok=True)
            (kept / "error.txt").write_text(done.message + "\n", encoding="utf-8")
            (kept / LOG_NAME).touch()
        several = len(self.study.replacements) > 1
        named = self.study.definition.realizations.describe(self._realization(request))
        which = f", realization {named}" if several else ""
        message = f"{done.message}\nIts log is {kept / LOG_NAME}"
        self.on_failure(
            f"Simulation {request.number} ({request.role.name.lower()}{which}): {message}"
        )
        return message

"""A study's simulations, as jobs for the workers and as rows of the store."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.execution.jobs import LOG_NAME, Job, JobResult
from hpcopt.loop.rows import Request, common_columns
from hpcopt.loop.stages import stages_from_plain
from hpcopt.optimize.problem import Role
from hpcopt.runs.folder import RunFolder
from hpcopt.simulators import quantities
from hpcopt.simulators.base import run_case
from hpcopt.store.columns import Column
from hpcopt.store.writer import Store
from hpcopt.study.definition import OBJECTIVES
from hpcopt.study.load import Study
from hpcopt.study.problem import output_vector, series_names
from hpcopt.study.streams import Streams
from hpcopt.units import Units

# A simulation in finer time steps is given so many times the simulator's timeout.
_LONGER_TO_VERIFY = 10


def _unit(name: str, units: Units) -> str:
    known = quantities.split_name(name)[0] in quantities.KEYWORDS
    return (quantities.dimension(name).label(units) or "1") if known else "unknown"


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
        self.series = series_names(study.definition)
        self._streams = Streams(study.definition)
        self._fine_days = store.state["settings"].get("verify_step_days")
        self.stage_names = [
            OBJECTIVES[stage.objective] + (f" gamma {stage.gamma:g}" if stage.gamma else "")
            for stage in stages_from_plain(store.state["stages"])
        ]
        if not store.columns:
            self._add_columns()

    def _add_columns(self) -> None:
        definition = self.study.definition
        wells = range(len(definition.wells))
        steps = range(len(definition.step_days))
        units = [
            " | ".join(dict.fromkeys(definition.control_unit(w, t) for t in steps)) for w in wells
        ]
        about = {"units": "see well_units", "coordinates": "well_units step_days end_day"}
        self.store.add_columns(
            [
                *common_columns(int(definition.free.sum())),
                Column("ended", attributes={"units": "s", "long_name": "Unix time of the commit"}),
                Column(
                    "session", attributes={"units": "s", "long_name": "its coordinator's start"}
                ),
                Column("slots", "int64", attributes={"long_name": "workers connected"}),
                Column("controls", "float64", definition.low.shape, ("well", "step"), about),
                *(Column(name, attributes={"units": "USD"}) for name in OBJECTIVES),
            ],
            {
                "well": {"well": definition.well_names, "well_units": units},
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

    def job(self, request: Request) -> Job:
        study = self.study
        case = study.case(study.definition.denormalize(request.x), self._realization(request))
        timeout = study.simulator_settings.timeout
        if request.role == Role.VERIFICATION:
            case = replace(case, longest_time_step=self._fine_days)
            timeout *= _LONGER_TO_VERIFY
        what = f"{self.stage_names[request.stage]} iteration {request.iteration}"
        return Job(
            name=f"{what} {request.role.name.lower()}-{request.number}",
            function=run_case,
            arguments=(study.simulator, case),
            timeout=timeout,
            keep=self.folder.failure(request.number),
        )

    def outputs(self, done: JobResult) -> Vector:
        return output_vector(self.series, done.value.rates)

    def streams(self, request: Request, done: JobResult) -> Matrix:
        """From the quantities that the run keeps, so that they are the same after a resume."""
        rates, kept = done.value.rates, self.store.labels["quantity"]["quantity"]
        controls = self.study.definition.denormalize(request.x)
        return self._streams.read({name: rates[name] for name in kept if name in rates}, controls)

    def stored_streams(self, store: Store) -> Matrix:
        names = store.labels["quantity"]["quantity"] if "rates" in store.columns else []
        rates = store.read("rates") if names else np.empty((len(store), 0, 0))
        found = []
        for row, controls in zip(rates, store.read("controls"), strict=True):
            known = np.flatnonzero(np.isfinite(row).all(axis=1))
            found.append(self._streams.read({names[i]: row[i] for i in known}, controls))
        return np.array(found)

    def row(self, request: Request, done: JobResult) -> dict[str, Any]:
        row = {
            "realization": self._realization(request),
            "controls": self.study.definition.denormalize(request.x),
            "ended": time.time(),
            "session": self.began,
            "slots": max(self.slots(), 1),
        }
        if done.outcome != "returned":
            return row
        rates = done.value.rates
        if "rates" not in self.store.columns:
            self._add_rates(sorted(rates))
        absent = np.full(len(self.study.definition.step_days), np.nan)
        row["rates"] = [rates.get(n, absent) for n in self.store.labels["quantity"]["quantity"]]
        return row | dict(zip(OBJECTIVES, self.objectives @ self.outputs(done), strict=True))

    def stored_outputs(self, store: Store) -> Matrix:
        if "rates" not in store.columns:
            return np.full((len(store), self.objectives.shape[1]), np.nan)
        stored = store.labels["quantity"]["quantity"]
        return store.read("rates", [stored.index(n) for n in self.series]).reshape(len(store), -1)

    def explain(self, request: Request, done: JobResult) -> str:
        kept = self.folder.failure(request.number)
        with contextlib.suppress(OSError):
            kept.mkdir(parents=True, exist_ok=True)
            (kept / "error.txt").write_text(done.message + "\n", encoding="utf-8")
            (kept / LOG_NAME).touch()
        several = len(self.study.replacements) > 1
        which = f", realization {self._realization(request)}" if several else ""
        message = f"{done.message}\nIts log is {kept / LOG_NAME}"
        self.on_failure(
            f"Simulation {request.number} ({request.role.name.lower()}{which}): {message}"
        )
        return message

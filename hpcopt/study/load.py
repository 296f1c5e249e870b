"""Reads a study file, and lists all that is wrong with it at once."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.errors import ErrorList, InputError
from hpcopt.execution.settings import ClusterSettings, load_cluster
from hpcopt.formats.toml import TomlTable, read_toml, validate
from hpcopt.optimize.problem import Problem
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.simulators.base import Case, Model, Plan, Replacements, Simulator, WellPlan
from hpcopt.simulators.kinds import open_model, simulator_settings
from hpcopt.simulators.settings import SimulatorSettings
from hpcopt.study import settings as tables
from hpcopt.study.constraints import resolve_limits, resolve_linear
from hpcopt.study.context import Context, step_lengths
from hpcopt.study.controls import resolve_controls
from hpcopt.study.definition import Definition, Limit, LinearRow, Prices, Well
from hpcopt.study.economics import cash_weights, resolve_prices
from hpcopt.study.problem import build_problem, series_names
from hpcopt.study.realizations import replacements, resolve_realizations

T = TypeVar("T", bound=TomlTable)


@dataclass(frozen=True)
class Study:
    path: Path
    name: str
    definition: Definition
    simulator_settings: SimulatorSettings
    model: Model
    plan: Plan
    simulator: Simulator
    replacements: Sequence[Replacements]  # by realization number
    weights: Sequence[float]  # likewise
    holdout: tuple[int, ...]
    tables: tuple[Path, ...]  # the CSV files that the study names
    optimizer: OptimizerSettings
    cluster: ClusterSettings

    def problem(self) -> Problem:
        return build_problem(self.definition)

    def case(self, controls: Matrix, realization: int, *, want_map: bool = False) -> Case:
        """A simulation of (well, step) controls. The worker gives it its own `workdir`."""
        wells = self.definition.wells
        listed = realization < len(self.replacements)
        return Case(
            controls={well.name: row.copy() for well, row in zip(wells, controls, strict=True)},
            types={well.name: well.types for well in wells},
            step_days=np.array(self.definition.step_days),
            realization=realization,
            workdir=Path(),
            units=self.definition.units,
            files=self.replacements[realization] if listed else {},
            want_map=want_map,
        )


def _plan(definition: Definition) -> Plan:
    needed = [*series_names(definition), *(limit.quantity for limit in definition.limits)]
    return Plan(
        units=definition.units,
        step_days=definition.step_days,
        wells=tuple(WellPlan(w.name, w.types, w.bhp_limits) for w in definition.wells),
        quantities=tuple(dict.fromkeys(needed)),
        peaks=tuple(dict.fromkeys(x.extreme for x in definition.limits if x.extreme not in needed)),
        start=definition.start or definition.start_day,
    )


class _Reader:
    """Goes as far as it can past each fault, noting them in `problems`."""

    def __init__(self, path: Path, data: dict[str, Any]) -> None:
        self.path = path
        self.problems = ErrorList()
        try:
            self.outline = validate(tables.Outline, data)
        except InputError as error:
            self.problems.found += error.problems
            known = {k: v for k, v in data.items() if k.lower() in tables.Outline.model_fields}
            with self.problems.at():
                self.outline = validate(tables.Outline, known)
            if not hasattr(self, "outline"):
                raise

    def table(self, kind: type[T], key: str) -> T | None:
        with self.problems.at():
            return validate(kind, getattr(self.outline, key), key)
        return None

    def entries(self, kind: type[T], key: str) -> list[tuple[str, T]]:
        found = []
        for i, entry in enumerate(getattr(self.outline, key)):
            with self.problems.at():
                found.append((f"{key}[{i}]", validate(kind, entry, f"{key}[{i}]")))
        return found

    def context(self, schedule: tables.Schedule | None) -> Context | None:
        with self.problems.at():
            if schedule is not None:
                return Context(self.path.parent, self.outline.units, step_lengths(schedule))
        return None

    def wells(
        self, entries: list[tuple[str, tables.Controls]], model: Model | None, context: Context
    ) -> tuple[Well, ...]:
        try:
            wells = resolve_controls(entries, model, context)
        except InputError as error:
            whole = len(entries) == len(self.outline.controls)  # else gaps in steps mean nothing
            self.problems.found += [p for p in error.problems if whole or p.startswith("controls[")]
            return ()
        return wells if model is not None and len(entries) == len(self.outline.controls) else ()

    def constraints(
        self, model: Model | None, wells: tuple[Well, ...], context: Context | None
    ) -> tuple[tuple[Limit, ...], tuple[LinearRow, ...]]:
        limits: list[Limit] = []
        rows: list[LinearRow] = []
        for place, entry in self.entries(tables.Constraint, "constraints"):
            with self.problems.at():
                limits += resolve_limits(place, entry, model, wells, context) if context else []
            if sum(len(limit.steps) for limit in limits) > tables.MAX_CONSTRAINTS:
                raise InputError(f"{place}: makes over {tables.MAX_CONSTRAINTS:,} constraints.")
        for place, linear in self.entries(tables.LinearConstraint, "linear_constraints"):
            with self.problems.at():
                rows += resolve_linear(place, linear, wells, context) if context and wells else []
            if sum(len(row.terms) for row in rows) > 10 * tables.MAX_CONTROLS:
                raise InputError(f"{place}: makes over {10 * tables.MAX_CONTROLS:,} linear terms.")
        return tuple(limits), tuple(rows)

    def prices(
        self, objectives: tables.Objectives | None, model: Model | None, context: Context | None
    ) -> Prices | None:
        economics = self.table(tables.Economics, "economics")
        if economics is None or context is None:
            return None
        with self.problems.at():
            prices = resolve_prices(economics, model, context)
            weights = cash_weights(prices, context.step_days)
            for name in objectives.order if objectives and model else ():
                if not weights[name]:
                    why = "its prices are 0" if prices.co2_rates else "the model has no CO2"
                    self.problems.add("objectives.order", f"{name} is always 0, as {why}.")
            return prices
        return None

    def objectives(self) -> tables.Objectives | None:
        objectives = self.table(tables.Objectives, "objectives")
        for key in ("order", "gamma") if objectives else ():
            if len(set(values := getattr(objectives, key))) < len(values):
                self.problems.add(f"objectives.{key}", "has the same entry twice.")
        return objectives

    def read(self) -> Study:
        problems, folder = self.problems, self.path.parent
        schedule = self.table(tables.Schedule, "schedule")
        context = self.context(schedule)
        objectives = self.objectives()
        ensemble = self.table(tables.Realizations, "realizations") or tables.Realizations()
        replaced: list[Replacements] = [{}]
        model = None
        with problems.at():
            replaced = replacements(ensemble, folder)
            realizations = resolve_realizations(
                ensemble, objectives or tables.Objectives(), len(replaced)
            )
        with problems.at():
            simulator = simulator_settings(self.outline.simulator)
            model = open_model(simulator, folder, replaced)
        controls = self.entries(tables.Controls, "controls")
        wells = self.wells(controls, model, context) if context else ()
        limits, linear = self.constraints(model, wells, context)
        prices = self.prices(objectives, model, context)
        optimizer = self.table(OptimizerSettings, "optimizer")
        with problems.at():
            cluster = load_cluster(self.outline.cluster, folder)
        problems.raise_any()
        assert schedule and context and objectives and model and prices and optimizer
        definition = Definition(
            units=context.units,
            step_days=context.step_days,
            start=None if isinstance(schedule.start, float) else schedule.start,
            start_day=schedule.start if isinstance(schedule.start, float) else None,
            wells=wells,
            limits=limits,
            linear=linear,
            prices=prices,
            order=tuple(objectives.order),
            gammas=tuple(objectives.gamma) if len(objectives.order) > 1 else (),
            realizations=realizations,
        )
        if "cores" not in cluster.model_fields_set:
            cluster = cluster.model_copy(update={"cores": simulator.processes})
        elif cluster.cores < simulator.processes:
            raise InputError(
                f"cluster.cores: is below the simulator's {simulator.processes} ranks."
            )
        plan = _plan(definition)
        if optimizer.verify_step_days and model.verification_step(plan) is None:
            raise InputError(
                'optimizer.verify_step_days: hpcopt can set the time steps of kind = "flow" alone.'
            )
        return Study(
            path=self.path,
            name=self.outline.name
            or (folder.name if self.path.stem == "study" else self.path.stem),
            definition=definition,
            simulator_settings=simulator,
            model=model,
            plan=plan,
            simulator=model.bind(plan),
            replacements=replaced,
            weights=ensemble.weights or [1.0] * len(replaced),
            holdout=tuple(ensemble.holdout),
            tables=tuple(folder / entry.table for _, entry in controls if entry.table),
            optimizer=optimizer,
            cluster=cluster,
        )


def load_study(path: Path) -> Study:
    """Read a study file, or the study.toml in a folder. Runs nothing of the user's."""
    path = path / "study.toml" if path.is_dir() else path
    data = read_toml(path)
    try:
        return _Reader(path.parent.resolve() / path.name, data).read()
    except InputError as error:
        elsewhere = re.compile(r"[^:]*:\d+: ")  # a line of another file
        raise InputError(
            *(p if elsewhere.match(p) else f"{path}: {p}" for p in error.problems)
        ) from None

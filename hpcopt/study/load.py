"""Reads a study file, and lists all that is wrong with it at once."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.errors import ErrorList, InputError
from hpcopt.execution.settings import ClusterSettings, load_cluster
from hpcopt.formats.toml import TomlTable, read_toml, validate
from hpcopt.optimize.problem import Problem
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.simulators.base import Case, Model, Plan, Replacements, Simulator
from hpcopt.simulators.kinds import open_model, simulator_settings
from hpcopt.simulators.quantities import MOMENTS, split_extreme
from hpcopt.simulators.settings import SimulatorSettings
from hpcopt.study import settings as tables
from hpcopt.study.caps import caps
from hpcopt.study.cash_flow import CashFlow, Rates
from hpcopt.study.constraints import resolve_limits, resolve_linear
from hpcopt.study.context import Context, step_lengths
from hpcopt.study.controls import resolve_controls
from hpcopt.study.definition import BUILT_IN, Definition, Limit, LinearRow, Prices, Well
from hpcopt.study.economics import resolve_prices
from hpcopt.study.functions import UserFunction
from hpcopt.study.objectives import Resolved, resolve_objectives
from hpcopt.study.outputs import Outputs
from hpcopt.study.problem import build_problem
from hpcopt.study.realizations import replacements, resolve_realizations
from hpcopt.study.streams import Streams

T = TypeVar("T", bound=TomlTable)

_FIELD_RATES = ("FOPR", "FWPR", "FGPR", "FWIR", "FGIR")
# A simulation in finer time steps is given so many times the simulator's timeout.
_LONGER_TO_VERIFY = 10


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
    realization_names: Sequence[str]  # likewise, if they have any
    functions: Mapping[str, UserFunction]
    holdout: tuple[int, ...]
    tables: tuple[Path, ...]  # the CSV files that the study names
    optimizer: OptimizerSettings
    cluster: ClusterSettings

    def problem(self) -> Problem:
        return build_problem(self.definition, self.functions)

    @property
    def reports_wells(self) -> bool | None:
        """Whether the optimizer will have each well's rates. None if only a simulation can tell."""
        if not Streams(self.definition).modelled:
            return False
        return True if self.model.wells is not None else None

    def timeout(self, in_finer_steps: bool) -> float:
        return self.simulator_settings.timeout * (_LONGER_TO_VERIFY if in_finer_steps else 1)

    def with_caps(self) -> "Study":
        """With the simulator keeping the limits on the field's production, where it can."""
        can = not self.definition.capped and self.model.can_cap(self.plan)
        if not (rows := caps(self.definition) if can else ()):
            return self
        # A copy would keep the cached arrays, which lack the new rows.
        fields = {name: getattr(self.definition, name) for name in Definition.model_fields}
        definition = Definition.model_validate(fields | {"wells": self.definition.wells + rows})
        plan = plan_of(definition, self.model)
        return replace(self, definition=definition, plan=plan, simulator=self.model.bind(plan))

    @property
    def function_files(self) -> list[Path]:
        return list(dict.fromkeys(path for each in self.functions.values() for path in each.files))

    def with_functions(self, rates: Rates) -> Rates:
        """A simulation's rates, and what the study's functions make of them."""
        return (
            Outputs(self.definition).with_functions(rates, self.functions)
            if self.functions
            else rates
        )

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


def plan_of(definition: Definition, model: Model) -> Plan:
    outputs = Outputs(definition)
    limits = [x for x in definition.limits if x.output in outputs.simulated]
    needed = dict.fromkeys([*outputs.simulated, *(limit.quantity for limit in limits)])
    needed |= {
        split_extreme(name)[1]: None for name in outputs.simulated if name.startswith("end(")
    }
    # The field's are kept whether or not they are priced, for a later study with other prices.
    moments = (f"{moment}({name})" for name in _FIELD_RATES for moment in MOMENTS)
    extremes = (limit.extreme for limit in limits)
    optional = dict.fromkeys([*extremes, *outputs.moments, *moments, *model.reported])
    return Plan(
        units=definition.units,
        step_days=definition.step_days,
        wells=definition.plans,
        quantities=tuple(needed),
        optional=tuple(name for name in optional if name not in needed),
        start=definition.start or definition.start_day,
    )


class _Reader:
    """Goes as far as it can past each fault, noting them in `problems`."""

    def __init__(self, path: Path, data: dict[str, Any], begun: Definition | None) -> None:
        self.path, self.begun = path, begun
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
                days, monitored = step_lengths(schedule), len(schedule.monitor_days or ())
                if sum(days) > 365 * tables.MAX_YEARS:
                    raise InputError(f"schedule: is longer than {tables.MAX_YEARS:,} years.")
                return Context(self.path.parent, self.outline.units, days, monitored)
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
        self,
        model: Model | None,
        wells: tuple[Well, ...],
        context: Context | None,
        prices: Prices | None,
    ) -> tuple[tuple[Limit, ...], tuple[LinearRow, ...]]:
        limits: list[Limit] = []
        rows: list[LinearRow] = []
        for place, entry in self.entries(tables.Constraint, "constraints"):
            with self.problems.at():
                if context:
                    limits += resolve_limits(place, entry, model, wells, context, prices)
            if sum(len(limit.steps) for limit in limits) > tables.MAX_CONSTRAINTS:
                raise InputError(f"{place}: makes over {tables.MAX_CONSTRAINTS:,} constraints.")
        for place, linear in self.entries(tables.LinearConstraint, "linear_constraints"):
            with self.problems.at():
                rows += resolve_linear(place, linear, wells, context) if context and wells else []
            if sum(len(row.terms) for row in rows) > 10 * tables.MAX_CONTROLS:
                raise InputError(f"{place}: makes over {10 * tables.MAX_CONTROLS:,} linear terms.")
        return tuple(limits), tuple(rows)

    def prices(
        self,
        schedule: tables.Schedule | None,
        model: Model | None,
        wells: tuple[Well, ...],
        context: Context | None,
    ) -> Prices | None:
        economics = self.table(tables.Economics, "economics")
        if economics is None or context is None or schedule is None:
            return None
        first_day = (model or Model()).first_day(schedule.start)
        with self.problems.at():
            prices = resolve_prices(economics, model, wells, context, first_day)
            if self.begun:  # a run keeps the meaning that it began with
                return prices.model_copy(update={"oil_is_brine": self.begun.prices.oil_is_brine})
            return prices
        return None

    def objectives(
        self,
        table: tables.Objectives | None,
        model: Model | None,
        wells: tuple[Well, ...],
        context: Context | None,
    ) -> Resolved | None:
        with self.problems.at():
            if table is not None and context is not None:
                tried = self.begun.functions if self.begun else None
                return resolve_objectives(table, model, wells, context, tried)
        return None

    def check_worth(self, own: Resolved, prices: Prices, model: Model, context: Context) -> None:
        """Refuse objectives that no schedule can change, and an oil price that was forgotten."""
        weights = CashFlow(prices, context.step_days).weights()
        sells = prices.sells_oil or any(prices.gas_price) or prices.others
        may_store = prices.credited and model.wells is None  # a program does not say what it holds
        if model.has_oil and not (sells or may_store) and own.order[0] == "npv":
            self.problems.add(
                "economics.oil_price", "is missing, and the study sells nothing else."
            )
            return

        def is_zero(name: str) -> bool:
            if name in own.sums:
                return all(is_zero(term) for term, weight in own.sums[name].items() if weight)
            return name in BUILT_IN and not weights[name]

        for name in filter(is_zero, own.order):
            has_none = not prices.co2_rates and name != "npv"
            why = "the model has no CO2" if has_none else "its prices are 0"
            self.problems.add("objectives.order", f"{name} is always 0, as {why}.")

    def read(self) -> Study:
        problems, folder = self.problems, self.path.parent
        schedule = self.table(tables.Schedule, "schedule")
        context = self.context(schedule)
        objectives = self.table(tables.Objectives, "objectives")
        ensemble = self.table(tables.Realizations, "realizations") or tables.Realizations()
        replaced: list[Replacements] = [{}]
        model = None
        with problems.at():
            replaced, names = replacements(ensemble, folder)
            realizations = resolve_realizations(
                ensemble, objectives or tables.Objectives(), len(replaced), names
            )
        with problems.at():
            simulator = simulator_settings(self.outline.simulator)
            model = open_model(simulator, folder, replaced)
        controls = self.entries(tables.Controls, "controls")
        wells = self.wells(controls, model, context) if context else ()
        prices = self.prices(schedule, model, wells, context)
        limits, linear = self.constraints(model, wells, context, prices)
        own = self.objectives(objectives, model, wells, context)
        if own and prices and model and context:
            self.check_worth(own, prices, model, context)
        optimizer = self.table(OptimizerSettings, "optimizer")
        with problems.at():
            cluster = load_cluster(self.outline.cluster, folder)
        problems.raise_any()
        assert schedule and context and objectives and own and model and prices and optimizer
        definition = Definition(
            units=context.units,
            step_days=context.step_days,
            start=None if isinstance(schedule.start, float) else schedule.start,
            start_day=schedule.start if isinstance(schedule.start, float) else None,
            wells=wells,
            limits=limits,
            linear=linear,
            prices=prices,
            order=own.order,
            gammas=tuple(objectives.gamma) if len(own.order) > 1 and not objectives.points else (),
            realizations=realizations,
            functions=own.functions,
            sums=own.sums,
            points=objectives.points,
            monitored=context.monitored,
        )
        if "cores" not in cluster.model_fields_set:
            cluster = cluster.model_copy(update={"cores": simulator.processes})
        elif cluster.cores < simulator.processes:
            raise InputError(
                f"cluster.cores: is below the simulator's {simulator.processes} ranks."
            )
        plan = plan_of(definition, model)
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
            realization_names=names,
            functions=own.callables,
            holdout=tuple(ensemble.holdout),
            tables=tuple(folder / entry.table for _, entry in controls if entry.table),
            optimizer=optimizer,
            cluster=cluster,
        )


def load_study(path: Path, begun: Definition | None = None) -> Study:
    """Read a study file, or the study.toml in a folder.

    Its objective functions are tried once, unless it is the study of a run that has `begun`.
    Nothing else of the user's is run.
    """
    path = path / "study.toml" if path.is_dir() else path
    data = read_toml(path)
    try:
        study = _Reader(path.parent.resolve() / path.name, data, begun).read()
        return study.with_caps() if begun and begun.capped else study
    except InputError as error:
        elsewhere = re.compile(r"[^:]*:\d+: ")  # a line of another file
        raise InputError(
            *(p if elsewhere.match(p) else f"{path}: {p}" for p in error.problems)
        ) from None

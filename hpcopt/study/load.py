"""Reads a study file, and lists all that is wrong with it at once."""

import re
from pathlib import Path
from typing import Any, TypeVar

from hpcopt.errors import ErrorList, InputError
from hpcopt.execution.settings import load_cluster
from hpcopt.formats.toml import TomlTable, read_toml, validate
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.simulators.base import Model, Replacements
from hpcopt.simulators.deck.realization_files import with_own_deck, without_restart_files
from hpcopt.simulators.kinds import open_model, simulator_settings
from hpcopt.simulators.settings import SimulatorSettings
from hpcopt.study import settings as tables
from hpcopt.study.cash_flow import CashFlow
from hpcopt.study.constraints import resolve_limits, resolve_linear
from hpcopt.study.context import Context
from hpcopt.study.controls import resolve_controls
from hpcopt.study.decisions.drilling import resolve_drilling
from hpcopt.study.decisions.parameters import check_placed, resolve_parameters
from hpcopt.study.decisions.positions import with_positions
from hpcopt.study.definition import (
    BUILT_IN,
    EDITION,
    Decisions,
    Definition,
    Limit,
    LinearRow,
    Prices,
    Well,
)
from hpcopt.study.economics import resolve_prices
from hpcopt.study.objectives import Resolved, resolve_objectives
from hpcopt.study.plan import plan_of
from hpcopt.study.realizations import replacements, resolve_realizations
from hpcopt.study.schedule import Steps, resolve_steps
from hpcopt.study.study import Study

T = TypeVar("T", bound=TomlTable)


class _Reader:
    """Goes as far as it can past each fault, noting them in `problems`."""

    def __init__(self, path: Path, data: dict[str, Any], begun: Definition | None) -> None:
        self.path, self.begun = path, begun
        self.edition = begun.edition if begun else EDITION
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

    def steps(
        self, entries: list[tuple[str, tables.Controls]], model: Model | None
    ) -> Steps | None:
        schedule = self.table(tables.Schedule, "schedule")
        # A model with faults of its own cannot say what the entries' dates mean.
        has_dates = any(entry.dates for _, entry in entries)
        with self.problems.at():
            if schedule is not None and (model or not has_dates):
                return resolve_steps(schedule, entries, model or Model())
        return None

    def for_deck(
        self, simulator: SimulatorSettings, replaced: list[Replacements]
    ) -> list[Replacements]:
        if (deck := getattr(simulator, "deck", None)) is None:
            return replaced
        if self.edition == 1:
            return list(map(without_restart_files, replaced))
        return [with_own_deck(files, self.path.parent / deck) for files in replaced]

    def decisions(
        self, model: Model | None, context: Context | None
    ) -> tuple[Decisions, dict[str, float]]:
        """Without the positions, which need the rest of the study. And the drilling's costs."""
        found, costs, outline = Decisions(), dict[str, float](), self.outline
        if not (
            outline.controls
            or outline.drilling is not None
            or outline.positions
            or outline.parameters
        ):
            self.problems.add(
                "controls",
                "is missing. Give [[controls]], [drilling], [[positions]] or [[parameters]].",
            )
        with self.problems.at():
            found = Decisions(
                parameters=resolve_parameters(self.entries(tables.Parameter, "parameters"))
            )
        table = None if outline.drilling is None else self.table(tables.Drilling, "drilling")
        with self.problems.at():
            if table and model and context:
                if not model.can_drill:
                    raise InputError(f"drilling: {model.name} cannot be told when a well opens.")
                drilling, costs = resolve_drilling(table, model, context.controlled)
                found = found.model_copy(update={"drilling": drilling})
        return found, costs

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
        economics: tables.Economics | None,
        model: Model | None,
        wells: tuple[Well, ...],
        context: Context | None,
    ) -> Prices | None:
        if economics is None or context is None:
            return None
        with self.problems.at():
            density = model.co2_density if model and self.edition > 1 else None
            prices = resolve_prices(economics, model, wells, context, density)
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
        decisions: Decisions,
    ) -> Resolved | None:
        with self.problems.at():
            if table is not None and context is not None:
                tried = self.begun.functions if self.begun else None
                return resolve_objectives(table, model, wells, context, tried, decisions.parameters)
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
            model = open_model(simulator, folder, replaced := self.for_deck(simulator, replaced))
        controls, economics = (
            self.entries(tables.Controls, "controls"),
            self.table(tables.Economics, "economics"),
        )
        steps, currency = (
            self.steps(controls, model),
            (economics.currency.strip() if economics else "") or "$",
        )
        context = None
        if steps is not None:
            context = Context(
                folder, self.outline.units, steps.days, steps.monitored, steps.first_day, currency
            )
        decisions, costs = self.decisions(model, context)
        positions = self.entries(tables.Position, "positions")
        wells = self.wells(controls, model, context) if context else ()
        if prices := self.prices(economics, model, wells, context):
            prices = prices.model_copy(update={"drilling_costs": costs})
        limits, linear = self.constraints(model, wells, context, prices)
        own = self.objectives(objectives, model, wells, context, decisions)
        if own and prices and model and context:
            self.check_worth(own, prices, model, context)
        optimizer = self.table(OptimizerSettings, "optimizer")
        with problems.at():
            cluster = load_cluster(self.outline.cluster, folder)
        problems.raise_any()
        assert steps and context and objectives and own and model and prices and optimizer
        if self.edition > 1:
            read = {key for function in own.functions.values() for key in function.reads}
            check_placed(decisions.parameters, model, read)
        definition = Definition(
            units=context.units,
            step_days=context.step_days,
            start=None if isinstance(steps.start, float) else steps.start,
            start_day=steps.start if isinstance(steps.start, float) else None,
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
            first_day=steps.first_day if self.edition > 1 else None,
            edition=self.edition,
        )
        if positions or decisions != Decisions():
            roles = {well: role for well, role in (model.wells or {}).items() if role}
            decisions = decisions.model_copy(update={"heads": dict(model.heads), "roles": roles})
            definition = definition.but(decisions=decisions)
        if positions:
            definition = with_positions(definition, positions, model, simulator.timeout)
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
        study = Study(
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
        _ = study.layout.start  # which refuses wells that cannot all be placed
        return study


def load_study(path: Path, begun: Definition | None = None) -> Study:
    """Read a study file, or the study.toml in a folder.

    Its objective functions are tried once, unless it is the study of a run that has `begun`.
    With `[[positions]]`, the simulator is started to give its grid. Nothing else of the user's is
    run.
    """
    path = path / "study.toml" if path.is_dir() else path
    data = read_toml(path)
    try:
        study = _Reader(path.parent.resolve() / path.name, data, begun).read()
        return study.with_caps(begun.capped) if begun else study
    except InputError as error:
        elsewhere = re.compile(r"[^:]*:\d+: ")  # a line of another file
        raise InputError(
            *(p if elsewhere.match(p) else f"{path}: {p}" for p in error.problems)
        ) from None

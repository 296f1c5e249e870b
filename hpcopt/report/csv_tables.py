"""A run as CSV tables, from its store alone."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.formats.csv import write_table
from hpcopt.loop.rows import Outcome
from hpcopt.optimize.problem import Role
from hpcopt.report import spread
from hpcopt.report.alternatives import alternatives
from hpcopt.report.cash_table import BOUGHT, OIL, RECYCLED, cash_table
from hpcopt.report.optima import Result, compared, optima, stage_name
from hpcopt.report.shadow_prices import bound_prices, limit_prices
from hpcopt.report.status import stage_reason
from hpcopt.runs.simulations import objective_column
from hpcopt.runs.view import RunView
from hpcopt.study.control_tables import date_headings, step_dates, write_schedule
from hpcopt.study.decisions.layout import Layout
from hpcopt.study.decisions.table import write_plan
from hpcopt.study.definition import BUILT_IN, Definition
from hpcopt.study.outputs import is_internal
from hpcopt.units import Dimension

Rows = Iterator[tuple[Any, ...]]  # the header first

_STEP = ("step", "start_day", "end_day")


def _flag(value: bool) -> str:
    return "true" if value else "false"


def _front(view: RunView) -> Rows:
    definition = view.definition
    own = [name for name in definition.objectives if name not in BUILT_IN]
    yield (
        *("stage", "objective", "gamma", *BUILT_IN, "co2_injected_tonnes", "co2_stored_tonnes"),
        *("feasible", "max_violation", "dominated", "missing_realizations"),
        *("iterations", "simulations", "reason", "co2_bought_tonnes", "co2_recycled_tonnes"),
        *("co2_tonnes_per_oil", "break_even_oil_price", *own),
    )
    for optimum in optima(view):
        stage, point = optimum.stage, optimum.point
        assert stage is not None
        cash = cash_table(definition, point)
        yield (
            *(optimum.name, definition.objectives[stage.objective], stage.gamma),
            *(point.objectives[name] for name in BUILT_IN),
            *(point.tonnes or (None, None)),
            *(_flag(point.feasible), point.violation, _flag(stage.dominated)),
            " ".join(map(str, point.missing)),
            *(stage.iterations, stage.simulations, stage_reason(stage)),
            *(
                float(cash.volumes[n].sum()) if n in cash.volumes else None
                for n in (BOUGHT, RECYCLED)
            ),
            *(cash.tonnes_per_volume(BOUGHT, RECYCLED), cash.break_even),
            *(point.objectives[name] for name in own),
        )


def _history(view: RunView) -> Rows:
    columns = ("number", "stage", "iteration", "role", "realization", "outcome", "duration")
    yield "simulation", *columns[1:-1], "seconds", *view.definition.objectives
    if not len(view.store):
        return
    names = [stage_name(stage, view.definition) for stage in view.stages]
    rows = zip(
        *(
            view.store.read(name).tolist()
            for name in (*columns, *map(objective_column, view.definition.objectives))
        ),
        strict=True,
    )
    for number, stage, iteration, role, realization, outcome, *rest in sorted(
        (row for row in rows if row[0] >= 0), key=lambda row: row[0]
    ):
        role, outcome = Role(role).name.lower(), Outcome(outcome).name.lower()
        yield number, names[stage], iteration, role, realization, outcome, *rest


def _convergence(view: RunView) -> Rows:
    yield (
        "stage",
        "iteration",
        "simulations",
        *view.definition.objectives,
        "max_violation",
        "best_feasible",
    )
    for stage in view.stages:
        trace = stage.trace
        values = np.column_stack([trace.objectives, trace.violation, trace.best]).tolist()
        for iteration, spent, row in zip(trace.iteration, trace.simulations, values, strict=True):
            yield stage_name(stage, view.definition), int(iteration), int(spent), *row


def _realizations(view: RunView) -> Rows:
    yield "stage", "realization", "weight", "simulated", *view.definition.objectives
    ensemble = view.definition.realizations
    for result in compared(view):
        for number, weight in zip(ensemble.numbers, ensemble.weights, strict=True):
            values = result.point.by_realization.get(number, {})
            yield (
                result.name,
                number,
                weight,
                _flag(bool(values)),
                *map(values.get, view.definition.objectives),
            )


def _steps(definition: Definition) -> list[tuple[int, float, float]]:
    days = [0.0, *definition.step_ends.tolist()]
    return [(t + 1, days[t], days[t + 1]) for t in range(len(definition.step_days))]


def _units(view: RunView) -> dict[str, str]:
    """Each stored quantity's unit, the field's quantities first."""
    labels = view.store.labels["quantity"]
    pairs = [
        pair
        for pair in zip(labels["quantity"], labels["quantity_units"], strict=True)
        if not is_internal(pair[0])
    ]
    return dict(sorted(pairs, key=lambda pair: ":" in pair[0]))


def _rates(view: RunView, optimum: Result) -> Rows:
    units = _units(view)
    yield (
        "realization",
        *_STEP,
        *(f"{name} ({unit})" for name, unit in units.items()),
        *date_headings(view.definition),
    )
    for number, rates in optimum.point.rates.items():
        for t, step in enumerate(_steps(view.definition)):
            yield (
                number,
                *step,
                *(rates[name][t] if name in rates else None for name in units),
                *step_dates(view.definition, t),
            )


def _bands(view: RunView, optimum: Result) -> Rows:
    yield "quantity", *_STEP, "mean", "p10", "p50", "p90", "unit", *date_headings(view.definition)
    for name, unit in _units(view).items():
        if found := spread.series(view.definition, optimum.point, name):
            values, weights = found
            table = np.vstack([weights @ values, spread.band(values, weights)]).T.tolist()
            for step, row in zip(_steps(view.definition), table, strict=True):
                yield name, *step, *row, unit, *step_dates(view.definition, step[0] - 1)


def _cash_flow(definition: Definition, optimum: Result) -> Rows:
    cash, oil = (
        cash_table(definition, optimum.point),
        Dimension.LIQUID_VOLUME.label(definition.units),
    )
    columns = {f"{name} ({oil if name == OIL else 't'})": v for name, v in cash.volumes.items()}
    columns |= {
        f"{name} ({definition.prices.currency})": values
        for name, values in (cash.lines | cash.totals).items()
    }
    yield "year", *columns
    yield from zip(cash.years, *(v.tolist() for v in columns.values()), strict=True)


def _shadow_prices(view: RunView) -> Rows:
    yield "stage", "kind", "of", "side", "per_unit", "trusted", "years", "wells"
    for optimum in optima(view):
        assert optimum.stage is not None
        for kind, prices in (("limit", limit_prices), ("bound", bound_prices)):
            for price in prices(view, optimum.stage, optimum.point):
                known = price.per_unit, _flag(price.doubt is None), " ".join(map(str, price.years))
                yield optimum.name, kind, *price.key.values(), *known, " ".join(price.wells)


def _alternatives(view: RunView, optimum: Result) -> Rows:
    yield "kind", "what", "change_of_objective"
    found = alternatives(view, optimum)
    yield from (("plan", each.change, -each.loss) for each in found.plans)
    yield from (("optional well", each.well, each.worth) for each in found.wells)


def write_tables(view: RunView, folder: Path) -> None:
    tables = {"front": _front(view), "history": _history(view), "convergence": _convergence(view)}
    tables["shadow_prices"] = _shadow_prices(view)
    if ensemble := spread.is_ensemble(view.definition):
        tables["realizations"] = _realizations(view)
    for optimum in optima(view):
        path = folder / f"{optimum.name}_controls.csv"
        write_schedule(path, view.definition, optimum.point.controls)
        if view.definition.decisions:
            write_plan(
                folder / f"{optimum.name}_plan.csv", Layout(view.definition), optimum.point.choices
            )
            tables[f"{optimum.name}_alternatives"] = _alternatives(view, optimum)
        tables[f"{optimum.name}_rates"] = _rates(view, optimum)
        tables[f"{optimum.name}_cash_flow"] = _cash_flow(view.definition, optimum)
        if ensemble:
            tables[f"{optimum.name}_bands"] = _bands(view, optimum)
    for name, rows in tables.items():
        write_table(folder / f"{name}.csv", next(rows), rows)

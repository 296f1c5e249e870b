"""A run as CSV tables, from its store alone."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.formats.csv import write_table
from hpcopt.loop.rows import Outcome
from hpcopt.optimize.problem import Role
from hpcopt.report import spread
from hpcopt.report.optima import Result, compared, optima, stage_name
from hpcopt.report.status import stage_reason
from hpcopt.runs.view import RunView
from hpcopt.study.control_tables import write_schedule
from hpcopt.study.definition import OBJECTIVES, Definition

Rows = Iterator[tuple[Any, ...]]  # the header first

_STEP = ("step", "start_day", "end_day")


def _flag(value: bool) -> str:
    return "true" if value else "false"


def _front(view: RunView) -> Rows:
    yield (
        *("stage", "objective", "gamma", *OBJECTIVES, "co2_injected_tonnes", "co2_stored_tonnes"),
        *("feasible", "max_violation", "dominated", "missing_realizations"),
        *("iterations", "simulations", "reason"),
    )
    for optimum in optima(view):
        stage, point = optimum.stage, optimum.point
        assert stage is not None
        yield (
            *(optimum.name, OBJECTIVES[stage.objective], stage.gamma),
            *(point.objectives[name] for name in OBJECTIVES),
            *(point.tonnes or (None, None)),
            *(_flag(point.feasible), point.violation, _flag(stage.dominated)),
            " ".join(map(str, point.missing)),
            *(stage.iterations, stage.simulations, stage_reason(stage)),
        )


def _history(view: RunView) -> Rows:
    columns = ("number", "stage", "iteration", "role", "realization", "outcome", "duration")
    yield "simulation", *columns[1:-1], "seconds", *OBJECTIVES
    if not len(view.store):
        return
    names = [stage_name(stage) for stage in view.stages]
    rows = zip(*(view.store.read(name).tolist() for name in (*columns, *OBJECTIVES)), strict=True)
    for number, stage, iteration, role, realization, outcome, *rest in sorted(
        rows, key=lambda row: row[0]
    ):
        role, outcome = Role(role).name.lower(), Outcome(outcome).name.lower()
        yield number, names[stage], iteration, role, realization, outcome, *rest


def _convergence(view: RunView) -> Rows:
    yield "stage", "iteration", "simulations", *OBJECTIVES, "max_violation", "best_feasible"
    for stage in view.stages:
        trace = stage.trace
        values = np.column_stack([trace.objectives, trace.violation, trace.best]).tolist()
        for iteration, spent, row in zip(trace.iteration, trace.simulations, values, strict=True):
            yield stage_name(stage), int(iteration), int(spent), *row


def _realizations(view: RunView) -> Rows:
    yield "stage", "realization", "weight", "simulated", *OBJECTIVES
    ensemble = view.definition.realizations
    for result in compared(view):
        for number, weight in zip(ensemble.numbers, ensemble.weights, strict=True):
            values = result.point.by_realization.get(number, {})
            yield result.name, number, weight, _flag(bool(values)), *map(values.get, OBJECTIVES)


def _steps(definition: Definition) -> list[tuple[int, float, float]]:
    days = [0.0, *definition.step_ends.tolist()]
    return [(t + 1, days[t], days[t + 1]) for t in range(len(definition.step_days))]


def _units(view: RunView) -> dict[str, str]:
    """Each stored quantity's unit, the field's quantities first."""
    labels = view.store.labels["quantity"]
    pairs = zip(labels["quantity"], labels["quantity_units"], strict=True)
    return dict(sorted(pairs, key=lambda pair: ":" in pair[0]))


def _rates(view: RunView, optimum: Result) -> Rows:
    units = _units(view)
    yield "realization", *_STEP, *(f"{name} ({unit})" for name, unit in units.items())
    for number, rates in optimum.point.rates.items():
        for t, step in enumerate(_steps(view.definition)):
            yield number, *step, *(rates[name][t] if name in rates else None for name in units)


def _bands(view: RunView, optimum: Result) -> Rows:
    yield "quantity", *_STEP, "mean", "p10", "p50", "p90", "unit"
    for name, unit in _units(view).items():
        if found := spread.series(view.definition, optimum.point, name):
            values, weights = found
            table = np.vstack([weights @ values, spread.band(values, weights)]).T.tolist()
            for step, row in zip(_steps(view.definition), table, strict=True):
                yield name, *step, *row, unit


def write_tables(view: RunView, folder: Path) -> None:
    tables = {"front": _front(view), "history": _history(view), "convergence": _convergence(view)}
    if ensemble := spread.is_ensemble(view.definition):
        tables["realizations"] = _realizations(view)
    for optimum in optima(view):
        path = folder / f"{optimum.name}_controls.csv"
        write_schedule(path, view.definition, optimum.point.controls)
        tables[f"{optimum.name}_rates"] = _rates(view, optimum)
        if ensemble:
            tables[f"{optimum.name}_bands"] = _bands(view, optimum)
    for name, rows in tables.items():
        write_table(folder / f"{name}.csv", next(rows), rows)

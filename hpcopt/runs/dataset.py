"""A run's history as xarray data."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from hpcopt.loop.rows import Outcome
from hpcopt.optimize.problem import Role
from hpcopt.runs.simulations import objective_column
from hpcopt.runs.view import RunView
from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.quantities import split_extreme, split_name
from hpcopt.study.decisions.layout import Layout
from hpcopt.study.outputs import is_internal

_PLAIN = ("number", "stage", "iteration", "realization", "duration")


def _words(codes: Any, kind: type[Role] | type[Outcome]) -> Any:
    return np.array([kind(code).name.lower() for code in codes], dtype=str)


def _controls(view: RunView) -> dict[str, xr.DataArray]:
    """All controls together, and those of each type apart, which have one unit."""
    definition, dimensions = view.definition, ("simulation", "well", "step")
    if not definition.wells:
        return {}
    values = (
        view.store.read("controls") if len(view.store) else np.empty((0, *definition.low.shape))
    )
    types = np.array([well.types for well in definition.wells])
    units = {str(k): CONTROLS[k].dimension.label(definition.units) for k in np.unique(types)}
    mixed = " | ".join(dict.fromkeys(units.values()))
    arrays = {
        "controls": xr.DataArray(values, dims=dimensions, attrs={"units": mixed}),
        "control_type": xr.DataArray(types, dims=dimensions[1:]),
    }
    for kind, unit in units.items():
        own = np.where(types == kind, values, np.nan)
        arrays[kind] = xr.DataArray(own, dims=dimensions, attrs={"units": unit})
    return {name: a.assign_coords(well=definition.well_names) for name, a in arrays.items()}


def _plans(view: RunView) -> dict[str, xr.DataArray]:
    """`opens_day` (NaN if it is not drilled), `i` and `j` by well, and each parameter."""
    if (decisions := view.definition.decisions) is None or not len(view.store):
        return {}
    layout = Layout(view.definition)
    plans = [layout.choices(layout.plan(x)) for x in view.store.read("x")]

    def by_well(values: list[list[float]], wells: tuple[str, ...]) -> xr.DataArray:
        return xr.DataArray(values, dims=("simulation", "well"), coords={"well": list(wells)})

    arrays = {
        f"parameter_{p.name}": xr.DataArray(
            [plan.parameters[p.name] for plan in plans], dims="simulation"
        )
        for p in decisions.parameters
    }
    if wells := decisions.drilled:
        arrays["opens_day"] = by_well(
            [[p.drilling.get(w, np.nan) for w in wells] for p in plans], wells
        )
    for place, axis in enumerate("ij" if (wells := decisions.moved) else ""):
        arrays[axis] = by_well([[p.positions[w][place] for w in wells] for p in plans], wells)
    return arrays


def _rates(view: RunView) -> dict[str, xr.DataArray]:
    """A variable for each summary keyword: FOPR, WOPR by well, FLPR_max for `max(FLPR)`."""
    if "rates" not in view.store.columns:
        return {}
    values, labels = view.store.read("rates"), view.store.labels["quantity"]
    positions: dict[str, dict[str, int]] = {}
    for position, name in enumerate(labels["quantity"]):
        if is_internal(name):
            continue
        (extreme, _), (keyword, owner) = split_extreme(name), split_name(name)
        positions.setdefault(keyword + (extreme and f"_{extreme}"), {})[owner] = position
    arrays = {}
    for variable, owners in positions.items():
        rows = list(owners.values())
        level = {"W": "well", "G": "group", "R": "region", "B": "cell"}.get(
            variable[0], f"{variable}_of"
        )
        array = xr.DataArray(
            values[:, rows],
            dims=("simulation", level, "step"),
            coords={level: list(owners)},
            attrs={"units": labels["quantity_units"][rows[0]]},
        )
        arrays[variable] = array.squeeze(level, drop=True) if list(owners) == [""] else array
    return arrays


def run_dataset(view: RunView) -> xr.Dataset:
    """Simulations are in the order in which they were asked for. Comparisons are left out."""
    store, definition = view.store, view.definition
    for sentence in view.damage:
        warnings.warn(sentence, RuntimeWarning, stacklevel=3)

    def column(name: str) -> xr.DataArray:
        if name not in store.columns:
            return xr.DataArray(np.empty(0), dims="simulation")
        return xr.DataArray(
            store.read(name), dims="simulation", attrs=store.columns[name].attributes
        )

    arrays = {name: column(name) for name in _PLAIN} | _controls(view) | _plans(view) | _rates(view)
    arrays |= {name: column(objective_column(name)) for name in definition.objectives}
    arrays["role"] = xr.DataArray(_words(column("role").values, Role), dims="simulation")
    arrays["outcome"] = xr.DataArray(_words(column("outcome").values, Outcome), dims="simulation")
    wells = [name for a in arrays.values() if "well" in a.dims for name in a.well.values.tolist()]
    wells = list(dict.fromkeys([*definition.well_names, *wells]))
    aligned = {n: a.reindex(well=wells) if "well" in a.dims else a for n, a in arrays.items()}
    data = xr.merge([aligned], join="outer").assign_coords(
        step=np.arange(1, len(definition.step_days) + 1),
        step_days=("step", list(definition.step_days), {"units": "d"}),
        end_day=("step", definition.step_ends, {"units": "d"}),
    )
    data.attrs = {"name": view.name, "units": definition.units, "state": view.standing[0]}
    if definition.calendar.has_dates:
        dates = np.array(
            [definition.calendar.date(day) for day in definition.step_ends], "datetime64[s]"
        )
        data = data.assign_coords(end_date=("step", dates))
    order = np.argsort(numbers := data["number"].values, kind="stable")
    return data.isel(simulation=order[numbers[order] >= 0])

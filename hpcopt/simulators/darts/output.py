"""A simulation's history as summary quantities and a map, in the study's units."""

from collections.abc import Iterable, Sequence

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.simulators.base import Plan, TopView
from hpcopt.simulators.darts import description
from hpcopt.simulators.darts.grid import Grid
from hpcopt.simulators.darts.reservoir import STREAMS, SimulationHistory
from hpcopt.simulators.quantities import complete, dimension, split_extreme
from hpcopt.simulators.results.series import Series, step_values
from hpcopt.units import Dimension, Units


def _names(wells: Sequence[str]) -> list[str]:
    by_well = [f"W{ending}:{well}" for ending in (*STREAMS, "BHP") for well in wells]
    return [*by_well, *(f"F{ending}" for ending in STREAMS), "FPR"]


def _plain(names: Iterable[str]) -> list[str]:
    return [split_extreme(name)[1] for name in names]


def unavailable(quantities: Sequence[str], wells: Sequence[str]) -> list[str]:
    """Those that are neither simulated nor follow from what is."""
    known = complete(dict.fromkeys(_names(wells), np.ones(1)), (), [1.0], _plain(quantities))
    return [name for name in quantities if split_extreme(name)[1] not in known]


def summary(
    history: SimulationHistory, wells: Sequence[description.Well], plan: Plan
) -> dict[str, Vector]:
    columns = [history.rates.reshape(len(history.days), -1), history.bhp]
    columns += [history.rates.sum(axis=2), history.mean_pressure[:, None]]
    names = _names([well.name for well in wells])
    series = {
        name: values * dimension(name).factor("metric", plan.units)
        for name, values in zip(names, np.hstack(columns).T, strict=True)
    }
    starts = np.flatnonzero(np.diff(history.step, prepend=-1))
    days = np.add.reduceat(history.days, starts)
    rates = {
        name: np.add.reduceat(each * history.days, starts) / days for name, each in series.items()
    }
    asked = (*plan.quantities, *plan.optional)
    series = complete(series, (), history.days, _plain(asked))
    for name in asked:
        extreme, plain = split_extreme(name)
        if extreme in ("max", "min") and plain in series:
            pick = np.maximum if extreme == "max" else np.minimum
            rates[name] = pick.reduceat(series[plain], starts)
    inside = [name for name in asked if split_extreme(name)[0] not in ("", "max", "min")]
    edges = np.cumsum([0.0, *days])
    rates |= step_values(Series(np.cumsum(history.days), series), edges, (), inside)
    rates = complete(rates, plan.quantities, plan.step_days)
    # An injector's production and a producer's injection are zero, and kept only if asked for.
    idle = {
        f"W{ending}:{well.name}"
        for well in wells
        for ending in STREAMS
        if (ending[1] == "I") != (well.role == "injector")
    }
    return {name: values for name, values in rates.items() if name in asked or name not in idle}


def top_view(
    history: SimulationHistory, grid: Grid, wells: Sequence[description.Well], units: Units
) -> TopView:
    co2 = np.zeros(grid.depth.shape)
    co2[grid.active] = history.co2_saturation
    with np.errstate(invalid="ignore"):
        mean = (co2 * grid.pore_volume).sum(axis=0) / grid.pore_volume.sum(axis=0)
    factor = Dimension.LENGTH.factor("metric", units)
    x, y = (
        np.cumsum([0, *sizes]) * factor for sizes in (grid.sizes[2][0, 0], grid.sizes[1][0, :, 0])
    )
    places = {w.name: (x[w.i - 1 : w.i + 1].mean(), y[w.j - 1 : w.j + 1].mean()) for w in wells}
    corner_x, corner_y = np.meshgrid(x, y)
    label = "CO2 mole fraction \N{MULTIPLICATION SIGN} hydrocarbon saturation"
    return TopView(corner_x, corner_y, mean, label, Dimension.LENGTH.label(units), places)

"""The field's rates before and after, and how NPV spreads over an ensemble."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from hpcopt.arrays import Vector
from hpcopt.report import spread
from hpcopt.report.figures import canvas
from hpcopt.report.optima import Result, distinct, on_same_realizations
from hpcopt.runs.view import RunView
from hpcopt.simulators import quantities
from hpcopt.study.definition import NET_CO2, Definition, label

# More bands than this hide each other: the initial controls and the first optimum keep theirs.
_MOST_BANDS = 3
_OF_STORAGE = {
    NET_CO2: "CO2 stored",
    "FPR": "Average pressure",
    "FGMMO": "Mobile CO2 in the plume",
    "FGMTR": "Trapped CO2",
}


def _streams(definition: Definition) -> dict[str, str]:
    oil = "Brine production" if definition.prices.oil_is_brine else "Oil production"
    streams = {"FOPR": oil, "FWPR": "Water production"}
    if co2 := definition.prices.co2_rates:
        streams |= dict(zip(co2, ("CO2 injection", "CO2 production"), strict=True))
    gas = "Gas production" if definition.prices.co2_in_gas else "Gas production, without CO2"
    streams |= {"FWIR": "Water injection", "FGPR": streams.get("FGPR", gas)}
    # A storage site has its pressure in a figure of its own.
    return (
        streams
        | {"FGIR": streams.get("FGIR", "Gas injection")}
        | ({"FPR": "Average pressure"} if definition.prices.sells else {})
    )


def _legend(view: RunView, results: list[Result]) -> list[Artist]:
    return [canvas.key(result.label, canvas.colour(view, result.position)) for result in results]


def field_rates(view: RunView) -> Figure | None:
    """Each stream that flows, and the pressure. For an ensemble, P50 between P10 and P90."""
    definition, results = view.definition, on_same_realizations(distinct(view))
    flowing = {
        name: title
        for name, title in _streams(definition).items()
        if any(np.any(rates.get(name, 0)) for r in results for rates in r.point.rates.values())
    }
    if not flowing:
        return None
    legend, banded = _legend(view, results), []
    if spread.is_ensemble(definition):
        legend.append(Patch(label="P10 to P90", color=canvas.MUTED, alpha=0.18, lw=0))
        banded = [r.position for r in results if len(results) <= _MOST_BANDS or r.position < 1]
    figure, made = canvas.panels(len(flowing), min(len(flowing), 2), legend, height=1.3)
    edges = canvas.step_edges(definition)
    for axes, (name, title) in zip(made, flowing.items(), strict=True):
        for result in results:
            if found := spread.series(definition, result.point, name):
                low, middle, high = spread.band(*found)
                shade = canvas.colour(view, result.position)
                canvas.stairs(axes, edges, middle, color=shade, lw=1.1)
                if result.position in banded:
                    canvas.stair_band(axes, edges, low, high, shade)
        axes.set_title(title)
        axes.set_ylim(min(0, axes.dataLim.y0), axes.get_ylim()[1] + 0.04 * axes.dataLim.y1)
        canvas.label_amounts(axes, name, quantities.dimension(name).label(definition.units))
        canvas.time_axis(axes, definition)
    return figure


def storage(view: RunView) -> Figure | None:
    """For a site that sells nothing: its tonnes, its pressure, and its plume."""
    definition, results = view.definition, on_same_realizations(distinct(view))
    prices, edges = definition.prices, canvas.step_edges(definition)
    if prices.sells or not any(result.point.tonnes for result in results):
        return None

    def mean(result: Result, name: str) -> Vector | None:
        found = spread.series(definition, result.point, name)
        return None if found is None else found[1] @ found[0]

    known = [name for name in _OF_STORAGE if (y := mean(results[0], name)) is not None and y.any()]
    if not known:
        return None
    figure, made = canvas.panels(len(known), min(len(known), 2), _legend(view, results), height=1.3)
    for axes, name in zip(made, known, strict=True):
        factor, unit = (prices.co2_density, "t") if name == NET_CO2 else definition.shown_unit(name)
        for result in results:
            if (values := mean(result, name)) is None:
                continue
            style: dict[str, Any] = {"color": canvas.colour(view, result.position), "lw": 1.1}
            if name == NET_CO2:
                axes.plot(edges, factor * np.cumsum([0, *values * definition.step_days]), **style)
            else:
                canvas.stairs(axes, edges, factor * values, **style)
        axes.set_title(_OF_STORAGE[name])
        canvas.label_amounts(axes, "", unit)
        canvas.time_axis(axes, definition)
    return figure


def _distribution(axes: Axes, view: RunView, results: list[Result]) -> None:
    name = view.definition.order[0]
    npvs = [np.array([v[name] for v in r.point.by_realization.values()]) for r in results]
    size, title = canvas.objective_axis(view.definition, name, np.concatenate(npvs))
    for result, values in zip(results, npvs, strict=True):
        weights, order = spread.weights_of(view.definition, result.point.rates), np.argsort(values)
        below = 100 * (np.cumsum(weights[order]) - weights[order] / 2)
        shade = canvas.colour(view, result.position)
        axes.plot(values[order] / size, below, "o-", color=shade, lw=1.0, ms=2.8, mew=0)
    axes.set_ylim(0, 100)
    axes.set_yticks([100 * level for level in spread.LEVELS], ["P10", "P50", "P90"])
    axes.set(title=f"Distribution of {label(name)}", xlabel=title, ylabel="Percentile")


def _gains(axes: Axes, view: RunView, results: list[Result]) -> None:
    before, name = results[0].point.by_realization, view.definition.order[0]
    gains = [
        {n: v[name] - before[n][name] for n, v in r.point.by_realization.items() if n in before}
        for r in results[1:]
    ]
    values = (gain for each in gains for gain in each.values())
    size, title = canvas.objective_axis(view.definition, name, values, " less initial")
    for result, each in zip(results[1:], gains, strict=True):
        shade = canvas.colour(view, result.position)
        axes.plot(list(each), np.array(list(each.values())) / size, "o", color=shade, ms=3.4, mew=0)
    axes.axhline(0, color=canvas.GREY, lw=0.9)
    canvas.numbers(axes.xaxis, whole=True)
    axes.set(title="Change in each realization", xlabel="Realization")
    axes.set_ylabel(title)


def npv_spread(view: RunView) -> Figure | None:
    if not spread.is_ensemble(view.definition) or view.initial is None:
        return None
    results = on_same_realizations(distinct(view))
    figure, (left, right) = canvas.panels(2, 2, _legend(view, results), height=1.9)
    _distribution(left, view, results)
    _gains(right, view, results)
    return figure

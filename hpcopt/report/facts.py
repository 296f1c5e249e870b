"""What the report says in words and tables, for its templates to lay out."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpcopt._version import __version__
from hpcopt.formats import display
from hpcopt.report import spread
from hpcopt.report.cost import cost_of
from hpcopt.report.limits import limit_rows
from hpcopt.report.optima import Result, compared, distinct, initial, on_same_realizations, optima
from hpcopt.report.status import stage_reason
from hpcopt.report.verification import verification_of
from hpcopt.runs.view import RunView, stage_label
from hpcopt.simulators.base import CONTROL_DIMENSION
from hpcopt.study.definition import OBJECTIVE_LABELS, OBJECTIVES, Definition
from hpcopt.study.obstacles import describe_obstacle
from hpcopt.units import Dimension

_CONTROL_WORDS = {
    "gas_injection": "Gas injection rate",
    "water_injection": "Water injection rate",
    "bhp": "Bottom-hole pressure",
    "liquid_rate": "Liquid production rate",
    "oil_rate": "Oil production rate",
}
_PRICES = {
    "oil_price": ("Oil price", Dimension.LIQUID_VOLUME),
    "gas_price": ("Gas price", Dimension.GAS_VOLUME),
    "water_production_cost": ("Water production cost", Dimension.LIQUID_VOLUME),
    "water_injection_cost": ("Water injection cost", Dimension.LIQUID_VOLUME),
    "co2_injection_cost": ("CO2 injection cost", None),
    "co2_production_cost": ("CO2 production cost", None),
    "co2_credit": ("CO2 credit", None),
}


def describe_control(definition: Definition, kind: str) -> str:
    is_co2 = kind == "gas_injection" and definition.prices.co2_rates is not None
    return "CO2 injection rate" if is_co2 else _CONTROL_WORDS[kind]


def _objectives(definition: Definition) -> list[str]:
    """NPV, the credit wherever one is paid, and all else that is optimized."""
    credited = definition.prices.co2_rates is not None and any(definition.prices.co2_credit)
    shown = {"npv", *definition.order, *(["npctc"] if credited else [])}
    return [name for name in OBJECTIVES if name in shown]


def _headlines(view: RunView) -> list[tuple[str, Result]]:
    """The first objective's optimum, and the last one's that gives up the least for it."""
    if not (found := optima(view)):
        return []
    lines = [(found[0].label, found[0])]
    later = [(r.stage.gamma, r.position, r) for r in found if r.stage and r.stage.gamma]
    if later:
        gamma, _, result = max(later)
        *earlier, last = (OBJECTIVE_LABELS[name] for name in view.definition.order)
        if result.stage and OBJECTIVES[result.stage.objective] == view.definition.order[-1]:
            kept = f"keeping {100 * gamma:g}% of the best {' and '.join(earlier)}"
            lines.append((f"Best {last}, {kept}", result))
    return lines


def _twins(view: RunView) -> dict[str, Result]:
    """By name, for each optimum that repeats an earlier schedule, the first to have it."""
    return {
        result.name: first
        for first in distinct(view)
        for result in optima(view)
        if result.name != first.name and np.array_equal(result.point.controls, first.point.controls)
    }


def _npv_percentiles(definition: Definition, result: Result) -> list[float]:
    """The mean, P10, P50 and P90."""
    values = np.array([each["npv"] for each in result.point.by_realization.values()])
    weights = spread.weights_of(definition, result.point.by_realization)
    return [weights @ values, *spread.percentiles(values, weights)]


def _span(values: Sequence[float]) -> str:
    ends = dict.fromkeys((min(values), max(values)))
    return " to ".join(f"{end:,.0f}" if abs(end) >= 1e5 else f"{end:,.6g}" for end in ends)


def _basis(view: RunView) -> Iterator[tuple[str, str]]:
    definition, prices, settings = view.definition, view.definition.prices, view.settings
    record = view.store.record
    yield "Simulator", ", ".join([record["simulator"]["kind"], *list(record["files"])[:1]])
    yield "Method", f"{settings.method}, seed {settings.seed}"
    yield "Budget", f"{display.count(settings.max_simulations, 'simulation')} for each stage"
    steps = display.count(len(definition.step_days), "step")
    yield "Schedule", f"{steps} of {_span(definition.step_days)} days"
    wells = display.count(len(definition.wells), "well")
    yield "Controls", f"{int(definition.free.sum()):,} on {wells}"
    for key, (label, volume) in _PRICES.items():
        if any(values := getattr(prices, key)) and (volume or prices.co2_rates):
            yield label, f"{_span(values)} $/{volume.label(definition.units) if volume else 't'}"
    yield "Discount rate", f"{100 * prices.discount_rate:g}% a year"


def _wells(definition: Definition, shown: list[Result]) -> Iterator[dict[str, Any]]:
    """Each well's bounds and its mean control over time, for each type of control that it has."""
    for w, well in enumerate(definition.wells):
        for kind in dict.fromkeys(well.types):
            own = np.array(well.types) == kind
            days = np.array(definition.step_days) * own
            yield {
                "name": well.name,
                "control": describe_control(definition, kind),
                "unit": CONTROL_DIMENSION[kind].label(definition.units),
                "bounds": _span([*definition.low[w, own], *definition.high[w, own]]),
                "means": [np.average(r.point.controls[w], weights=days) for r in shown],
            }


def facts(view: RunView) -> dict[str, Any]:
    definition, results, headlines = view.definition, compared(view), _headlines(view)
    tabled = [*results[:1], *(result for _, result in headlines)]
    # A coordinator writes the report while it still holds the run.
    state, detail = ("finished", "") if view.store.state["finished"] else view.standing
    verified = {r.name: verification_of(view, r.stage, r.point) for r in optima(view) if r.stage}
    return {
        "view": view,
        "state": state,
        "detail": detail,
        "written": time.strftime("%Y-%m-%d %H:%M %Z"),
        "version": __version__,
        "objectives": {name: OBJECTIVE_LABELS[name] for name in _objectives(definition)},
        "start": initial(view),
        "optima": optima(view),
        "results": results,
        "twins": _twins(view),
        "headlines": headlines,
        "has_co2": any(result.point.tonnes and result.point.tonnes[0] for result in results),
        "stages": [(stage_label(stage), stage, stage_reason(stage)) for stage in view.stages],
        "verified": verified,
        "limits": {r.name: limit_rows(view, r.point, verified[r.name].fine) for r in optima(view)},
        "obstacles": [
            (stage_label(stage), describe_obstacle(definition, stage.obstacle))
            for stage in view.stages
            if stage.obstacle
        ],
        "ensemble": definition.realizations if spread.is_ensemble(definition) else None,
        "percentiles": [
            (r, _npv_percentiles(definition, r)) for r in on_same_realizations(results)
        ],
        "cost": cost_of(view),
        "failures": view.failures(5),
        "basis": list(_basis(view)),
        "tabled": tabled,
        "wells": list(_wells(definition, tabled)),
    }

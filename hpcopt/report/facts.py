"""What the report says in words and tables, for its templates to lay out."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpcopt._version import __version__
from hpcopt.formats import display
from hpcopt.report import cash_table, spread
from hpcopt.report.advice import plan_sentences
from hpcopt.report.alternatives import alternatives
from hpcopt.report.cost import cost_of
from hpcopt.report.decision import decision
from hpcopt.report.limits import describe_control, limit_rows, place
from hpcopt.report.optima import Result, compared, distinct, initial, on_same_realizations, optima
from hpcopt.report.shadow_prices import dearest
from hpcopt.report.status import shown_objectives, stage_reason, statistic
from hpcopt.report.verification import verification_of
from hpcopt.runs.cautions import cautions
from hpcopt.runs.view import RunView, stage_label
from hpcopt.simulators import quantities
from hpcopt.simulators.controls import CONTROLS
from hpcopt.study.definition import Definition, label
from hpcopt.study.economics import PRICES
from hpcopt.study.findings import in_force
from hpcopt.study.obstacles import describe_obstacle
from hpcopt.units import VOLUME_OF, Dimension

_MOST_NUMBERS = 4000


def _headlines(view: RunView) -> list[tuple[str, Result]]:
    """The first objective's optimum, and the last one's that gives up the least for it."""
    if not (found := optima(view)):
        return []
    lines = [(found[0].label, found[0])]
    later = [(r.stage.gamma, r.position, r) for r in found if r.stage and r.stage.gamma]
    if later:
        gamma, _, result = max(later)
        *earlier, last = map(label, view.definition.order)
        if (
            result.stage
            and view.definition.objectives[result.stage.objective] == view.definition.order[-1]
        ):
            kept = f"keeping {100 * gamma:g}% of the best {' and '.join(earlier)}"
            lines.append((f"Best {last}, {kept}", result))
    return lines + [
        (r.label, r)
        for r in found[1:]
        if r.stage and r.stage.point and r.stage.point == view.definition.points
    ]


def _twins(view: RunView) -> dict[str, Result]:
    """By name, for each optimum that repeats an earlier schedule, the first to have it."""
    return {
        result.name: first
        for first in distinct(view)
        for result in optima(view)
        if result.name != first.name and result.point.key == first.point.key
    }


def _percentiles(definition: Definition, result: Result) -> list[float]:
    """The first objective's mean, P10, P50 and P90."""
    values = np.array([each[definition.order[0]] for each in result.point.by_realization.values()])
    weights = spread.weights_of(definition, result.point.by_realization)
    return [weights @ values, *spread.percentiles(values, weights)]


def _span(values: Sequence[float]) -> str:
    ends = dict.fromkeys((min(values), max(values)))
    return " to ".join(f"{end:,.0f}" if abs(end) >= 1e5 else f"{end:,.6g}" for end in ends)


def _economics(definition: Definition) -> Iterator[tuple[str, str]]:
    prices = definition.prices
    priced = [(key, title, getattr(prices, key), per) for key, (title, per) in PRICES.items()]
    for name, values in prices.others.items():
        priced.append(
            (name, name, values, VOLUME_OF.get(quantities.dimension(name), Dimension.FRACTION))
        )
    for key, title, values, per in priced:
        if (
            any(values)
            and (per or prices.co2_rates)
            and not (key == "oil_price" and prices.oil_is_brine)
        ):
            values = tuple(price for _, price in prices.dated.get(key, ())) or values
            rise = (
                f", changing {100 * rate:+g}% a year"
                if (rate := prices.escalation.get(key))
                else ""
            )
            unit = (per.label(definition.units) or "unit") if per else "t"
            yield title, f"{_span(values)} {prices.currency}/{unit}{rise}"
    if prices.lump_costs:
        yield "Lump costs", f"{definition.money(sum(cost for _, cost in prices.lump_costs))} in all"
    if any(costs := list(prices.drilling_costs.values())):
        yield (
            "Drilling",
            f"{' to '.join(map(definition.money, dict.fromkeys((min(costs), max(costs)))))} a well",
        )
    if prices.royalty:
        yield "Royalty", f"{100 * prices.royalty:g}% of sales"
    if prices.credit_days is not None:
        yield "Credit ends after", f"{prices.credit_days / 365:g} years"
    how = "daily" if prices.daily else "from each step's end"
    yield (
        "Discount rate",
        f"{100 * prices.discount_rate:g}% a year, {how}, to"
        f" {definition.calendar.day(prices.reference_day)}",
    )


def _basis(view: RunView) -> Iterator[tuple[str, str]]:
    definition, settings = view.definition, view.settings
    record = view.store.record
    yield "Simulator", ", ".join([record["simulator"]["kind"], *list(record["files"])[:1]])
    if found := [*view.findings.lines, *view.findings.warnings]:
        yield "The model", " ".join(found)
    yield "Method", f"{settings.method}, seed {settings.seed}"
    yield "Budget", f"{display.count(settings.max_simulations, 'simulation')} for each stage"
    days = definition.step_days[: len(definition.step_days) - definition.monitored]
    after = sum(definition.step_days[len(days) :])
    then = f", then {after:,.6g} days of monitoring" if after else ""
    span = f", from {definition.calendar.day(0)} to {definition.calendar.day(sum(days))}"
    yield (
        "Schedule",
        f"{display.count(len(days), 'step')} of {_span(days)}"
        f" days{span * definition.calendar.has_dates}{then}",
    )
    rows = [well.plan for well in definition.wells if not well.cap]
    named = {
        "well": {r.subject for r in rows if r.is_well},
        "group": {r.group for r in rows if r.group},
    }
    if subjects := [display.count(len(names), what) for what, names in named.items() if names]:
        yield "Controls", f"{int(definition.free.sum()):,} on {' and '.join(subjects)}"
    if inherited := record.get("from"):
        yield "Started from", inherited["summary"]
    yield from _economics(definition)
    for name, terms in definition.sums.items():
        yield name, " + ".join(f"{weight:g} x {label(term)}" for term, weight in terms.items())
    yield from ((name, function.source) for name, function in definition.functions.items())


def _wells(definition: Definition, shown: list[Result]) -> Iterator[dict[str, Any]]:
    """Each well's bounds and its mean control over time, for each type of control that it has."""
    active = [in_force(definition, r.point.choices.drilling) for r in shown]
    for w, (well, controlled) in enumerate(
        zip(definition.wells, definition.controlled, strict=True)
    ):
        for kind in dict.fromkeys(
            kind for kind, on in zip(well.types, controlled, strict=True) if on
        ):
            own = (np.array(well.types) == kind) & controlled
            days = np.array(definition.step_days) * own
            yield {
                "name": place(well),
                "row": w,
                "kind": kind,
                "steps": own,
                "control": describe_control(definition, kind),
                "unit": CONTROLS[kind].dimension.label(definition.units),
                "bounds": _span([*definition.low[w, own], *definition.high[w, own]]),
                "means": [
                    np.average(r.point.controls[w], weights=days * on[w]) if days @ on[w] else None
                    for r, on in zip(shown, active, strict=True)
                ],
            }


def _in_numbers(
    definition: Definition, result: Result, rows: list[dict[str, Any]]
) -> list[list[tuple[float, float | None] | None]] | None:
    """For each row and step: the control, and what was achieved if that is something else."""
    if not 0 < len(rows) * len(definition.step_days) <= _MOST_NUMBERS:
        return None

    shown = in_force(definition, result.point.choices.drilling)

    def cell(w: int, step: int) -> tuple[float, float | None]:
        well, target = definition.wells[w], float(result.point.controls[w, step])
        is_plain = well.share is None and well.types[step] != "gas_share"
        found = is_plain and spread.series(definition, result.point, well.plan.achieved(step))
        achieved = float(found[1] @ found[0][:, step]) if found else target
        return target, achieved if abs(achieved - target) > 0.01 * max(
            target, 0.01 * well.high[step]
        ) else None

    return [
        [
            cell(row["row"], t) if on else None
            for t, on in enumerate(row["steps"] & shown[row["row"]])
        ]
        for row in rows
    ]


def facts(view: RunView) -> dict[str, Any]:
    definition, results, headlines = view.definition, compared(view), _headlines(view)
    tabled = [*results[:1], *(result for _, result in headlines)]
    # A coordinator writes the report while it still holds the run.
    state, detail = ("finished", "") if view.store.state["finished"] else view.standing
    verified = {r.name: verification_of(view, r.stage, r.point) for r in optima(view) if r.stage}
    used = {*definition.order, *(term for terms in definition.sums.values() for term in terms)}
    wells, steps = (
        list(_wells(definition, tabled)),
        len(definition.step_days) - definition.monitored,
    )
    return {
        "view": view,
        "step_starts": [definition.calendar.day(day) for day in definition.calendar.edges[:steps]],
        "numbers": {r.name: _in_numbers(definition, r, wells) for r in optima(view)},
        "plans": {
            r.name: (list(plan_sentences(definition, r.point, 100)), alternatives(view, r))
            for r in optima(view)
            if definition.decisions
        },
        "show": definition.show,
        "statistic": statistic,
        "decision": decision(view, headlines[0][1]) if headlines else None,
        "prices": {r.name: dearest(view, r.stage, r.point) for r in optima(view) if r.stage},
        "cash": {r.name: cash_table.cash_table(definition, r.point) for r in optima(view)},
        "columns": cash_table,
        "oil_unit": Dimension.LIQUID_VOLUME.label(definition.units),
        "state": state,
        "detail": detail,
        "cautions": cautions(view),
        "written": time.strftime("%Y-%m-%d %H:%M %Z"),
        "version": __version__,
        "objectives": {
            name: label(name)
            for name in shown_objectives(definition)
            if name in used or name != ("npctc" if "npctc_stored" in used else "npctc_stored")
        },
        "start": initial(view),
        "optima": optima(view),
        "results": results,
        "twins": _twins(view),
        "headlines": headlines,
        "has_co2": any(result.point.tonnes and result.point.tonnes[0] for result in results),
        "stages": [
            (stage_label(stage, definition), stage, stage_reason(stage)) for stage in view.stages
        ],
        "verified": verified,
        "limits": {r.name: limit_rows(view, r.point, verified[r.name].fine) for r in optima(view)},
        "obstacles": [
            (stage_label(stage, definition), describe_obstacle(definition, stage.obstacle))
            for stage in view.stages
            if stage.obstacle
        ],
        "ensemble": definition.realizations if spread.is_ensemble(definition) else None,
        "percentiles": [(r, _percentiles(definition, r)) for r in on_same_realizations(results)],
        "cost": cost_of(view),
        "failures": view.failures(5),
        "basis": list(_basis(view)),
        "tabled": tabled,
        "wells": wells,
    }

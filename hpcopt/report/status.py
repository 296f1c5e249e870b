"""A run's status, as JSON and as text."""

import shlex
from typing import Any

from hpcopt.formats import display
from hpcopt.optimize.problem import StageResult
from hpcopt.report.advice import plan_sentences
from hpcopt.report.overruns import overrun_sentences
from hpcopt.report.progress import address_lines, workers_line
from hpcopt.report.shadow_prices import bound_prices, dearest, limit_prices
from hpcopt.report.verification import verification_of
from hpcopt.runs.cautions import cautions
from hpcopt.runs.view import RunView, stage_label
from hpcopt.study.assessment import Assessment
from hpcopt.study.definition import BUILT_IN, Definition, label
from hpcopt.study.obstacles import describe_obstacle

_MOST_LISTED = 5


def stage_reason(stage: StageResult) -> str:
    """Why the stage ended, or that it has not."""
    return stage.reason or ("not ended yet" if stage.started else "not started yet")


def status_json(view: RunView) -> dict[str, Any]:
    (state, detail), calendar = view.standing, view.definition.calendar
    return {
        "name": view.name,
        "state": state,
        "detail": detail,
        "cautions": cautions(view),
        "units": view.definition.units,
        "currency": view.definition.prices.currency,
        "dates": [calendar.day(day) for day in calendar.edges] if calendar.has_dates else None,
        "version": view.store.record.get("version"),
        "simulator": view.findings.program,
        "warnings": view.findings.warnings,
        "deck_differences": view.findings.differences,
        "history": "once" if view.findings.restarts else "each_time",
        "method": view.settings.method,
        "simulations": {"finished": view.finished, "failed": view.failed},
        "imported_simulations": view.imported,
        "from": view.store.record.get("from", {}).get("run"),
        **{key: view.progress.get(key) for key in ("dashboard", "workers", "seconds_left")},
        "stages": [
            {
                "objective": view.definition.objectives[stage.objective],
                "gamma": stage.gamma,
                "point": stage.point,
                "reason": stage_reason(stage),
                "iterations": stage.iterations,
                "rounds": stage.rounds,
                "simulations": stage.simulations,
                "dominated": stage.dominated,
                "best": best and best.to_json(view.definition),
                "verification": best
                and verification_of(view, stage, best).to_json(view.definition),
                "shadow_prices": [p.to_json() for p in limit_prices(view, stage, best)]
                if best
                else [],
                "bound_prices": [p.to_json() for p in bound_prices(view, stage, best)]
                if best
                else [],
                "obstacle": stage.obstacle and describe_obstacle(view.definition, stage.obstacle),
            }
            for stage, best in zip(view.stages, view.best, strict=True)
        ],
    }


def _listed(items: list[str]) -> list[str]:
    more = [f"  and {len(items) - _MOST_LISTED} more"] if len(items) > _MOST_LISTED else []
    return [f"  {item}." for item in items[:_MOST_LISTED]] + more


def shown_objectives(definition: Definition) -> list[str]:
    """Those that are optimized, and then NPV, the credits if one is paid, and the study's own."""
    hidden = set() if definition.prices.credited else {*BUILT_IN} - {"npv", *definition.order}
    return [
        n for n in dict.fromkeys((*definition.order, *definition.objectives)) if n not in hidden
    ]


def statistic(definition: Definition, point: Assessment | None = None) -> str:
    """What an ensemble's values are, with the realizations that a point lacks."""
    ensemble = definition.realizations
    kind = "the mean" if ensemble.tail == 1 else f"the mean of the worst {ensemble.tail:.0%} (CVaR)"
    if point is None or not point.missing:
        return f"{kind} of {len(ensemble.numbers)} realizations"
    return f"{kind} of the {len(point.rates)} realizations that ran, out of {len(ensemble.numbers)}"


def point_lines(point: Assessment, definition: Definition, base: Assessment | None) -> list[str]:
    """A point in words, with its change from `base`."""
    lines = []
    for name in shown_objectives(definition):
        value = point.objectives[name]
        change = display.change(value, base.objectives[name]) if base else ""
        lines.append(f"{label(name):<14} {definition.show(name, value):>17}  {change}".rstrip())
    if point.tonnes and point.tonnes[0]:
        lines.append(f"CO2 stored: {point.tonnes[1]:,.0f} t of {point.tonnes[0]:,.0f} t injected")
    lines += plan_sentences(definition, point, most=30)
    if len(definition.realizations.numbers) > 1:
        lines.append(f"Values are {statistic(definition, point)}.")
    if point.missing:
        named = (f"realization {definition.realizations.describe(n)}" for n in point.missing)
        lines.append(f"Missing, having failed: {', '.join(named)}.")
    if point.feasible:
        lines.append("Feasible: every limit holds.")
    else:
        lines += [f"INFEASIBLE: worst violation {point.violation:.2%}.", *_listed(point.violated)]
    if point.cut_back:
        lines += [
            "It relies on a group target, which the export has, to cut the producers back:",
            *_listed(point.cut_back),
        ]
    if point.off_target:
        lines += ["Priced at what the wells achieved:", *_listed(point.off_target)]
    if point.shut:
        more = f"; and {len(point.shut) - _MOST_LISTED} more" * (len(point.shut) > _MOST_LISTED)
        lines.append(f"Shut: {'; '.join(point.shut[:_MOST_LISTED])}{more}.")
    return lines


def _stage_lines(view: RunView, stage: StageResult, best: Assessment | None) -> list[str]:
    spent = (stage.iterations, "iteration"), (stage.rounds, "round")
    cost = ", ".join(display.count(*each) for each in (*spent, (stage.simulations, "simulation")))
    reason = stage_reason(stage)
    lines = [reason[0].upper() + reason[1:].rstrip(".") + "."]
    if best is not None:
        lines += point_lines(best, view.definition, view.initial)
        verification = verification_of(view, stage, best)
        said = overrun_sentences(verification.overruns) or _listed(verification.peaks)
        lines += [verification.summary, *said]
        objective = view.definition.objectives[stage.objective]
        if prices := [
            price.sentence(view.definition, objective) for price in dearest(view, stage, best)
        ]:
            lines += ["What holds it back:", *_listed(prices)]
    if stage.obstacle is not None:
        lines.append(describe_obstacle(view.definition, stage.obstacle))
    if stage.dominated:
        lines.append("Dominated: another stage's point is at least as good in every objective.")
    return ["", f"{stage_label(stage, view.definition)}: {cost}", *(f"  {line}" for line in lines)]


def status_text(view: RunView) -> str:
    state, detail = view.standing
    lines = [f"{view.name}: {state}. {detail}".rstrip()]
    lines += [f"CAUTION: {sentence}" for sentence in cautions(view)]
    lines.append(f"Simulations: {view.finished:,} finished, {view.failed:,} failed.")
    lines += [*view.findings.lines, *view.findings.warnings]
    if (calendar := view.definition.calendar).has_dates:
        lines.append(
            f"The schedule runs from {calendar.day(0)} to {calendar.day(calendar.edges[-1])}."
        )
    if inherited := view.store.record.get("from"):
        lines.append(inherited["summary"])
    if progress := view.progress:
        lines.append(f"Workers: {workers_line(progress)}.")
        lines += address_lines(progress)
    for failure in view.failures(1):
        lines.append(f"Last failure: {failure.message} (log: {failure.log})")
    if start := view.initial:
        standing = "feasible" if start.feasible else f"worst violation {start.violation:.2%}"
        first = view.definition.order[0]
        value = f"{label(first)} {view.definition.show(first, start.objectives[first])}"
        lines.append(f"{view.initial_label}: {value}, {standing}. Changes below are from there.")
    for stage, best in zip(view.stages, view.best, strict=True):
        lines += _stage_lines(view, stage, best)
    if state in ("interrupted", "failed"):
        lines += ["", f"To go on: hpcopt resume {shlex.quote(str(view.folder.path))}"]
    elif state == "finished" and view.folder.report.exists():
        lines += ["", f"Report: {view.folder.report}"]
    return display.printable("\n".join(lines))

"""A run's status, as JSON and as text."""

import shlex
from typing import Any

from hpcopt.formats import display
from hpcopt.optimize.problem import StageResult
from hpcopt.report.progress import address_lines, workers_line
from hpcopt.report.verification import verification_of
from hpcopt.runs.view import RunView, stage_label
from hpcopt.study.assessment import Assessment
from hpcopt.study.definition import OBJECTIVE_LABELS, OBJECTIVES, Definition
from hpcopt.study.obstacles import describe_obstacle

_MOST_LISTED = 5


def stage_reason(stage: StageResult) -> str:
    """Why the stage ended, or that it has not."""
    return stage.reason or ("not ended yet" if stage.started else "not started yet")


def status_json(view: RunView) -> dict[str, Any]:
    state, detail = view.standing
    return {
        "name": view.name,
        "state": state,
        "detail": detail,
        "units": view.definition.units,
        "method": view.settings.method,
        "simulations": {"finished": view.finished, "failed": view.failed},
        **{key: view.progress.get(key) for key in ("dashboard", "workers", "seconds_left")},
        "stages": [
            {
                "objective": OBJECTIVES[stage.objective],
                "gamma": stage.gamma,
                "reason": stage_reason(stage),
                "iterations": stage.iterations,
                "rounds": stage.rounds,
                "simulations": stage.simulations,
                "dominated": stage.dominated,
                "best": best and best.to_json(view.definition),
                "verification": best and verification_of(view, stage, best).to_json(),
                "obstacle": stage.obstacle and describe_obstacle(view.definition, stage.obstacle),
            }
            for stage, best in zip(view.stages, view.best, strict=True)
        ],
    }


def _listed(items: list[str]) -> list[str]:
    more = [f"  and {len(items) - _MOST_LISTED} more"] if len(items) > _MOST_LISTED else []
    return [f"  {item}." for item in items[:_MOST_LISTED]] + more


def point_lines(point: Assessment, definition: Definition, base: Assessment | None) -> list[str]:
    """A point in words, with its change from `base`."""
    credited = definition.prices.co2_rates is not None and any(definition.prices.co2_credit)
    lines = []
    for name in OBJECTIVES if credited else OBJECTIVES[:1]:
        value = point.objectives[name]
        change = display.change(value, base.objectives[name]) if base else ""
        lines.append(f"{OBJECTIVE_LABELS[name]:<15}{display.dollars(value):>17}  {change}".rstrip())
    if point.tonnes and point.tonnes[0]:
        lines.append(f"CO2 stored: {point.tonnes[1]:,.0f} t of {point.tonnes[0]:,.0f} t injected")
    if (members := len(definition.realizations.numbers)) > 1:
        tail = definition.realizations.tail
        statistic = "the mean" if tail == 1 else f"the mean of the worst {tail:.0%} (CVaR)"
        lines.append(f"Values are {statistic} of {members} realizations.")
    if point.missing:
        lines.append(f"Missing realizations: {', '.join(map(str, point.missing))}.")
    if point.feasible:
        lines.append("Feasible: every limit holds.")
    else:
        lines += [f"INFEASIBLE: worst violation {point.violation:.2%}.", *_listed(point.violated)]
    if point.off_target:
        lines += ["Priced at what the wells achieved:", *_listed(point.off_target)]
    return lines


def _stage_lines(view: RunView, stage: StageResult, best: Assessment | None) -> list[str]:
    spent = (stage.iterations, "iteration"), (stage.rounds, "round")
    cost = ", ".join(display.count(*each) for each in (*spent, (stage.simulations, "simulation")))
    reason = stage_reason(stage)
    lines = [reason[0].upper() + reason[1:].rstrip(".") + "."]
    if best is not None:
        lines += point_lines(best, view.definition, view.initial)
        verification = verification_of(view, stage, best)
        lines += [verification.summary, *_listed(verification.peaks)]
    if stage.obstacle is not None:
        lines.append(describe_obstacle(view.definition, stage.obstacle))
    if stage.dominated:
        lines.append("Dominated: another stage's point is at least as good in every objective.")
    return ["", f"{stage_label(stage)}: {cost}", *(f"  {line}" for line in lines)]


def status_text(view: RunView) -> str:
    state, detail = view.standing
    lines = [f"{view.name}: {state}. {detail}".rstrip()]
    lines.append(f"Simulations: {view.finished:,} finished, {view.failed:,} failed.")
    if progress := view.progress:
        lines.append(f"Workers: {workers_line(progress)}.")
        lines += address_lines(progress)
    for failure in view.failures(1):
        lines.append(f"Last failure: {failure.message} (log: {failure.log})")
    if start := view.initial:
        standing = "feasible" if start.feasible else f"worst violation {start.violation:.2%}"
        lines.append(
            f"Initial controls: NPV {display.dollars(start.objectives['npv'])}, {standing}. "
            "Changes below are from these."
        )
    for stage, best in zip(view.stages, view.best, strict=True):
        lines += _stage_lines(view, stage, best)
    if state in ("interrupted", "failed"):
        lines += ["", f"To go on: hpcopt resume {shlex.quote(str(view.folder.path))}"]
    elif state == "finished" and view.folder.report.exists():
        lines += ["", f"Report: {view.folder.report}"]
    return display.printable("\n".join(lines))

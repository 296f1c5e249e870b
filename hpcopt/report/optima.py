"""The points that a run has to show: its initial controls, and each stage's best."""

from dataclasses import dataclass, replace

from hpcopt.optimize.problem import StageResult, is_inner
from hpcopt.runs.view import RunView, stage_label
from hpcopt.study.assessment import Assessment
from hpcopt.study.definition import Definition


@dataclass(frozen=True)
class Result:
    """A simulated schedule. The initial controls have no stage, and the position -1."""

    label: str
    name: str  # for files, and for the rows of tables
    point: Assessment
    stage: StageResult | None = None
    position: int = -1


def stage_name(stage: StageResult, definition: Definition) -> str:
    """ "npv" or "npctc_gamma_0p99": with no dot, which a simulator would take for an ending."""
    gamma = f"_gamma_{stage.gamma:.12g}".replace(".", "p") if stage.gamma else ""
    inside = is_inner(stage.point, definition.points)
    return definition.objectives[stage.objective] + gamma + f"_point_{stage.point}" * inside


def optima(view: RunView) -> list[Result]:
    """The best point so far of each stage that has one."""
    return [
        Result(
            f"Best {stage_label(stage, view.definition)}",
            stage_name(stage, view.definition),
            point,
            stage,
            position,
        )
        for position, (stage, point) in enumerate(zip(view.stages, view.best, strict=True))
        if point is not None
    ]


def initial(view: RunView) -> Result | None:
    return Result(view.initial_label, "initial", view.initial) if view.initial else None


def compared(view: RunView) -> list[Result]:
    """The initial controls, then the optima."""
    return [result for result in (initial(view), *optima(view)) if result]


def distinct(view: RunView) -> list[Result]:
    """Each schedule once, under the first that has it: stages may end at the same one."""
    first: dict[bytes, Result] = {}
    for result in compared(view):
        first.setdefault(result.point.key, result)
    return list(first.values())


def on_same_realizations(results: list[Result]) -> list[Result]:
    """Without the realizations that any of them lacks, so that a failure is never a gain."""
    missing = {number for result in results for number in result.point.missing}
    if any(missing >= result.point.rates.keys() for result in results):
        return results

    def reduced(point: Assessment) -> Assessment:
        kept = [number for number in point.rates if number not in missing]
        values = {number: point.by_realization[number] for number in kept}
        return replace(point, rates={n: point.rates[n] for n in kept}, by_realization=values)

    return [replace(result, point=reduced(result.point)) for result in results]

"""The points that a run has to show: its initial controls, and each stage's best."""

from dataclasses import dataclass

from hpcopt.optimize.problem import StageResult
from hpcopt.runs.view import RunView, stage_label
from hpcopt.study.assessment import Assessment
from hpcopt.study.definition import OBJECTIVES


@dataclass(frozen=True)
class Result:
    """A simulated schedule. The initial controls have no stage, and the position -1."""

    label: str
    name: str  # for files, and for the rows of tables
    point: Assessment
    stage: StageResult | None = None
    position: int = -1


def stage_name(stage: StageResult) -> str:
    """ "npv" or "npctc_gamma_0p99": with no dot, which a simulator would take for an ending."""
    gamma = f"_gamma_{stage.gamma:.12g}".replace(".", "p") if stage.gamma else ""
    return OBJECTIVES[stage.objective] + gamma


def optima(view: RunView) -> list[Result]:
    """The best point so far of each stage that has one."""
    return [
        Result(f"Best {stage_label(stage)}", stage_name(stage), point, stage, position)
        for position, (stage, point) in enumerate(zip(view.stages, view.best, strict=True))
        if point is not None
    ]


def initial(view: RunView) -> Result | None:
    return Result("Initial controls", "initial", view.initial) if view.initial else None


def compared(view: RunView) -> list[Result]:
    """The initial controls, then the optima."""
    return [result for result in (initial(view), *optima(view)) if result]

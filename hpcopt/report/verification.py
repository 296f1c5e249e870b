"""What is known of how a stage's answer holds in finer time steps, as JSON and in words."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.formats import display
from hpcopt.optimize.problem import StageResult
from hpcopt.report.limits import readings
from hpcopt.report.overruns import Overrun, overruns
from hpcopt.runs.view import RunView
from hpcopt.study.assessment import Assessment, objectives_json
from hpcopt.study.definition import Definition, label

# A peak is told where it is beyond the worst average by this share of the limit's scale.
_PEAKS_FROM = 0.02


@dataclass(frozen=True)
class Verification:
    step_days: float | None  # None if nothing was verified
    holds: bool | None
    summary: str
    fine: Assessment | None  # the answer in the finer steps
    peaks: list[str]
    overruns: list[Overrun]

    def to_json(self, definition: Definition) -> dict[str, Any]:
        return {
            "step_days": self.step_days,
            "holds": self.holds,
            **objectives_json(
                self.fine.objectives if self.fine else dict.fromkeys(definition.objectives)
            ),
            "max_violation": self.fine and self.fine.violation,
            "summary": self.summary,
            "peaks": self.peaks,
            "overruns": [each.sentence for each in self.overruns],
        }


def _peaks(definition: Definition, point: Assessment) -> list[str]:
    found = []
    for reading in readings(definition, point):
        limit, sign = reading.limit, 1 if reading.limit.side == "max" else -1
        if reading.peaks is None:
            continue
        beyond = sign * (reading.peaks - limit.values) / limit.scales
        if beyond[worst := int(np.argmax(beyond))] + reading.room.min() > _PEAKS_FROM:
            factor, unit = definition.shown_unit(limit.quantity)
            peak, mean, bound = (
                f"{factor * each[worst]:,.6g}"
                for each in (reading.peaks, reading.values, limit.values)
            )
            found.append(
                f"{limit.quantity} {'peaks at' if sign > 0 else 'dips to'} "
                f"{f'{peak} {unit}'.strip()} inside step {limit.steps[worst] + 1}, where its "
                f"average is {mean} and its limit {bound}"
            )
    return found


def _why_not(view: RunView, stage: StageResult, best: Assessment) -> str:
    if view.store.record["simulator"]["kind"] != "flow":
        return "hpcopt cannot set this simulator's time steps"
    if view.settings.verify_step_days is None:
        return "the run began before hpcopt verified answers"
    if not view.settings.verify_step_days:
        return "the study turns that off, or asks for steps that are no finer than its own"
    if stage.verdict is not None:
        return "that simulation failed"
    if not best.feasible:
        return "only a feasible answer is"
    return "the budget left no simulation for it" if stage.finished else "the stage has not ended"


def _summary(view: RunView, stage: StageResult, best: Assessment, fine: Assessment) -> str:
    assert stage.verdict is not None
    days, verdict = f"{view.verify_step_days:.3g} days", stage.verdict
    definition = view.definition
    names = dict.fromkeys((definition.order[0], definition.objectives[stage.objective]))
    parts = [
        f"{label(name)} is {definition.show(name, fine.objectives[name])} "
        f"({display.change(fine.objectives[name], best.objectives[name]) or 'unchanged'})"
        for name in names
    ]
    if view.definition.limits and not verdict.limits_hold:
        parts.insert(0, fine.violated[0] if fine.violated else "a limit is broken")
    elif view.definition.limits:
        within = f" to within {fine.violation:.2%}" if fine.violation >= 5e-5 else ""
        parts.insert(
            0,
            f"every limit holds{within}"
            + " on its steps' averages" * bool(overruns(definition, fine)),
        )
    found = f"in time steps of {days}: {', and '.join(parts)}."
    if not verdict.limits_hold:
        return f"DOES NOT HOLD {found} A larger budget gives it room to be corrected."
    if not verdict.objective_holds:
        option = f"--solver-max-time-step-in-days={view.verify_step_days:.3g}"
        return f'VALUE DOES NOT HOLD {found} To optimize in those steps, add the option "{option}".'
    return f"Verified {found}"


def verification_of(view: RunView, stage: StageResult, best: Assessment) -> Verification:
    """Peaks are those of the finer steps, if there are any."""
    fine = view.verified(stage)
    if fine is None or stage.verdict is None:
        summary = f"Not verified in finer time steps: {_why_not(view, stage, best)}."
        return Verification(
            None,
            None,
            summary,
            None,
            _peaks(view.definition, best),
            overruns(view.definition, best),
        )
    return Verification(
        view.verify_step_days,
        stage.verdict.limits_hold and stage.verdict.objective_holds,
        _summary(view, stage, best, fine),
        fine,
        _peaks(view.definition, fine),
        overruns(view.definition, fine),
    )

"""The report's first screen: what to do, what it gains, how sure it is, and what holds it back."""

from collections.abc import Iterator
from dataclasses import dataclass

from hpcopt.formats import display
from hpcopt.report import spread
from hpcopt.report.advice import actions
from hpcopt.report.optima import Result, initial, on_same_realizations
from hpcopt.report.overruns import overrun_sentences
from hpcopt.report.shadow_prices import dearest
from hpcopt.report.verification import verification_of
from hpcopt.runs.view import RunView
from hpcopt.study.definition import BUILT_IN, label

_PRICES = 3


@dataclass(frozen=True)
class Decision:
    """Each part is a list of sentences."""

    overruns: list[str]
    actions: list[str]
    gains: list[str]
    confidence: list[str]
    obstacles: list[str]


def _gains(view: RunView, start: Result, result: Result) -> Iterator[str]:
    definition, base = view.definition, start.label.lower()
    if not start.point.feasible:
        yield (
            f"The field could not run the present plan (the {base}): it breaks a limit by"
            f" {start.point.violation:.0%}."
            + " This one keeps every limit as the study states it."
            * bool(result.point.feasible)
        )
    for name in definition.order[:2]:
        now, was = (each.point.objectives[name] for each in (result, start))
        relative = f" ({change})" if (change := display.change(now, was)) else ""
        gain = f"{definition.show(name, abs(now - was))} {'more' if now >= was else 'less'}"
        subject = label(name) if name in BUILT_IN else f"The objective {name}"
        other = f"with the {base}" if start.point.feasible else "that plan has on paper"
        yield f"{subject} is {definition.show(name, now)}, which is {gain} than {other}{relative}."


def _confidence(view: RunView, start: Result | None, result: Result) -> Iterator[str]:
    assert result.stage is not None
    check, first = verification_of(view, result.stage, result.point), view.definition.order[0]
    if not result.point.feasible:
        yield f"It breaks a limit by {result.point.violation:.1%}, so it is no plan to run."
    elif check.holds is None:
        yield "It was not simulated again in finer time steps."
    else:
        verb = "holds" if check.holds else "does not hold"
        how = "On its steps' averages, it" if check.overruns else "It"
        yield (
            f"{how} {verb} when simulated again in finer time steps, of {check.step_days:.3g} days."
        )
    if result.stage.fell_back:
        yield f"{result.stage.reason.rpartition('. ')[2]}."
    if spread.is_ensemble(view.definition) and start is not None:
        was, now = (each.point.by_realization for each in on_same_realizations([start, result]))
        gains = [now[n][first] - was[n][first] for n in now if n in was]
        if gains:
            yield (
                f"It gains in {sum(gain > 0 for gain in gains)} of {len(gains)} realizations; the"
                f" {'least gain' if min(gains) >= 0 else 'worst loss'} is"
                f" {view.definition.show(first, abs(min(gains)))}."
            )
    else:
        yield "It rests on one model of the reservoir, whose own uncertainty is not counted."
    yield (
        "The search converged."
        if result.stage.converged
        else "The search had not converged, so more simulations may gain more."
    )


def decision(view: RunView, result: Result) -> Decision:
    """For the first stage's answer."""
    assert result.stage is not None
    definition, start = view.definition, initial(view)
    passed = verification_of(view, result.stage, result.point).overruns
    prices = dearest(view, result.stage, result.point)[:_PRICES]
    obstacles = [f"{price.sentence(definition, definition.order[0])}." for price in prices]
    none = (
        "No limit or bound was found to cost anything."
        if result.stage.multipliers is not None
        else "The run has not estimated what its limits cost."
    )
    return Decision(
        overrun_sentences(passed),
        actions(definition, start.point, result.point) if start else [],
        list(_gains(view, start, result)) if start else [],
        list(_confidence(view, start, result)),
        obstacles or [none] * bool(definition.free.any()),
    )

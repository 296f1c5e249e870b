"""The report's first screen: what to do, what it gains, how sure it is, and what holds it back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.formats import display
from hpcopt.report import spread
from hpcopt.report.limits import describe_control, place
from hpcopt.report.optima import Result, initial, on_same_realizations
from hpcopt.report.shadow_prices import dearest
from hpcopt.report.verification import verification_of
from hpcopt.runs.view import RunView
from hpcopt.simulators.controls import CONTROLS, ControlType
from hpcopt.study.assessment import Assessment
from hpcopt.study.definition import BUILT_IN, Definition, label

# A smaller change than this share is not worth a sentence.
_NOTED = 0.02
_NAMED, _PRICES = 4, 3


@dataclass(frozen=True)
class Decision:
    """Each part is a list of sentences."""

    actions: list[str]
    gains: list[str]
    confidence: list[str]
    obstacles: list[str]


def _some(names: Sequence[str]) -> str:
    names = [*names[:_NAMED], *[f"{len(names) - _NAMED} more"] * (len(names) > _NAMED)]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _flow(definition: Definition, kind: ControlType) -> tuple[str, list[str]]:
    """What a control on a pressure moves: in words, and as the endings of summary names."""
    if phase := CONTROLS[kind].phase:
        return f"{phase.capitalize()} injection", [f"{phase[0]}IR"]
    if any(definition.prices.gas_price) and not definition.prices.sells_oil:
        return "Gas production", ["GPR"]
    return "Liquid production", ["OPR", "WPR"]


def _totals(definition: Definition, point: Assessment, kind: ControlType) -> tuple[Vector, bool]:
    """Each row's control over time. On a pressure it is what flowed, and True, if that is known."""
    control, days = CONTROLS[kind], np.array([w.types for w in definition.wells]) == kind
    days = days * np.array(definition.step_days)
    endings = _flow(definition, kind)[1]
    flows = np.zeros(days.shape)
    for w in np.flatnonzero(days.any(axis=1)) if control.is_pressure else ():
        for name in map(definition.wells[w].plan.summary_name, endings):
            if found := spread.series(definition, point, name):
                flows[w] += found[1] @ found[0]
    return ((flows if flows.any() else point.controls) * days).sum(axis=1), bool(flows.any())


def _actions(definition: Definition, before: Assessment, after: Assessment) -> Iterator[str]:
    for kind in dict.fromkeys(kind for well in definition.wells for kind in well.types):
        (was, in_flows), (now, also) = (_totals(definition, each, kind) for each in (before, after))
        if in_flows != also or not was.any():
            continue
        moved = (now - was) / np.maximum(was, 0.1 * was.sum() / np.count_nonzero(was))
        order = np.argsort(-np.abs(now - was), kind="stable")
        up, down = (
            [place(definition.wells[w]) for w in order if sign * moved[w] > _NOTED]
            for sign in (1, -1)
        )
        what = _flow(definition, kind)[0] if in_flows else describe_control(definition, kind)
        ways = [f"{way} at {_some(names)}" for way, names in (("up", up), ("down", down)) if names]
        if ways:
            overall = display.change(now.sum(), was.sum())
            yield f"{what} changes by {overall} overall: {'; '.join(ways)}."


def _gains(view: RunView, start: Result, result: Result) -> Iterator[str]:
    definition, base = view.definition, start.label.lower()
    if not start.point.feasible:
        yield (
            f"The field could not run the present plan (the {base}): it breaks a limit by"
            f" {start.point.violation:.0%}."
            + " This one keeps every limit."
            * result.point.feasible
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
        yield f"It {verb} when simulated again in finer time steps, of {check.step_days:.3g} days."
    if spread.is_ensemble(view.definition) and start is not None:
        was, now = (each.point.by_realization for each in on_same_realizations([start, result]))
        gains = [now[n][first] - was[n][first] for n in now if n in was]
        if gains:
            yield (
                f"It gains in {sum(gain > 0 for gain in gains)} of {len(gains)} realizations; the"
                f" worst changes by {view.definition.show(first, min(gains))}."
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
    actions = list(_actions(definition, start.point, result.point)) if start else []
    if start is not None and not actions:
        actions = ["Keep each well's overall rate or pressure much as it is."]
    prices = dearest(view, result.stage, result.point)[:_PRICES]
    obstacles = [f"{price.sentence(definition, definition.order[0])}." for price in prices]
    none = (
        "No limit or bound was found to cost anything."
        if result.stage.multipliers is not None
        else "The run has not estimated what its limits cost."
    )
    return Decision(
        actions,
        list(_gains(view, start, result)) if start else [],
        list(_confidence(view, start, result)),
        obstacles or [none],
    )

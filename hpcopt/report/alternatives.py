"""The other plans that a run simulated, beside its answer and with the same controls."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcopt.formats import display
from hpcopt.loop.rows import Outcome, latest_rows
from hpcopt.optimize.problem import Role
from hpcopt.report import spread
from hpcopt.report.advice import listed
from hpcopt.report.optima import Result
from hpcopt.runs.simulations import objective_column
from hpcopt.runs.view import RunView
from hpcopt.study.decisions.layout import Choices, Layout

_SHOWN, _MOST_JUDGED = 5, 200


@dataclass(frozen=True)
class Alternative:
    choices: Choices
    change: str  # from the answer, in words
    loss: float  # of the objective, on the mean of the realizations that both have


@dataclass(frozen=True)
class OptionalWell:
    well: str
    is_drilled: bool
    #: The best plan with it less the best without it, its cost included. None if one is unknown.
    worth: float | None


@dataclass(frozen=True)
class Alternatives:
    plans: list[Alternative]
    wells: list[OptionalWell]


def _changes(view: RunView, answer: Choices, other: Choices) -> Iterator[str]:
    if dropped := [well for well in answer.drilling if well not in other.drilling]:
        yield f"without {listed(dropped)}"
    if added := [well for well in other.drilling if well not in answer.drilling]:
        yield f"with {listed(added)}"
    shared = [well for well in other.drilling if well in answer.drilling]
    if shared != [well for well in answer.drilling if well in shared]:
        yield f"in the order {', '.join(other.drilling)}"
    elif not (dropped or added) and other.drilling != answer.drilling:
        yield "opening on other days"
    left = {*(view.definition.decisions.drilled if view.definition.decisions else ())} - {
        *other.drilling
    }
    for well, head in other.positions.items():
        yield from [f"{well} at {head}"] * (head != answer.positions[well] and well not in left)
    for name, value in other.parameters.items():
        shown = value if isinstance(value, str) else display.plain(value)
        yield from [f"{name} = {shown}"] * bool(value != answer.parameters[name])


def _comparable(view: RunView, result: Result) -> dict[bytes, dict[int, int]]:
    """By plan, each realization's row: of the latest controls with which plans were compared."""
    store, layout = view.store, Layout(view.definition)
    x, role, outcome, member = map(store.read, ("x", "role", "outcome", "realization"))
    free, answer = int(view.definition.free.sum()), result.point.plan.tobytes()
    groups: dict[bytes, dict[bytes, dict[int, int]]] = {}
    for _, row in sorted(latest_rows(store).items()):
        if role[row] != Role.VERIFICATION and outcome[row] == Outcome.FINISHED:
            plans = groups.setdefault(x[row, :free].tobytes(), {})
            plans.setdefault(x[row, free:].tobytes(), {})[int(member[row])] = row
    counts = ~layout.space.idle(result.point.plan)
    own = [
        (np.frombuffer(controls), plans[answer])
        for controls, plans in groups.items()
        if answer in plans
    ]
    for controls, plans in reversed(groups.items()):
        same = [rows for each, rows in own if (each == np.frombuffer(controls))[counts].all()]
        if same and plans.keys() - {answer}:
            return plans | {answer: same[0]}
    return {}


def alternatives(view: RunView, result: Result) -> Alternatives:
    """Only plans that keep the limits as well as the answer's did count."""
    assert result.stage is not None and view.definition.decisions is not None
    definition, answer, found = view.definition, result.point.choices, list[Alternative]()
    plans, layout = _comparable(view, result), Layout(view.definition)
    values = view.store.read(objective_column(definition.objectives[result.stage.objective]))
    numbers, base = view.store.read("number"), plans.pop(result.point.plan.tobytes(), {})

    def loss(rows: dict[int, int]) -> float:
        both = [number for number in rows if number in base]
        gaps = [values[base[number]] - values[rows[number]] for number in both]
        return float(spread.weights_of(definition, both) @ gaps) if both else np.inf

    def violation(rows: dict[int, int]) -> float:
        point = view.assess(
            [int(numbers[rows[n]]) if n in rows else -1 for n in definition.realizations.numbers]
        )
        floors = result.stage.floors if result.stage else ()
        is_short = point is None or any(np.array([*point.objectives.values()]) < floors)
        return np.inf if is_short or point is None else point.violation

    optional = layout.decisions.drilling.optional if layout.decisions.drilling else ()
    most = max(view.settings.constraint_tolerance, violation(base)) if base else 0.0
    worths: dict[str, float] = {}
    judged = 0
    for plan, rows in sorted(plans.items(), key=lambda each: loss(each[1])):
        choices = layout.choices(np.frombuffer(plan))
        tells = [
            w
            for w in optional
            if w not in worths and (w in choices.drilling) != (w in answer.drilling)
        ]
        if (
            (len(found) >= _SHOWN and not tells)
            or not np.isfinite(loss(rows))
            or judged > _MOST_JUDGED
        ):
            continue
        judged += 1
        if violation(rows) <= most:
            worths |= {well: loss(rows) * (1 if well in answer.drilling else -1) for well in tells}
            found.append(
                Alternative(choices, "; ".join(_changes(view, answer, choices)), loss(rows))
            )
    return Alternatives(
        found[:_SHOWN], [OptionalWell(w, w in answer.drilling, worths.get(w)) for w in optional]
    )

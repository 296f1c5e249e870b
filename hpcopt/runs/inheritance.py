"""What a run takes over from another: its simulations if the model is the same, else a guess."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.errors import InputError
from hpcopt.execution.jobs import JobResult
from hpcopt.formats.display import count
from hpcopt.loop.checkpoint import restore
from hpcopt.loop.rows import Outcome, Request, latest_rows
from hpcopt.optimize.ensemble import Members
from hpcopt.optimize.methods import METHODS
from hpcopt.optimize.perturbations import held
from hpcopt.optimize.problem import Problem, Role
from hpcopt.optimize.serialize import to_plain
from hpcopt.optimize.sqp import linear_constraints
from hpcopt.runs.findings import Findings
from hpcopt.runs.provenance import model_digests
from hpcopt.runs.simulations import Simulations, stored_controls, stored_rates
from hpcopt.runs.view import RunView
from hpcopt.simulators.base import Output, SimulationFailure
from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.quantities import complete, is_cumulative, split_extreme
from hpcopt.study.cash_flow import Rates
from hpcopt.study.decisions.layout import Layout
from hpcopt.study.definition import Decisions, Definition, Well
from hpcopt.study.outputs import Outputs
from hpcopt.study.streams import Streams
from hpcopt.study.study import Study

# The start is the point with the most objective, less so many times its mean violation.
_PRICE_OF_VIOLATION = 3.0
# Rounding, as a distance in normalized controls.
_SAME = 1e-9
# A cap has not touched a simulation whose peaks are under this share of it.
_CLEAR_OF_CAP = 0.99


@dataclass(frozen=True)
class _Simulation:
    controls: Matrix
    plan: Vector
    member: int
    rates: Rates
    outputs: Vector
    repeatable: bool  # the new study would simulate the same, as no cap that differs held it back


@dataclass(frozen=True)
class Origin:
    """What a run records of the one that it began from. Simulations have the new run's numbers."""

    run: str
    summary: str
    start: list[float]  # normalized
    numbers: list[int] = field(default_factory=list)  # those of the start, if any, come first
    points: list[list[int]] = field(default_factory=list)  # that could be an answer
    initial: list[int] | None = None  # the study's own initial controls

    def begin(
        self,
        checkpoint: dict[str, Any],
        problem: Problem,
        learnt: Any = None,
        kept: set[int] | None = None,
    ) -> dict[str, Any]:
        """A first checkpoint, moved to the start and given what the run inherits.

        Of a damaged store, only the simulations that were `kept` are left to inherit.
        """
        numbers = [n for n in self.numbers if kept is None or n in kept]
        points = [point for point in self.points if kept is None or kept.issuperset(point)]
        settings, state = restore(checkpoint)
        stage, members = state.stages[0], len(problem.ensemble.weights)
        assert state.batch is not None
        state.batch.controls[:] = self.start
        if isinstance(learnt, (method := METHODS[settings.method]).state_type):
            stage.method_state = method.inherit(problem, learnt)
        if self.numbers:
            stage.inherited = np.array([n for n in numbers if n >= members], dtype=np.int64)
            stage.inherited_points = np.array(points, dtype=np.int64).reshape(-1, members)
            state.asked = max(members, max(self.numbers) + 1)
        if 0 in self.numbers:
            state.batch.role[:], stage.simulations, stage.rounds = Role.IMPORTED, 0, 0
        return checkpoint | {"search": to_plain(state), "asked": state.asked}


@dataclass(frozen=True)
class Inheritance:
    origin: Origin
    simulations: list[_Simulation] = field(default_factory=list)  # as the origin's numbers
    learnt: Any = None  # the method's state at the end of the old run's first stage
    findings: Findings | None = None  # if its simulations were taken over
    histories: Path | None = None  # if it has the same model

    def rows(self, work: Simulations) -> Iterator[dict[str, Any]]:
        definition = work.study.definition
        for number, each in zip(self.origin.numbers, self.simulations, strict=True):
            is_start = number < len(definition.realizations.numbers)
            x = (
                np.array(self.origin.start)
                if is_start
                else work.study.layout.x(each.controls, each.plan)
            )
            request = Request(number, x, each.member, 0, 0, Role.IMPORTED)
            done = JobResult("imported", "returned", Output(dict(each.rates)))
            own = {"outcome": Outcome.FINISHED, "duration": np.nan, "controls": each.controls}
            yield vars(request) | work.row(request, done) | own


def _model_difference(old: RunView, study: Study) -> str | None:
    record = old.store.record
    if record["simulator"] != study.simulator_settings.identity():
        return "its [simulator] settings differ"
    digests = model_digests(study)
    if list(record["files"].values()) != list(digests.values()):
        return "its model's files differ"
    ours, was = dict(enumerate(study.realization_names)), old.definition.realizations
    if any(
        ours.get(number, name) != name for number, name in zip(was.numbers, was.names, strict=False)
    ):
        return "its realizations are other ones"
    return None


def _decided(definition: Definition) -> tuple[set[str], ...]:
    decisions = definition.decisions or Decisions()
    return {*decisions.drilled}, {*decisions.moved}, {each.name for each in decisions.parameters}


def _difference(old: RunView, study: Study) -> str | None:
    """Why the old run's simulations of the same model are not this study's, if they are not."""
    was, now = old.definition, study.definition
    if _decided(was) != _decided(now):
        return "it drills or moves other wells, or has other parameters"
    if (was.units, was.step_days) != (now.units, now.step_days):
        return "its units or steps differ"
    if (was.start, was.start_day or 0) != (now.start, now.start_day or 0):
        return "it starts at another time"
    if {w.plan for w in was.wells if not w.cap} != {w.plan for w in now.wells if not w.cap}:
        return "its wells, their types of control or their pressure limits differ"
    return None


def _needed(old: RunView, study: Study, rates: Rates) -> Rates:
    """The rates with all that the study needs, or a SimulationFailure that says what they lack."""
    definition, plan = study.definition, study.plan
    given = {
        name: values
        for name, values in rates.items()
        if not name.startswith(("function(", "opens(", "parameter(", "beyond("))
    }
    if old.store.record["simulator"]["kind"] != "python":  # which tells no more than it gave
        late = bool(plan.start) and [name for name in plan.quantities if is_cumulative(name)]
        inside = [name for name in plan.quantities if split_extreme(name)[0]]
        timing = Outputs(definition).moments if definition.prices.daily else []
        if lacking := [name for name in (*(late or ()), *inside, *timing) if name not in given]:
            raise SimulationFailure(f"the study needs {lacking[0]}")
    return complete(given, plan.quantities, definition.step_days, plan.optional)


def _is_under(cap: Well, rates: Rates) -> bool:
    peaks = rates.get(f"max({cap.plan.achieved(0)})")
    return peaks is not None and bool((peaks < _CLEAR_OF_CAP * np.array(cap.low)).all())


def _priced_again(old: RunView, study: Study) -> list[_Simulation]:
    """The old run's simulations in the study's own time steps, on the study's realizations."""
    if "rates" not in old.store.columns:
        return []
    definition, store, outputs = study.definition, old.store, Outputs(study.definition)
    role, realization, x = map(store.read, ("role", "realization", "x"))
    controls, layout = stored_controls(store, len(definition.step_days)), Layout(old.definition)
    names = old.definition.well_names
    order = [names.index(name) if name in names else -1 for name in definition.well_names]
    controls = np.pad(controls, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)[:, order]
    changed = {w for w in old.definition.wells if w.cap} ^ {w for w in definition.wells if w.cap}
    members = {number: i for i, number in enumerate(definition.realizations.numbers)}
    # Of what the old run took over in its turn, only these were as it would simulate them.
    rows = latest_rows(store)
    answers = {
        rows.get(n) for point in store.record.get("from", {}).get("points", ()) for n in point
    }
    stored, found = list(stored_rates(store)), []
    for _, row in sorted(rows.items()):
        if not stored[row] or role[row] == Role.VERIFICATION or realization[row] not in members:
            continue
        if not study.layout.allows(
            plan := study.layout.encoded(layout.choices(layout.plan(x[row])))
        ):
            continue
        rates = _needed(old, study, stored[row])
        with contextlib.suppress(InputError):  # a function that fails on this schedule
            if np.isfinite(vector := outputs.vector(study.with_functions(rates, plan))).all():
                free = all(_is_under(cap, rates) for cap in changed)
                free &= row in answers or role[row] != Role.IMPORTED or not old.definition.capped
                member = members[realization[row]]
                found.append(_Simulation(controls[row], plan, member, rates, vector, free))
    return found


def _points(simulations: list[_Simulation], members: int) -> list[list[int]]:
    """The positions of each schedule's simulations, where it has one in every realization."""
    groups: dict[bytes, dict[int, int]] = {}
    for position, each in enumerate(simulations):
        groups.setdefault(np.append(each.controls, each.plan).tobytes(), {})[each.member] = position
    return [
        [group[i] for i in range(members)] for group in groups.values() if len(group) == members
    ]


def _admissible(definition: Definition, problem: Problem, controls: Matrix) -> Vector:
    x = np.clip(definition.normalize(controls), 0.0, 1.0)
    return linear_constraints.admissible_start(problem.linear, held(problem, x[None])[0])


def _promise(problem: Problem, simulations: list[_Simulation], moved: Matrix) -> float:
    """Of a point that must be `moved` so far to be allowed. Small faults are soon mended."""
    members = Members.of(problem, np.array([each.outputs for each in simulations]))
    value = members.objective_values(problem)[problem.order[0]]
    broken = np.maximum(-members.constraint_values(problem), 0.0)
    fault = broken.sum() / len(problem.step_lengths) + 0.01 * np.abs(moved).sum() / max(
        moved.size, 1
    )
    return float(value - _PRICE_OF_VIOLATION * fault * abs(value))


def _distance(definition: Definition, controls: Matrix, others: Matrix) -> Matrix:
    """For each control, as a share of its range. Caps do not count."""
    size = np.where(definition.free, definition.high - definition.low, definition.high + _SAME)
    return np.where(
        np.reshape([well.cap for well in definition.wells], (-1, 1)),
        0.0,
        np.abs(controls - others) / size,
    )


def _from_simulations(study: Study, old: RunView, found: list[_Simulation]) -> Inheritance:
    definition, problem = study.definition, study.problem()
    members = len(definition.realizations.numbers)
    outside = [
        _distance(definition, s.controls, s.controls.clip(definition.low, definition.high))
        for s in found
    ]

    def is_at(point: list[int], controls: Matrix) -> bool:
        return bool(
            _distance(definition, found[point[0]].controls, controls).max(initial=0) <= _SAME
        )

    points = _points(found, members)
    best = max(
        points, key=lambda p: _promise(problem, [found[i] for i in p], outside[p[0]]), default=[]
    )
    start = _admissible(
        definition, problem, found[best[0]].controls if best else _guess(old, definition)
    )
    start = np.append(start, found[best[0]].plan if best else _guessed_plan(old, study))
    points = [point for point in points if all(found[i].repeatable for i in point)]
    first = best if best in points and is_at(best, definition.denormalize(start)) else []
    # A simulation teaches nothing if it differs in a control that this study has fixed.
    usable = [i for i, away in enumerate(outside) if away[~definition.free].max(initial=0) <= _SAME]
    numbers = {i: n for n, i in enumerate(first)}
    numbers |= {i: n for n, i in enumerate([i for i in usable if i not in first], members)}
    points = [point for point in points if outside[point[0]].max(initial=0) <= _SAME]
    initial = [point for point in points if is_at(point, definition.initial)]
    initial = [point for point in initial if (found[point[0]].plan == study.layout.start).all()]
    summary = f"Took over {count(len(numbers), 'simulation')} of {old.folder.path}, priced again."
    if left := len(found) - len(numbers):
        summary += f" Another {left:,} move controls that this study fixes."
    origin = Origin(
        run=str(old.folder.path),
        summary=summary,
        start=start.tolist(),
        numbers=list(numbers.values()),
        points=[[numbers[i] for i in point] for point in points],
        initial=[numbers[i] for i in initial[0]] if initial else None,
    )
    return Inheritance(origin, [found[i] for i in numbers])


def _guess(old: RunView, definition: Definition) -> Matrix:
    """The old run's first answer, wherever a well has the same type of control at the same time."""
    if (answer := old.best[0]) is None:
        raise InputError(f"--from: {old.folder.path} has simulated no schedule to start from.")
    was, controls = old.definition, definition.initial
    offset = (definition.start - was.start).days if definition.start and was.start else 0.0
    offset += (definition.start_day or 0.0) - (was.start_day or 0.0)
    middles = definition.step_ends - np.array(definition.step_days) / 2 + offset
    steps = np.minimum(np.searchsorted(was.step_ends, middles), len(was.step_days) - 1)
    rows, matched = {well.name.casefold(): w for w, well in enumerate(was.wells)}, 0
    for w, well in enumerate(definition.wells):
        for t, then in (
            enumerate(steps) if (row := rows.get(well.name.casefold())) is not None else ()
        ):
            if row is not None and was.wells[row].types[then] == well.types[t] and not well.cap:
                factor = CONTROLS[well.types[t]].dimension.factor(was.units, definition.units)
                controls[w, t], matched = answer.controls[row, then] * factor, matched + 1
    if not matched and not any(
        a & b for a, b in zip(_decided(was), _decided(definition), strict=True)
    ):
        raise InputError(
            f"--from: no well has the same type of control in {old.folder.path} as in this study,"
            " so there is nothing to start from."
        )
    return controls


def _guessed_plan(old: RunView, study: Study) -> Vector:
    return study.layout.nearest(old.best[0].choices) if old.best[0] else study.layout.start


def _has_same_wells(was: Definition, now: Definition) -> bool:
    theirs, ours = Streams(was), Streams(now)
    same = (theirs.names, theirs.group.tolist()) == (ours.names, ours.group.tolist())
    return same and was.units == now.units


def inherit(study: Study, run: Path) -> Inheritance:
    """The old run is only read. It may be unfinished, or still going."""
    old, definition = RunView(run), study.definition
    found: list[_Simulation] = []
    is_same_model = (why := _model_difference(old, study)) is None
    if (why := why or _difference(old, study)) is None:
        try:
            found, why = _priced_again(old, study), "it has no simulation of these realizations"
        except SimulationFailure as failure:
            why = f"{str(failure).partition(', which')[0]}, which that run did not keep"
    if found:
        inheritance = replace(_from_simulations(study, old, found), findings=old.findings)
    else:
        start = _admissible(definition, study.problem(), _guess(old, definition))
        start = np.append(start, _guessed_plan(old, study))
        summary = f"Took the schedule of {old.folder.path} as a first guess, and none of its"
        summary += f" simulations: {why}."
        inheritance = Inheritance(Origin(str(old.folder.path), summary, start.tolist()))
    inheritance = replace(inheritance, histories=old.folder.histories if is_same_model else None)
    if _has_same_wells(old.definition, definition):
        return replace(inheritance, learnt=restore(old.store.state)[1].stages[0].method_state)
    return inheritance

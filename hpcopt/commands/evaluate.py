"""`hpcopt evaluate`: one schedule, simulated on this machine."""

import json
import math
import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.errors import InputError, RunError
from hpcopt.formats.csv import read_table
from hpcopt.formats.display import printable
from hpcopt.report.status import point_lines
from hpcopt.runs.cautions import alike_realizations
from hpcopt.runs.here import check_empty, compare, simulate_here
from hpcopt.simulators.deck.model import DeckModel
from hpcopt.study.assessment import Assessment, assess
from hpcopt.study.caps import named_in
from hpcopt.study.control_tables import read_schedule
from hpcopt.study.decisions.table import read_plan
from hpcopt.study.definition import Definition, Realizations
from hpcopt.study.load import load_study
from hpcopt.study.problem import build_problem
from hpcopt.study.settings import MAX_REALIZATIONS
from hpcopt.study.study import Study


def _numbers(choice: str, study: Study) -> list[int]:
    """The realizations that "holdout", "all" or "0,3,20-39" stands for."""
    if choice.strip().lower() == "all":
        return list(range(len(study.replacements)))
    if choice.strip().lower() == "holdout":
        if not study.holdout:
            raise InputError(f"--realizations: {study.path} has no realizations.holdout.")
        return sorted(set(study.holdout))
    numbers: set[int] = set()
    for part in choice.split(","):
        span = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
        if span is None or not 0 <= int(span[2] or span[1]) - int(span[1]) < MAX_REALIZATIONS:
            raise InputError(f'--realizations: "{part}" is not a number or a range such as 20-39.')
        numbers.update(range(int(span[1]), int(span[2] or span[1]) + 1))
    # A function or a command may make a realization of any number; files are there or not.
    numbered = study.simulator_settings.kind in ("python", "command") and not study.replacements[0]
    if max(numbers) >= len(study.replacements) and not numbered:
        raise InputError(
            f"--realizations: the study's run from 0 to {len(study.replacements) - 1}."
        )
    return sorted(numbers)


def for_schedule(study: Study, schedule: Path | None) -> Study:
    """With caps, if the schedule has their rows, as that of a run with caps does."""
    if schedule is None:
        return study
    table = read_table(schedule, ["well", "step", *study.definition.well_names])
    cells = (*table.header, *(cell for row in table.rows for cell in row.cells))
    return study.with_caps(named_in(cells))


def on_realizations(study: Study, choice: str | None) -> Definition:
    """The study's problem over other realizations, if any are chosen."""
    if choice is None:
        return study.definition
    numbers, own = _numbers(choice, study), study.definition.realizations
    weights = [study.weights[n] if max(numbers) < len(study.weights) else 1.0 for n in numbers]
    chosen = Realizations(
        numbers=tuple(numbers),
        weights=tuple(weight / math.fsum(weights) for weight in weights),
        tail=own.tail,
        min_success=math.ceil(len(numbers) * own.min_success / len(own.numbers)),
        names=tuple(study.realization_names[n] for n in numbers if study.realization_names),
    )
    return study.definition.model_copy(update={"realizations": chosen})


@dataclass(frozen=True)
class Evaluated:
    point: Assessment
    remarks: list[str]  # the failures that the study tolerates, and all else to beware of
    program: str | None


def evaluate(
    study: Study,
    definition: Definition,
    controls: Matrix,
    plan: Vector | None = None,
    time_step: float | None = None,
    keep: Path | None = None,
) -> Evaluated:
    study.model.check_runnable()
    if time_step is not None and study.model.verification_step(study.plan) is None:
        raise InputError('--time-step: hpcopt can set the time steps of kind = "flow" alone.')
    if time_step is not None and not 0.01 <= time_step < math.inf:
        raise InputError(f"--time-step: needs a number of days from 0.01, not {time_step:g}.")
    ensemble = definition.realizations
    cases = [
        replace(study.case(controls, n, plan), longest_time_step=time_step)
        for n in ensemble.numbers
    ]
    folders = [keep / f"realization-{n}" for n in ensemble.numbers] if keep else []
    results = simulate_here(study, cases, folders=folders)
    several = len(results) > 1 or len(study.replacements) > 1
    failures = [
        (f"Realization {ensemble.describe(number)}" if several else "The simulation")
        + f" failed: {result}"
        for number, result in zip(ensemble.numbers, results, strict=True)
        if isinstance(result, str)
    ]
    if len(results) - len(failures) < ensemble.min_success:
        raise RunError("\n".join(failures[:5]))
    rates = [None if isinstance(r, str) else study.with_functions(r.rates, plan) for r in results]
    if any(not np.isfinite(values).all() for each in rates if each for values in each.values()):
        raise RunError("An objective function gave no finite number for this schedule.")
    point = assess(definition, build_problem(definition), study.optimizer, controls, rates, plan)
    outputs = [result for result in results if not isinstance(result, str)]
    warnings = dict.fromkeys(warning for output in outputs for warning in output.warnings)
    programs = " and ".join(dict.fromkeys(each.program for each in outputs if each.program))
    return Evaluated(
        point, [*failures, *warnings, *alike_realizations(definition, point)], programs or None
    )


def _plan(study: Study, given: Path | None, controls: Path | None) -> Vector | None:
    """The plan that an export has beside its controls goes with them."""
    if not study.definition.decisions:
        if given is not None:
            raise InputError(
                "--plan: the study has no [drilling], [[positions]] or [[parameters]]."
            )
        return None
    if given is None and controls is not None:
        beside = controls.with_name(controls.name.removesuffix("controls.csv") + "plan.csv")
        given = beside if beside.is_file() else None
        print(
            printable(f"The plan is {given or 'the initial one, without --plan'}."), file=sys.stderr
        )
    return None if given is None else read_plan(given, study.layout)


@dataclass(frozen=True)
class Options:
    controls: Path | None = None
    plan: Path | None = None
    realizations: str | None = None
    time_step: float | None = None
    compare: bool = False
    keep: Path | None = None


def evaluate_study(path: Path, options: Options, as_json: bool) -> str:
    """What to print. Remarks go to standard error."""
    study = for_schedule(load_study(path), options.controls)
    definition = on_realizations(study, options.realizations)
    given = options.controls if definition.wells else None
    controls = definition.initial if given is None else read_schedule(given, definition)
    plan = _plan(study, options.plan, options.controls)
    if options.compare and options.time_step is not None:
        raise InputError("--compare: the deck keeps its own time steps, so drop --time-step.")
    if options.compare and not isinstance(study.model, DeckModel):
        raise InputError("--compare: the study has no `deck` to be compared with.")
    if options.keep is not None:
        check_empty(options.keep, "--keep")
    found = evaluate(study, definition, controls, plan, options.time_step, options.keep)
    for remark in found.remarks:
        print(printable(remark), file=sys.stderr)
    number, rates = next(iter(found.point.rates.items()))
    beside = (
        compare(study, study.case(controls, number, plan), rates, options.keep)
        if options.compare
        else None
    )
    if as_json:
        more = {"simulator": found.program, "warnings": found.remarks}
        return json.dumps(
            found.point.to_json(definition)
            | more
            | ({"comparison": beside.to_json()} if beside else {})
        )
    lines = point_lines(found.point, definition, None)
    lines += [f"Simulated with {found.program}."] * bool(found.program)
    lines += [f"The simulator's files are in {options.keep}."] * bool(options.keep)
    return printable("\n".join([*lines, *(["", *beside.lines()] if beside else ())]))

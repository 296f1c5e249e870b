"""`hpcopt evaluate`: one schedule, simulated on this machine."""

import math
import re
from pathlib import Path

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.errors import InputError, RunError
from hpcopt.formats.csv import fold, read_table
from hpcopt.runs.here import simulate_here
from hpcopt.study.assessment import Assessment, assess
from hpcopt.study.caps import CAP_PREFIX
from hpcopt.study.definition import Definition, Realizations
from hpcopt.study.load import Study
from hpcopt.study.problem import build_problem
from hpcopt.study.settings import MAX_REALIZATIONS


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
    return study.with_caps() if any(fold(CAP_PREFIX) in fold(cell) for cell in cells) else study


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


def evaluate(
    study: Study, definition: Definition, controls: Matrix, time_step: float | None = None
) -> tuple[Assessment, list[str]]:
    """The point, and the failures that the study tolerates."""
    study.model.check_runnable()
    if time_step is not None and study.model.verification_step(study.plan) is None:
        raise InputError('--time-step: hpcopt can set the time steps of kind = "flow" alone.')
    if time_step is not None and not 0.01 <= time_step < math.inf:
        raise InputError(f"--time-step: needs a number of days from 0.01, not {time_step:g}.")
    ensemble = definition.realizations
    results = simulate_here(
        study, [(controls, number) for number in ensemble.numbers], time_step=time_step
    )
    several = len(results) > 1 or len(study.replacements) > 1
    failures = [
        (f"Realization {ensemble.describe(number)}" if several else "The simulation")
        + f" failed: {result}"
        for number, result in zip(ensemble.numbers, results, strict=True)
        if isinstance(result, str)
    ]
    if len(results) - len(failures) < ensemble.min_success:
        raise RunError("\n".join(failures[:5]))
    rates = [
        None if isinstance(result, str) else study.with_functions(result.rates)
        for result in results
    ]
    if any(not np.isfinite(values).all() for each in rates if each for values in each.values()):
        raise RunError("An objective function gave no finite number for this schedule.")
    return assess(definition, build_problem(definition), study.optimizer, controls, rates), failures

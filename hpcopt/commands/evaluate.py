"""`hpcopt evaluate`: one schedule, simulated on this machine."""

import contextlib
import math
import re
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hpcopt.arrays import Matrix
from hpcopt.errors import InputError, RunError
from hpcopt.execution.batch.resources import planned_slots
from hpcopt.execution.jobs import LOG_NAME, Job
from hpcopt.execution.supervisor.runners import run_alone
from hpcopt.simulators.base import Output, run_case
from hpcopt.study.assessment import Assessment, assess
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
    )
    return study.definition.model_copy(update={"realizations": chosen})


def simulate_here(
    study: Study,
    cases: Sequence[tuple[Matrix, int]],
    *,
    want_map: bool = False,
    time_step: float | None = None,
) -> list[Output | str]:
    """For each (controls, realization), its output, or why it failed and where its log is."""
    kept = Path(tempfile.mkdtemp(prefix="hpcopt-failed-"))
    jobs = [
        Job(
            f"evaluate-{i}",
            run_case,
            (
                study.simulator,
                replace(
                    study.case(controls, realization, want_map=want_map),
                    longest_time_step=time_step,
                ),
            ),
            study.simulator_settings.timeout,
            kept / str(i),
        )
        for i, (controls, realization) in enumerate(cases)
    ]
    at_once = planned_slots(study.cluster) if study.cluster.kind == "local" else 1
    try:
        ended = {done.name: done for done in run_alone(jobs, at_once, study.cluster.cores)}
    except BaseException:
        shutil.rmtree(kept, ignore_errors=True)
        raise
    with contextlib.suppress(OSError):  # it stays only if a failure left something in it
        kept.rmdir()
    return [
        done.value
        if done.outcome == "returned"
        else f"{done.message}\nIts log is {kept / str(i) / LOG_NAME}"
        for i, done in enumerate(ended[job.name] for job in jobs)
    ]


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
    failures = [
        f"{'The simulation' if len(results) == 1 else f'Realization {number}'} failed: {result}"
        for number, result in zip(ensemble.numbers, results, strict=True)
        if isinstance(result, str)
    ]
    if len(results) - len(failures) < ensemble.min_success:
        raise RunError("\n".join(failures[:5]))
    rates = [None if isinstance(result, str) else result.rates for result in results]
    return assess(definition, build_problem(definition), study.optimizer, controls, rates), failures

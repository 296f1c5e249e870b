"""Simulations on this machine, outside any run."""

import contextlib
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
from hpcopt.simulators.deck.comparison import Comparison
from hpcopt.simulators.deck.model import DeckModel
from hpcopt.study.cash_flow import Rates
from hpcopt.study.load import Study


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
            study.timeout(time_step is not None),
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


def untouched(study: Study) -> Study:
    """The study with the deck's own schedule, and with no more than summary vectors added."""
    if not isinstance(study.model, DeckModel):
        raise InputError("--compare: the study has no `deck` to be compared with.")
    if (simulator := study.model.bind_untouched(study.plan)) is None:
        raise InputError(
            "--compare: the deck's own schedule ends before the first control step does."
        )
    return replace(study, simulator=simulator)


def compare(study: Study, own: Study, realization: int, rates: Rates) -> Comparison:
    """Simulate the deck's `own` schedule, and set the `rates` of the study's beside it."""
    (output,) = simulate_here(own, [(study.definition.initial, realization)])
    if isinstance(output, str):
        raise RunError(f"The deck's own schedule failed: {output}")
    return Comparison.of(output.rates, rates, study.plan.step_days, study.plan.units)

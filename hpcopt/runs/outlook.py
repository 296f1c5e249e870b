"""A study's rounds beside its cluster, in words."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.errors import InputError, RunError
from hpcopt.execution.batch.resources import planned_slots
from hpcopt.formats.display import count, duration
from hpcopt.loop.rows import Outcome
from hpcopt.optimize.outlook import Outlook, outlook
from hpcopt.optimize.problem import Role
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.runs.create import default_folder
from hpcopt.runs.view import RunView
from hpcopt.study.study import Study

# Workers are called idle if a round fills less than this share of them.
_FILLED = 0.5


def of_checkpoint(study: Study, checkpoint: dict[str, Any]) -> Outlook:
    settings = OptimizerSettings(**checkpoint["settings"])
    return outlook(
        study.problem(), settings, len(checkpoint["stages"]), study.reports_wells is not False
    )


def with_usable_workers(study: Study, ahead: Outlook) -> Study:
    """With no more worker jobs than a round can use."""
    if not study.cluster.submits_jobs or planned_slots(study.cluster) <= ahead.widest:
        return study
    return replace(study, cluster=study.cluster.model_copy(update={"workers": ahead.widest}))


def _seconds(study: Study) -> float | None:
    """Of a simulation, if the study's run has finished any."""
    try:
        store = RunView(default_folder(study), verify=False).store
    except (InputError, RunError):
        return None
    if not len(store):
        return None
    own = (store.read("outcome") == Outcome.FINISHED) & (store.read("role") < Role.VERIFICATION)
    return float(np.mean(store.read("duration")[own])) if own.any() else None


def plan_lines(study: Study, checkpoint: dict[str, Any], ahead: Outlook) -> Iterator[str]:
    budget, realizations = (
        checkpoint["settings"]["max_simulations"],
        len(study.definition.realizations.numbers),
    )
    yield (
        f"Rounds:      about {count(ahead.size, 'simulation')} a round, and at most about"
        f" {count(ahead.rounds, 'round')} a stage"
    )
    if ahead.members < realizations:
        yield f"  steps on about {ahead.members} realizations, and the answer on all of them"
    if seconds := _seconds(study):
        slots, stages = planned_slots(study.cluster), len(checkpoint["stages"])
        hours = stages * budget * seconds * study.cluster.cores / 3600
        clock = ahead.rounds * -(-ahead.size // slots) * seconds
        yield (
            f"Cost:        at {duration(seconds)} a simulation, up to {hours:,.3g} core-hours,"
            f" and {duration(clock)} a stage"
        )


def notes(study: Study, checkpoint: dict[str, Any], ahead: Outlook) -> Iterator[str]:
    """What to change, where the budget or the workers do not fit the rounds."""
    settings, slots = checkpoint["settings"], planned_slots(study.cluster)
    if settings["max_simulations"] < ahead.least_budget:
        yield (
            f"A budget of {count(settings['max_simulations'], 'simulation')} buys no step. Raise"
            f" max_simulations in [optimizer] to {ahead.least_budget:,} for one, and to"
            f" {ahead.least_budget + 15 * ahead.size:,} for a search."
        )
    if study.cluster.kind != "attach" and ahead.size < _FILLED * slots:
        auto = study.optimizer.perturbations == "auto"
        way_out = "Raise max_simulations" if auto else 'Set perturbations = "auto" in [optimizer]'
        held = (
            f" Only {ahead.widest} are asked of SLURM."
            if study.cluster.submits_jobs and slots > ahead.widest
            else ""
        )
        yield (
            f"Most of the {slots} workers would be idle, with about {ahead.size} simulations a"
            f" round.{held} {way_out} for fewer and wider rounds, or use {ahead.size} workers."
        )
    if (
        settings["method"] == "causal"
        and study.reports_wells is False
        and study.definition.free.any()
    ):
        yield "The well model is left out, since no control is a single well's."

"""What a run will ask of a cluster, as far as that is known before it begins."""

import math
from dataclasses import dataclass

from hpcopt.errors import InputError
from hpcopt.optimize import sample
from hpcopt.optimize.methods import FEW_PERTURBATIONS, METHODS
from hpcopt.optimize.planning import turns
from hpcopt.optimize.problem import Problem
from hpcopt.optimize.settings import OptimizerSettings

# The default budget has at least so many simulations for each realization, and so many more.
_BUDGET_EACH, _BUDGET_MORE = 6, 650
_MOST_BYTES = 5e9


@dataclass(frozen=True)
class Outlook:
    members: int  # the realizations in which a step is simulated
    size: int  # of one stage's usual round
    widest: int  # the most that all stages ask for at once
    rounds: int  # of one stage that spends its budget
    least_budget: int  # that buys a step


def outlook(problem: Problem, settings: OptimizerSettings, stages: int, in_rates: bool) -> Outlook:
    """`in_rates` is whether the simulator reports its wells, which makes narrow rounds small."""
    method, realizations = METHODS[settings.method], len(problem.ensemble.weights)
    members = (
        sample.size(settings.max_simulations, realizations) if method.samples else realizations
    )
    most = count = settings.perturbation_count(members)
    if method.correct and in_rates and settings.perturbations is None:
        count = max(FEW_PERTURBATIONS, members)
    trials = method.trials_per_round(count, members) * members
    if not trials:  # its line search is a round of its own
        lengths = min(settings.max_cuts + 1, settings.concurrent_trials or math.inf)
        most = count = max(count, int(lengths) * members)
    if not len(problem.start):
        most = count = 0
        trials = turns.width(settings, method, members) * members
    check = realizations if settings.verify_step_days else 0
    ends = 2 * realizations - members + check
    search = max(settings.max_simulations - ends, 0)
    searching = math.ceil(search / (count + trials))
    if settings.late_perturbations and method.late_rounds and count:
        prompt, lag = method.late_rounds
        if (later := search - prompt * (count + trials)) > 0:
            searching = prompt + math.ceil(later / (settings.late_perturbations + 2)) + lag
    return Outlook(
        members=members,
        size=count + trials,
        widest=max(most + trials + members * bool(check), realizations) * max(stages - 1, 1),
        rounds=1 + searching + bool(check) + (members < realizations),
        least_budget=ends + (trials or settings.perturbation_count(members) + members),
    )


def default_budget(realizations: int) -> int:
    """Enough to start and to end in every realization, and to search in between."""
    return max(OptimizerSettings().max_simulations, _BUDGET_EACH * realizations + _BUDGET_MORE)


def check_memory(problem: Problem, settings: OptimizerSettings, in_rates: bool) -> None:
    """Refuse a study that would run out of memory. `in_rates` is whether that is certain."""
    controls, outputs = len(problem.start), len(problem.output_step)
    streams = math.prod(problem.wells.shape) if problem.wells else 0
    # In rates, only the field's own series have a slope by every control.
    sparse = in_rates and METHODS[settings.method].correct is not None
    slopes = (
        3 * 8 * controls * (min(outputs, 10 * len(problem.step_lengths)) if sparse else outputs)
    )
    history = 3 * 8 * settings.max_simulations * (controls + outputs + streams)
    if slopes + history > _MOST_BYTES:
        way_out = (
            "fewer limits on single wells, or fewer steps"
            if slopes > history
            else "a smaller max_simulations"
        )
        raise InputError(
            f"optimizer: {controls:,} controls, {outputs:,} simulated values and"
            f" {settings.max_simulations:,} simulations would take about"
            f" {(slopes + history) / 1e9:.0f} GB of memory, and the limit is"
            f" {_MOST_BYTES / 1e9:.0f} GB. Use {way_out}."
        )

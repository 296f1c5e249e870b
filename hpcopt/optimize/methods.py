"""The methods, by the names that `[optimizer] method` takes."""

from hpcopt.optimize import sample
from hpcopt.optimize.causal.iteration import METHOD as CAUSAL
from hpcopt.optimize.method import Method
from hpcopt.optimize.planning.turns import taking_turns
from hpcopt.optimize.problem import Problem
from hpcopt.optimize.settings import PAPER_PERTURBATIONS, OptimizerSettings
from hpcopt.optimize.stosag.ls_sqp import METHOD as STOSAG

METHODS = {"causal": CAUSAL, "stosag": STOSAG}
#: A narrow round in the wells' rates has about so many perturbations.
FEW_PERTURBATIONS = 2
# Rounds are made no wider than leaves the budget so many of them.
_LEAST_ROUNDS = 5
# A budget of so many rounds can afford perturbations that come late. They then make a round this
# much wider than the workers, so that a queue is left while a slow trial is waited for.
_AMPLE_ROUNDS, _QUEUED = 20, 2


def method_of(problem: Problem, settings: OptimizerSettings) -> Method:
    method = METHODS[settings.method]
    return method if problem.plans is None else taking_turns(method, problem)


def resolve_auto(
    settings: OptimizerSettings, workers: int, realizations: int = 1, in_rates: bool = False
) -> OptimizerSettings:
    """Replace `perturbations = "auto"` by the count that makes a round fill the workers.

    Steps `in_rates` need few perturbations, so a few workers are filled by the usual rounds.
    """
    if settings.perturbations != "auto":
        return settings
    method, budget = METHODS[settings.method], settings.max_simulations
    members = sample.size(budget, realizations) if method.samples else realizations

    def rows(count: int) -> int:
        return count + members * method.trials_per_round(count, members)

    is_frugal = in_rates and method.correct is not None
    least = max(FEW_PERTURBATIONS, members) if is_frugal else settings.perturbation_count(members)
    width = -(-rows(least) // workers) * workers
    if method.samples:
        width = min(width, budget // _LEAST_ROUNDS)
    counts = range(least, method.most_perturbations + 1)
    count = max((count for count in counts if rows(count) <= width), default=least)
    if is_frugal and min(workers, width) <= rows(least):
        return settings.model_copy(update={"perturbations": None})
    found = {"perturbations": count}
    is_ample = count > PAPER_PERTURBATIONS and members == 1 and budget >= _AMPLE_ROUNDS * width
    if is_ample and method.correct and "late_perturbations" not in settings.model_fields_set:
        found["late_perturbations"] = _QUEUED * rows(count)
    return settings.model_copy(update=found)

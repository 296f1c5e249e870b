"""The methods, by the names that `[optimizer] method` takes."""

from hpcopt.optimize import sample
from hpcopt.optimize.causal.iteration import METHOD as CAUSAL
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.stosag.ls_sqp import METHOD as STOSAG

METHODS = {"causal": CAUSAL, "stosag": STOSAG}
# Rounds are made no wider than leaves the budget so many of them.
_LEAST_ROUNDS = 5


def resolve_auto(
    settings: OptimizerSettings, workers: int, realizations: int = 1
) -> OptimizerSettings:
    """Replace `perturbations = "auto"` by the count that makes a round fill the workers."""
    if settings.perturbations != "auto":
        return settings
    method, budget = METHODS[settings.method], settings.max_simulations
    members = sample.size(budget, realizations) if method.samples else realizations

    def rows(count: int) -> int:
        return count + members * method.trials_per_round(count, members)

    least = settings.perturbation_count(members)
    width = -(-rows(least) // workers) * workers
    if method.samples:
        width = min(width, budget // _LEAST_ROUNDS)
    fitting = (
        count for count in range(least, method.most_perturbations + 1) if rows(count) <= width
    )
    return settings.model_copy(update={"perturbations": max(fitting, default=least)})

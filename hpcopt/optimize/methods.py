"""The methods, by the names that `[optimizer] method` takes."""

from hpcopt.optimize.causal.iteration import METHOD as CAUSAL
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.optimize.stosag.ls_sqp import METHOD as STOSAG

METHODS = {"causal": CAUSAL, "stosag": STOSAG}


def resolve_auto(
    settings: OptimizerSettings, workers: int, realizations: int = 1
) -> OptimizerSettings:
    """Replace `perturbations = "auto"` by the count that makes a round fill the workers."""
    if settings.perturbations != "auto":
        return settings
    method = METHODS[settings.method]
    trials = method.trials_per_round(realizations) * realizations
    least = settings.perturbation_count(realizations)
    waves = -(-(least + trials) // workers)
    count = min(waves * workers - trials, method.most_perturbations)
    return settings.model_copy(update={"perturbations": count})

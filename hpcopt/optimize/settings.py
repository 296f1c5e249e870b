"""The `[optimizer]` table. The line search's defaults are Table 6 of Nguyen et al. (2023)."""

import contextlib
import math
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, PlainValidator

from hpcopt.errors import InputError
from hpcopt.formats.toml import AnyCase, TomlTable
from hpcopt.units import Dimension, amount

PAPER_PERTURBATIONS = 10
MOST_PERTURBATIONS = 2000


def _count_or_auto(value: Any) -> int | str | None:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    if value is None or (type(value) is int and 1 <= value <= MOST_PERTURBATIONS):
        return value
    raise ValueError(
        f'needs a whole number from 1 to {MOST_PERTURBATIONS}, or "auto", not {value!r}'
    )


def _days_or_off(value: Any) -> float | None:
    word = value.strip().lower() if isinstance(value, str) else None
    if value is None or value is True or word == "auto":
        return None
    if value is False or word in ("off", "none"):
        return 0.0
    with contextlib.suppress(InputError, TypeError):
        if (days := amount(value, Dimension.DAYS, "metric")) == 0 or 0.01 <= days < math.inf:
            return days
    raise ValueError(f'needs a number of days from 0.01, or "off", not {value!r}')


class OptimizerSettings(TomlTable):
    """Lengths are in normalized controls, which run from 0 to 1 between their bounds."""

    # True for `hpcopt.minimize`, whose functions are smooth and whose answers must be precise.
    black_box: ClassVar[bool] = False

    method: Annotated[Literal["causal", "stosag"], AnyCase] = "causal"
    seed: int = Field(default=1, ge=0, strict=True)
    perturbations: Annotated[int | str | None, PlainValidator(_count_or_auto)] = None
    late_perturbations: int = Field(default=0, ge=0, le=4000, strict=True)
    max_simulations: int = Field(default=1250, ge=1, strict=True)
    max_iterations: int = Field(default=200, ge=1, strict=True)
    constraint_tolerance: float = Field(default=1e-3, gt=0, strict=True)
    objective_tolerance: float = Field(default=1e-3, ge=0, lt=1, strict=True)
    control_tolerance: float = Field(default=1e-3, ge=0, lt=1, strict=True)
    perturbation_size: float | None = Field(default=None, gt=0, le=0.5, strict=True)
    min_perturbation_size: float = Field(default=2e-3, gt=0, le=0.5, strict=True)
    correlation_length: float | None = Field(default=None, ge=0, strict=True)
    smoothing: float = Field(default=1.0, ge=0, le=100, strict=True)
    # None leaves it to the simulator, and is settled when a run starts. Zero turns it off.
    verify_step_days: Annotated[float | None, PlainValidator(_days_or_off)] = None
    # The line search of `stosag`.
    max_gradients: int = Field(default=3, ge=1, le=100, strict=True)
    max_cuts: int = Field(default=5, ge=0, le=50, strict=True)
    max_step: float = Field(default=1.0, gt=0, le=1, strict=True)
    cut_factor: float = Field(default=0.5, gt=0, lt=1, strict=True)
    armijo: float = Field(default=1e-4, gt=0, lt=1, strict=True)
    concurrent_trials: int | None = Field(default=None, ge=1, strict=True)

    def perturbation_count(self, realizations: int) -> int:
        """Perturbations an iteration: by default the paper's, or one for each realization."""
        if isinstance(self.perturbations, int):
            return self.perturbations
        return max(PAPER_PERTURBATIONS, realizations)

    def is_wide(self, realizations: int) -> bool:
        """Whether rounds are so large that they, and not simulations, are what a run costs."""
        return self.perturbation_count(realizations) > max(PAPER_PERTURBATIONS, realizations)


class BlackBoxSettings(OptimizerSettings):
    black_box: ClassVar[bool] = True


def check_budget(max_simulations: int, realizations: int) -> None:
    if max_simulations < realizations:
        raise InputError(
            f"max_simulations is {max_simulations}, but the start alone takes {realizations} "
            "simulations, one for each realization. Raise it."
        )

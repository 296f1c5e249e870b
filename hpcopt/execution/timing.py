"""How much time a worker must have left to start a simulation."""

import math
from dataclasses import dataclass

from hpcopt.errors import RunError
from hpcopt.formats.walltime import format_time

_HEADROOM = 1.2  # times the longest simulation so far
MARGIN_SECONDS = 2.0


@dataclass(frozen=True)
class Need:
    """What is known of one simulation's duration."""

    timeout: float
    outlasted: float = 0.0  # the longest that it ran before a time limit cut it short

    def least(self, longest: float) -> float:
        return min(max(longest, self.outlasted), self.timeout)

    def wanted(self, longest: float, lifetime: float = math.inf) -> float:
        """With room to spare, if a worker with all its `lifetime` ahead has that."""
        ample = min(max(_HEADROOM * longest, 2 * self.outlasted), self.timeout)
        return max(self.least(longest), min(ample + MARGIN_SECONDS, 0.9 * lifetime))


def never_fits(seconds: float, lifetime: float, key: str) -> RunError:
    return RunError(
        f"A simulation that takes at least {format_time(seconds)} can never finish: its job's time"
        f" limit leaves it less than {format_time(lifetime + 1)}. Raise {key} and resume. If that"
        " simulation hangs, set simulator.timeout below the walltime instead."
    )


def check_never_fits(seconds: float, lifetime: float, key: str) -> str:
    return (
        f"A check in finer time steps takes at least {format_time(seconds)}, and its job's time"
        f" limit leaves it less than {format_time(lifetime + 1)}, so the run goes on without it. To"
        f" verify the answer, raise {key} and resume with a slightly larger --max-simulations."
    )

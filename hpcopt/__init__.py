"""Well-control optimization for CO2 floods on SLURM clusters.

The names in `__all__` are the public interface. All else in the package may change.
"""

from typing import TYPE_CHECKING, Any

from hpcopt._version import __version__ as __version__
from hpcopt.api import open_run, resume, run
from hpcopt.errors import InputError, RunError

if TYPE_CHECKING:
    from hpcopt.blackbox.function import minimize

__all__ = ["InputError", "RunError", "minimize", "open_run", "resume", "run"]


def __getattr__(name: str) -> Any:
    if name == "minimize":  # on first use, so that workers and `status` do not load the optimizer
        from hpcopt.blackbox.function import minimize

        return minimize
    raise AttributeError(f"module 'hpcopt' has no attribute {name!r}")

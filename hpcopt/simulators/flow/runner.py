"""Starting Flow."""

import contextlib
import os
import shutil
import signal
import sys
import textwrap
from dataclasses import dataclass, replace
from pathlib import Path

from hpcopt.simulators import process
from hpcopt.simulators.base import Case, SimulationFailure
from hpcopt.simulators.deck.simulator import DECK_NAME
from hpcopt.simulators.flow import wheel

_THREADS = "--threads-per-process="
_LONGEST_STEP, _FIRST_STEP = "--solver-max-time-step-in-days=", "--initial-time-step-in-days="
_CONTROL, _NOTHING_CHANGED = "--time-step-control=", "errors_[i]>0"
_DOUBLE = "--ecl-output-double-precision="
WHEEL = "opm-simulators wheel"
# A serial Flow still starts MPI. Alone, Open MPI needs no daemon and no network.
_ALONE = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_btl": "self", "OMPI_MCA_pml": "ob1"}
# With these, MPI takes a serial Flow for a rank of the job step that its worker is part of.
_OF_A_JOB_STEP = ("SLURM_", "PMI_", "PMIX_")


def _without(options: tuple[str, ...], *names: str) -> tuple[str, ...]:
    return tuple(each for each in options if not each.startswith(names))


def _option_days(options: tuple[str, ...], name: str) -> float | None:
    """The value of the last such option, if it is a number."""
    with contextlib.suppress(ValueError, IndexError):
        return float([each.removeprefix(name) for each in options if each.startswith(name)][-1])
    return None


@dataclass(frozen=True)
class FlowRunner:
    """Without an `executable`, the wheel runs the deck. A `launcher` starts several ranks."""

    executable: str | None
    options: tuple[str, ...]
    launcher: tuple[str, ...]
    wheel_class: str = "BlackOilSimulator"

    def _environment(self) -> dict[str, str]:
        threads = [option.removeprefix(_THREADS) for option in self.options if _THREADS in option]
        given = "1" if self.launcher else os.environ.get("OMP_NUM_THREADS", "1")
        env = os.environ | {"OMP_NUM_THREADS": threads[-1] if threads else given}
        if self.launcher:
            return env
        return _ALONE | {
            name: text for name, text in env.items() if not name.startswith(_OF_A_JOB_STEP)
        }

    def _run(self, folder: Path, *program: str) -> process.Exit:
        command = (*program, DECK_NAME, *self.options)
        end = process.run("Flow", command, folder, self._environment())
        if end.status and _NOTHING_CHANGED in end.tail:
            # Release 2022.10 aborts after a time step in which nothing moves, as before the first
            # well opens. Its other way to choose time steps does not.
            options = (*_without(self.options, _CONTROL), f"{_CONTROL}newtoniterationcount")
            end = process.run("Flow", (*program, DECK_NAME, *options), folder, self._environment())
        return end

    def _in_steps_of(self, days: float) -> "FlowRunner":
        first = min(_option_days(self.options, _FIRST_STEP) or 1.0, days)
        days = min(_option_days(self.options, _LONGEST_STEP) or days, days)
        kept = _without(self.options, _LONGEST_STEP, _FIRST_STEP)
        return replace(self, options=(*kept, f"{_LONGEST_STEP}{days!r}", f"{_FIRST_STEP}{first!r}"))

    def __call__(self, case: Case) -> process.Exit:
        if case.longest_time_step is not None:
            return self._in_steps_of(case.longest_time_step)(replace(case, longest_time_step=None))
        if case.is_history:
            exact = replace(self, options=(*_without(self.options, _DOUBLE), f"{_DOUBLE}true"))
            return exact(replace(case, is_history=False))
        if self.executable:
            return self._run(case.workdir, *self.launcher, self.executable)
        if case.program and WHEEL not in case.program and shutil.which("flow"):
            return self._run(case.workdir, "flow")
        end = self._run(case.workdir, sys.executable, "-P", wheel.__file__, self.wheel_class)
        if (case.workdir / wheel.STARTED).exists() or end.status == -signal.SIGKILL:
            return replace(end, build=WHEEL)
        # The wheel refuses some decks and options that another build of Flow takes.
        if case.program is None and shutil.which("flow"):
            said = textwrap.shorten(end.quote(), 300)
            warning = f"The {WHEEL} did not accept the deck, so the `flow` program ran it. {said}"
            print(warning, flush=True)
            return replace(self._run(case.workdir, "flow"), warnings=(warning.strip(),))
        raise SimulationFailure(
            f"the {WHEEL} did not accept the deck. If it runs with your own `flow`,"
            f" put that on the PATH or give it as `executable`.{end.quote()}"
        )

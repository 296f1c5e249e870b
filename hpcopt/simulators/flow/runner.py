"""Starting Flow."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

from hpcopt.simulators import process
from hpcopt.simulators.base import Case
from hpcopt.simulators.deck.simulator import DECK_NAME

_THREADS = "--threads-per-process="
# A serial Flow still starts MPI. Alone, Open MPI needs no daemon and no network.
_ALONE = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_btl": "self", "OMPI_MCA_pml": "ob1"}
# With these, MPI takes a serial Flow for a rank of the job step that its worker is part of.
_OF_A_JOB_STEP = ("SLURM_", "PMI_", "PMIX_")


@dataclass(frozen=True)
class FlowRunner:
    """Without an `executable`, the wheel runs the deck. A `launcher` starts several ranks."""

    executable: str | None
    options: tuple[str, ...]
    launcher: tuple[str, ...]

    def _environment(self, folder: Path) -> dict[str, str]:
        threads = [option.removeprefix(_THREADS) for option in self.options if _THREADS in option]
        env = os.environ | {"OMP_NUM_THREADS": threads[-1] if threads else "1"}
        if self.launcher:
            return env
        # Open MPI's folder is shared by default, and runs that start together race to make it.
        alone = _ALONE | {"OMPI_MCA_orte_tmpdir_base": str(folder.resolve())}
        return alone | {
            name: text for name, text in env.items() if not name.startswith(_OF_A_JOB_STEP)
        }

    def __call__(self, case: Case) -> process.Exit:
        wheel = (sys.executable, "-P", str(Path(__file__).with_name("wheel.py")))
        program = (*self.launcher, self.executable) if self.executable else wheel
        command = (*program, DECK_NAME, *self.options)
        return process.run("Flow", command, case.workdir, self._environment(case.workdir))

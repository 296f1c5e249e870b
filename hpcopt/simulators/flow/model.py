"""A deck, and the Flow that runs it."""

import importlib.metadata
import math
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from hpcopt.errors import InputError
from hpcopt.formats.text import missing_file, read_text
from hpcopt.simulators.base import Model, Plan, Replacements
from hpcopt.simulators.deck.caps import SHARING
from hpcopt.simulators.deck.model import DeckModel
from hpcopt.simulators.deck.records import item, number
from hpcopt.simulators.deck.simulator import DeckSimulator
from hpcopt.simulators.flow.runner import FlowRunner
from hpcopt.simulators.flow.settings import FlowSettings
from hpcopt.simulators.quantities import split_name

_PARAMETER_FILE = "--parameter-file="
# Other simulators write these. Flow leaves them out, or at zero.
_NOT_GIVEN = frozenset({
    "FPRH", "FNIP", "RNIP", "FOSAT", "FWSAT", "FGSAT", "ROSAT", "RWSAT", "RGSAT", "FAQR", "FAQT",
})  # fmt: skip
_GET_FLOW = (
    "Install it (Debian and Ubuntu: `apt install libopm-simulators-bin`; others: see"
    " https://opm-project.org), load its module, or give its path as `executable`."
)


def _wheel_version() -> str | None:
    try:
        return importlib.metadata.version("opm-simulators")
    except importlib.metadata.PackageNotFoundError:
        return None


class FlowModel(DeckModel):
    assigns = True

    def __init__(
        self, settings: FlowSettings, folder: Path, realizations: Sequence[Replacements]
    ) -> None:
        super().__init__(folder / Path(settings.deck).expanduser(), realizations, settings.co2)
        self.settings = settings
        self.options = tuple(self._located(option, folder) for option in settings.options)
        self.executable = settings.executable or ("flow" if self._beyond_wheel() else None)
        if self.executable and "/" in self.executable:
            self.executable = str((folder / Path(self.executable).expanduser()).absolute())
        if self.executable is None and "CO2STORE" in self.deck.extensions:
            self.reported = ("FGMMO", "FGMTR")
        self._given = self._parameters()
        self.is_tuned = self._given.get("enabletuning", "false") in ("true", "1", "yes")

    def _parameters(self) -> dict[str, str]:
        """Flow's settings, from its parameter file and then its options, under plain names."""
        files = (
            Path(o.removeprefix(_PARAMETER_FILE)) for o in self.options if _PARAMETER_FILE in o
        )
        lines = [line for file in files for line in read_text(file, 2**20).splitlines()]
        pairs = (line.partition("#")[0].partition("=") for line in (*lines, *self.options))
        return {
            re.sub(r"[-\s]", "", name).lower(): value.strip(" \"'").lower()
            for name, _, value in pairs
        }

    def _located(self, option: str, folder: Path) -> str:
        if not option.startswith(_PARAMETER_FILE):
            return option
        path = (folder / option.removeprefix(_PARAMETER_FILE)).resolve()
        if not path.is_file():
            raise InputError(f"simulator.options: {missing_file(path)}")
        self.files += (path,)
        return f"{_PARAMETER_FILE}{path}"

    @property
    def _is_gas_water(self) -> bool:
        return self.deck.phases == {"GAS", "WATER"}

    def _beyond_wheel(self) -> str | None:
        """Why the wheel cannot run this, if it cannot."""
        if self.settings.ranks > 1:
            return "the opm-simulators wheel has no MPI"
        # Its gas-water simulator dissolves nothing, so that storage is all that it adds.
        known = {"CO2STORE", "H2STORE"} if self._is_gas_water else set()
        if extensions := sorted({name for deck in self.decks for name in deck.extensions} - known):
            return f"the opm-simulators wheel cannot run {', '.join(extensions)}"
        if len(self.deck.phases) < 3 and not self._is_gas_water:
            return "the opm-simulators wheel runs only decks of gas and water, with or without oil"
        if _wheel_version() is None:
            return "the wheel is not installed (`pip install opm-simulators`, on x86-64 Linux)"
        return None

    def runner(self, plan: Plan) -> FlowRunner:
        ranks = self.settings.ranks
        launcher = [part.replace("{ranks}", str(ranks)) for part in self.settings.launcher]
        kind = "GasWaterSimulator" if self._is_gas_water else "BlackOilSimulator"
        return FlowRunner(self.executable, self.options, tuple(launcher) if ranks > 1 else (), kind)

    def bind(self, plan: Plan) -> DeckSimulator:
        for name in plan.quantities if self.executable is None else ():
            if (keyword := split_name(name)[0]) in _NOT_GIVEN:
                hint = " Its FPR is weighted by the hydrocarbons' volume." * (keyword == "FPRH")
                raise InputError(f"{keyword}: Flow does not work this quantity out.{hint}")
        return super().bind(plan)

    def longest_time_step(self, plan: Plan) -> float:
        tunings = [
            b.records[0] for b in self.deck.schedule if b.keyword == "TUNING" and self.is_tuned
        ]
        own = [item(record, 1) for record in tunings] or [
            self._given.get("solvermaxtimestepindays")
        ]
        return min(super().longest_time_step(plan), max(number(text) or math.inf for text in own))

    def verification_step(self, plan: Plan) -> float:
        """Ten days, or less where the control steps or the study's own time steps are short."""
        mean = sum(plan.step_days) / len(plan.step_days)
        return min(10.0, mean / 3, self.longest_time_step(plan) / 2)

    def can_cap(self, plan: Plan) -> bool:
        """Only where nothing else shares production among the wells, or could undo a cap."""
        timelines = [self.review(plan, number).timeline for number in range(len(self.decks))]
        is_shared = any(each.keywords & SHARING or each.from_restart for each in timelines)
        return not is_shared and not any(row.group and not row.cap for row in plan.wells)

    def check_runnable(self) -> None:
        if self.executable and not shutil.which(self.executable):
            if self.settings.executable:
                cause = f'simulator.executable: found no program "{self.executable}" to run.'
            else:
                cause = (
                    f"simulator: {self.name} needs OPM Flow's `flow`, as {self._beyond_wheel()}."
                )
            raise InputError(f"{cause} {_GET_FLOW}")
        if self.settings.ranks > 1 and not shutil.which(launcher := self.settings.launcher[0]):
            raise InputError(
                f'simulator.launcher: found no program "{launcher}" to start MPI ranks with.'
                " Install the MPI that Flow was built with, or load its module."
            )

    def notes(self, plan: Plan) -> list[str]:
        program = self.executable or f"the opm-simulators wheel {_wheel_version()}"
        ranks = f", on {self.settings.ranks} MPI ranks" * (self.settings.ranks > 1)
        return [*super().notes(plan), f"Flow is {shutil.which(program) or program}{ranks}."]


def open_model(settings: FlowSettings, folder: Path, realizations: Sequence[Replacements]) -> Model:
    return FlowModel(settings, folder, realizations)

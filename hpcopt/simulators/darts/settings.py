"""The keys of `[simulator]` for `kind = "darts"`."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import Field

from hpcopt.errors import InputError
from hpcopt.simulators.base import Model, Replacements
from hpcopt.simulators.darts.model import DartsModel
from hpcopt.simulators.settings import SimulatorSettings
from hpcopt.text import missing_file


class DartsSettings(SimulatorSettings):
    model: str = Field(default="model.toml", min_length=1)
    cache: str = Field(default="operator-tables", min_length=1)

    def open(self, folder: Path, realizations: Sequence[Replacements]) -> Model:
        path = (folder / self.model).absolute()
        if not path.exists():
            raise InputError(f"simulator.model: {missing_file(path)}")
        return DartsModel(path, (folder / self.cache).absolute(), realizations)

    def identity(self) -> dict[str, object]:
        return {key: value for key, value in super().identity().items() if key != "cache"}

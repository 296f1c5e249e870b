"""The keys of `[simulator]` for `kind = "darts"`."""

from pydantic import Field

from hpcopt.simulators.settings import SimulatorSettings


class DartsSettings(SimulatorSettings):
    model: str = Field(default="model.toml", min_length=1)
    cache: str = Field(default="operator-tables", min_length=1)

    def identity(self) -> dict[str, object]:
        return {key: value for key, value in super().identity().items() if key != "cache"}

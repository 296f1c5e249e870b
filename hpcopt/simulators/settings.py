"""The keys of `[simulator]` that all kinds share."""

from typing import Annotated

from pydantic import Field

from hpcopt.formats.toml import AnyCase, Seconds, TomlTable


class SimulatorSettings(TomlTable):
    kind: Annotated[str, AnyCase]
    timeout: Seconds = Field(default=86400.0, gt=0)

    @property
    def processes(self) -> int:
        """How many cores one simulation needs at the least."""
        return 1

    def identity(self) -> dict[str, object]:
        """The settings that decide the results, and so may not change between resumes."""
        return self.model_dump(mode="json", exclude={"timeout"}, exclude_defaults=True)

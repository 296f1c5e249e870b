"""The keys of `[simulator]` that all kinds share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from pydantic import Field

from hpcopt.schema import AnyCase, Seconds, Table
from hpcopt.simulators.base import Model, Replacements


class SimulatorSettings(Table):
    kind: Annotated[str, AnyCase]
    timeout: Seconds = Field(default=86400.0, gt=0)

    def open(self, folder: Path, realizations: Sequence[Replacements]) -> Model:
        """Read the model, with paths relative to `folder`. Runs nothing of the user's.

        An InputError's problems begin with their place: "simulator.deck: ..." or "X.DATA:12: ...".
        """
        raise NotImplementedError

    @property
    def processes(self) -> int:
        """How many cores one simulation needs at the least."""
        return 1

    def identity(self) -> dict[str, object]:
        """The settings that decide the results, and so may not change between resumes."""
        return self.model_dump(mode="json", exclude={"timeout"}, exclude_defaults=True)

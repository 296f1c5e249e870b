"""The keys of `[simulator]` for `kind = "python"`."""

from typing import Annotated

from pydantic import Field

from hpcopt.errors import InputError
from hpcopt.formats.toml import OneOrMore
from hpcopt.simulators.settings import SimulatorSettings


class PythonSettings(SimulatorSettings):
    function: str
    files: Annotated[list[str], OneOrMore] = Field(default=[])

    def parts(self) -> tuple[str, str]:
        file, _, function = (part.strip() for part in self.function.rpartition(":"))
        if not file or not function.isidentifier():
            raise InputError(
                f'simulator.function: "{self.function}" is not of the form "model.py:simulate".'
            )
        return file, function

    def identity(self) -> dict[str, object]:
        return {"kind": self.kind, "function": self.parts()[1]}

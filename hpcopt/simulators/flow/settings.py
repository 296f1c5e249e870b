"""The keys of `[simulator]` for `kind = "flow"`."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from hpcopt.formats.toml import AnyCase, OneOrMore
from hpcopt.simulators.settings import SimulatorSettings

_RESERVED = ("--output-dir", "--ecl-deck-file-name", "--enable-ecl-output", "--enable-dry-run")


class FlowSettings(SimulatorSettings):
    deck: str = Field(min_length=1)
    history: Annotated[Literal["once", "each_time"], AnyCase] = "once"
    co2: Annotated[Literal["gas", "solvent", "none"] | None, AnyCase] = None
    executable: str | None = Field(default=None, min_length=1)
    options: Annotated[tuple[str, ...], OneOrMore] = ()
    ranks: int = Field(default=1, ge=1, le=100_000)
    launcher: Annotated[tuple[str, ...], OneOrMore] = Field(
        default=("mpirun", "--bind-to", "none", "-n", "{ranks}"), min_length=1
    )

    @field_validator("options")
    @classmethod
    def _are_flow_options(cls, options: tuple[str, ...]) -> tuple[str, ...]:
        for option in options:
            name = option.partition("=")[0]
            if not name.startswith("--") or " " in name or " --" in option:
                raise ValueError(f'"{option}" is not one option such as "--tolerance-mb=1e-7"')
            if name in _RESERVED:
                raise ValueError(f"hpcopt decides where and whether Flow writes. Remove {name}")
        return options

    @property
    def processes(self) -> int:
        return self.ranks

    def identity(self) -> dict[str, object]:
        free = ("deck", "history", "executable", "ranks", "launcher", "options")
        kept = {key: value for key, value in super().identity().items() if key not in free}
        local = ("--threads-per-process=", "--parameter-file=")
        options = [option for option in self.options if not option.startswith(local)]
        return kept | ({"options": options} if options else {})

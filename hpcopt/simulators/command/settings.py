"""The keys of `[simulator]` for `kind = "command"`."""

import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hpcopt.formats.toml import AnyCase, OneOrMore, Seconds
from hpcopt.simulators.settings import SimulatorSettings
from hpcopt.units import Units

Names = Annotated[tuple[Annotated[str, Field(min_length=1)], ...], OneOrMore]
# What a deck says for itself.
_NOT_WITH_DECK = ("results", "units", "start_date", "columns", "rates_hold")


class CommandSettings(SimulatorSettings):
    command: tuple[str, ...] = Field(min_length=1)
    deck: str | None = Field(default=None, min_length=1)
    templates: Names = ()
    files: Names = ()
    results: str | None = Field(default=None, min_length=1)
    units: Annotated[Units | None, AnyCase] = None
    start_date: datetime.date | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    rates_hold: Annotated[Literal["until", "from"], AnyCase] = "until"
    history: Annotated[Literal["once", "each_time"], AnyCase] = "once"
    co2: Annotated[Literal["gas", "solvent", "none"] | None, AnyCase] = None
    retry_exit_codes: Annotated[tuple[Annotated[int, Field(ge=1, le=255)], ...], OneOrMore] = ()
    retries: int = Field(default=10, ge=0)
    retry_wait: Seconds = Field(default=60.0, ge=0)

    @field_validator("command", mode="before")
    @classmethod
    def _is_a_list(cls, command: Any) -> Any:
        if isinstance(command, str):
            raise ValueError('is run without a shell, so write it as a list: ["flow", "CASE.DATA"]')
        return command

    @model_validator(mode="after")
    def _has_one_source_of_results(self) -> Self:
        if self.deck is None and self.results is None:
            raise ValueError(
                "needs `results`, the summary (.SMSPEC) or CSV file that the command writes, or"
                " else an Eclipse-format `deck`"
            )
        if self.deck is None and "history" in self.model_fields_set:
            raise ValueError("`history` goes with `deck`, since only a deck can be restarted")
        if self.deck and (given := [key for key in _NOT_WITH_DECK if key in self.model_fields_set]):
            raise ValueError(f"`{given[0]}` has no use beside `deck`, which settles it. Remove it")
        return self

    def identity(self) -> dict[str, object]:
        free = (
            "deck",
            "history",
            "templates",
            "files",
            "retry_exit_codes",
            "retries",
            "retry_wait",
        )
        kept = {key: value for key, value in super().identity().items() if key not in free}
        return kept | {"command": [Path(self.command[0]).name, *self.command[1:]]}

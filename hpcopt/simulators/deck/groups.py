"""What a deck's keywords have made of a group's targets at some time."""

from dataclasses import dataclass, replace

from hpcopt.simulators.deck.records import Record, item, word

# A group's name, and the phase that it injects or "" for its production.
Stream = tuple[str, str]

KEYWORDS = ("GCONPROD", "GCONINJE", "GRUPTARG")
# The place of each item of GCONPROD and of GCONINJE, counted from the control mode.
_PRODUCTION = {"ORAT": 1, "WRAT": 2, "GRAT": 3, "LRAT": 4, "ACTION": 5, "RESV": 12}
_INJECTION = {"RATE": 1, "RESV": 2, "REIN": 3, "VREP": 4}
_INJECTED = {"GINJ": "GAS", "WINJ": "WATER"}


@dataclass(frozen=True)
class Target:
    """The items of GCONPROD or GCONINJE from the control mode on."""

    phase: str
    items: Record = ()

    @property
    def mode(self) -> str:
        return word(self.items, 0, "NONE")

    def place(self, name: str) -> int | None:
        return (_INJECTION if self.phase else _PRODUCTION).get(name)

    def value(self, name: str) -> str | None:
        return None if (place := self.place(name)) is None else item(self.items, place)

    def with_value(self, name: str, text: str | None) -> "Target":
        """The name "MODE" sets the control mode."""
        if (place := 0 if name == "MODE" else self.place(name)) is None:
            return self
        items = [*self.items, *[None] * (place + 1 - len(self.items))]
        items[place] = text
        return replace(self, items=tuple(items))


def phase_of(keyword: str, record: Record) -> str:
    if keyword == "GCONINJE":
        return "WATER" if word(record, 1).startswith("WAT") else word(record, 1)
    return _INJECTED.get(word(record, 1), "") if keyword == "GRUPTARG" else ""


def after(target: Target, keyword: str, record: Record) -> Target:
    """The target once a record has been applied to it."""
    if keyword == "GRUPTARG":
        return target.with_value("RATE" if target.phase else word(record, 1), item(record, 2))
    return replace(target, items=record[2 if target.phase else 1 :])

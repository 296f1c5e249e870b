"""What a deck's keywords have made of a well at some time."""

from dataclasses import dataclass, replace

from hpcopt.simulators.controls import Role
from hpcopt.simulators.deck.records import Record, item, number, trimmed, word, write_items

# The items of WCONPROD and WCONINJE that follow the control mode, by their names in WELTARG.
ITEMS: dict[Role, tuple[str, ...]] = {
    "producer": ("ORAT", "WRAT", "GRAT", "LRAT", "RESV", "BHP", "THP", "VFP", "LIFT"),
    "injector": ("RATE", "RESV", "BHP", "THP", "VFP"),
}
DEFINING = ("WCONPROD", "WCONINJE", "WCONHIST", "WCONINJH")
ADJUSTING = ("WELTARG", "WELCNTL", "WTMULT")
# The items of a history's record, but for its observed pressures, which are no limits.
_OBSERVED = {
    "WCONHIST": ("ORAT", "WRAT", "GRAT", "VFP", "LIFT"),
    "WCONINJH": ("RATE", "", "", "VFP"),
}
_PHASE_RATES = {"WATER": "WRAT", "GAS": "GRAT", "OIL": "ORAT"}


@dataclass(frozen=True)
class Well:
    """`values` are the items after the control mode. A well in `history` has observed rates."""

    role: Role | None = None
    status: str = "SHUT"
    mode: str = ""
    phase: str = ""  # injected, or else preferred
    values: Record = ()
    history: bool = False
    solvent: str | None = None  # WSOLVENT's fraction
    plugged: bool = False  # shut because all its connections were
    default_pressure: str | None = None  # FBHPDEF's, when its record was given

    @property
    def is_open(self) -> bool:
        return self.status == "OPEN"

    def value(self, name: str) -> str | None:
        names = ITEMS[self.role] if self.role else ()
        return item(self.values, names.index(name)) if name in names else None

    def with_value(self, name: str, text: str | None) -> "Well":
        if self.role is None or name not in ITEMS[self.role]:
            return self
        index = ITEMS[self.role].index(name)
        values = [*self.values, *[None] * (index + 1 - len(self.values))]
        values[index] = text
        return replace(self, values=tuple(values))


def whole_record(name: str, well: Well) -> tuple[str, str]:
    """The keyword and the record that give a well this state."""
    if well.role == "producer":
        keyword, items = "WCONHIST" if well.history else "WCONPROD", [well.status, well.mode]
    else:
        keyword = "WCONINJH" if well.history else "WCONINJE"
        items = [well.phase, well.status, *[well.mode] * (not well.history)]
    values = well.values
    if well.history:
        values = tuple(well.value(name) if name else None for name in _OBSERVED[keyword])
    return keyword, f" '{name}'{write_items(trimmed((*(i or None for i in items), *values)))} /\n"


def kind_of(well: Well) -> tuple[Role | None, str]:
    """Its role, and the phase that it injects."""
    return well.role, well.phase if well.role == "injector" else ""


def at_no_rate(well: Well, has_oil: bool) -> Well:
    """A stopped well, in a form that every Flow stops. Release 2026.4 lets one flow on."""
    mode = "RATE" if well.role == "injector" else "ORAT" if has_oil else "GRAT"
    return replace(well, mode=mode).with_value(mode, "0")


def is_item(name: str) -> bool:
    """Whether WELTARG's name for a value is that of an item in a well's record."""
    return any(name in names for names in ITEMS.values())


def _defined(well: Well, keyword: str, record: Record) -> Well:
    if keyword in ("WCONPROD", "WCONHIST"):
        new = Well("producer", word(record, 1, "OPEN"), word(record, 2), well.phase, record[3:])
    else:
        phase = "WATER" if word(record, 1).startswith("WAT") else word(record, 1)
        mode = word(record, 3) if keyword == "WCONINJE" else word(record, 11, "RATE")
        new = Well(
            "injector", word(record, 2, "OPEN"), mode, phase, record[4:], solvent=well.solvent
        )
    if keyword in ("WCONPROD", "WCONINJE"):
        return new
    # A defaulted table or lift gas stays, and so does a limit that WELTARG set in the history.
    before = well if well.role == new.role else Well()
    new = replace(new, values=(), history=True)
    for name, text in zip(_OBSERVED[keyword], (*record[3:], *[None] * 5), strict=False):
        new = new.with_value(
            name, text or (before.value(name) if name in ("VFP", "LIFT") else None)
        )
    return new.with_value("BHP", before.value("BHP") if before.history else None)


def item_name(well: Well, record: Record) -> str:
    name = word(record, 1)
    return "RATE" if well.role == "injector" and name == _PHASE_RATES.get(well.phase) else name


def is_defaulted(well: Well, record: Record) -> bool:
    """Whether a record of WELTARG is for a rate or a pressure that the well does not have yet."""
    name = item_name(well, record)
    has_unit = well.role is not None and name in ITEMS[well.role] and name not in ("VFP", "LIFT")
    return has_unit and not well.history and well.value(name) is None


def _adjusted(well: Well, keyword: str, record: Record) -> Well:
    name, text = item_name(well, record), item(record, 2)
    if keyword == "WTMULT":
        old, factor = number(well.value(name)), number(text)
        text = None if old is None or factor is None else repr(old * factor)
    elif keyword == "WELCNTL":
        well = replace(well, mode=name)
    return well if text is None else well.with_value(name, text)


def after(well: Well, keyword: str, record: Record) -> Well:
    """The well once a record has been applied to it."""
    if keyword in DEFINING:
        return _defined(well, keyword, record)
    if keyword in ADJUSTING:
        return _adjusted(well, keyword, record)
    if keyword == "WSOLVENT":
        return replace(well, solvent=item(record, 1))
    if keyword == "WELOPEN" and not any(record[2:]):
        return replace(well, status=word(record, 1, "OPEN"), plugged=False)
    return well

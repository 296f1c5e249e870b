"""A whole deck: its includes followed, and one realization's files put in place."""

import datetime
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from hpcopt.errors import InputError, suggestion
from hpcopt.formats.folders import real_path
from hpcopt.formats.text import missing_file
from hpcopt.simulators.base import Replacements
from hpcopt.simulators.deck.files import SMALL_BYTES, locate, shown
from hpcopt.simulators.deck.lexer import EXTENSIONS, SECTIONS, Block, Source, scan
from hpcopt.simulators.deck.realization_files import OWN_DECK, Replacing
from hpcopt.simulators.deck.records import PLACEHOLDER, item, number, read_date
from hpcopt.simulators.deck.restart import Restart, find_restart
from hpcopt.units import Units

MAX_INCLUDE_DEPTH = 50
MAX_INCLUDES = 20_000

#: At the surface, in kg/sm3, as Flow works it out for CO2STORE.
CO2_DENSITY = 1.86815
# In kg/sm3: air, and a deck's unit of density.
_AIR, _DENSITY = 1.2232, {"metric": 1.0, "field": 16.018463}
_ALIAS = re.compile(r"\$([\w-]+)", re.ASCII)
_OTHER_UNITS = "these units are not supported. Use FIELD or METRIC."
_CODE = "a deck that runs Python code of its own is not supported."
# For each section (None is any), the keywords that cannot be honoured there.
_REFUSED = {
    ("RUNSPEC", "LAB"): _OTHER_UNITS,
    ("RUNSPEC", "PVT-M"): _OTHER_UNITS,
    (None, "NOSIM"): "it turns the simulation off. Remove it.",
    (None, "LOAD"): "fast restarts are not supported. Use RESTART with SKIPREST.",
    (None, "PYACTION"): _CODE,
    (None, "PYINPUT"): _CODE,
    ("SCHEDULE", "SLAVES"): "coupled reservoirs are not supported.",
    ("SCHEDULE", "TIME"): "is not supported. Use DATES or TSTEP.",
    ("SCHEDULE", "WCONINJ"): "is not supported. Use WCONINJE.",
    ("SCHEDULE", "WCONINJP"): "is not supported. Use WCONINJE.",
}

# The phases that a keyword of RUNSPEC gives a deck.
_PHASES = {
    **{phase: (phase,) for phase in ("OIL", "WATER", "GAS")},
    **dict.fromkeys(("COMPS", "DISGAS", "VAPOIL", "LIVEOIL"), ("OIL", "GAS")),
    **dict.fromkeys(("GASWAT", "DISGASW", "VAPWAT"), ("GAS", "WATER")),
    **dict.fromkeys(("CO2STORE", "H2STORE"), ("GAS",)),
    "BLACKOIL": ("OIL", "WATER", "GAS"),
    "DEADOIL": ("OIL",),
}


@dataclass(frozen=True)
class Bundle:
    """A large include with includes of its own: all their blocks, and the files that they name."""

    source: Source
    blocks: list[Block]
    names: dict[str, Path]


@dataclass
class Deck:
    """`head` runs up to the SCHEDULE keyword, and `schedule` from after it up to END."""

    path: Path
    head: list[Block] = field(default_factory=list)
    schedule: list[Block] = field(default_factory=list)
    units: Units = "metric"
    start: datetime.datetime = datetime.datetime(1983, 1, 1)
    phases: set[str] = field(default_factory=set)
    extensions: set[str] = field(default_factory=set)
    initial_pressure: float | None = None
    gas_density: float | None = None  # at the surface, in kg/sm3
    cells: tuple[int, ...] = ()  # along I, J and K
    restart: Restart | None = None
    #: The files of GDFILE, IMPORT and RESTART.
    binaries: dict[Block, Path] = field(default_factory=dict)
    #: Those that a simulator could read as they lie, by their first blocks.
    bundles: dict[Block, Bundle] = field(default_factory=dict)
    #: Every file read, in order.
    files: dict[Path, None] = field(default_factory=dict)
    #: The keys of the realization's replacements that were used.
    replaced: set[str] = field(default_factory=set)
    #: The files that the deck names, relative to it.
    named: list[str] = field(default_factory=list)
    #: The place at which each parameter's name first stands.
    placeholders: dict[str, str] = field(default_factory=dict)

    @property
    def is_storage(self) -> bool:
        return bool(self.extensions & {"CO2STORE", "H2STORE"})

    @property
    def oil_is_brine(self) -> bool:
        """Flow can hold an aquifer's brine in the oil phase."""
        return self.is_storage and "OIL" in self.phases and "WATER" not in self.phases

    @property
    def gas_is_co2(self) -> bool | None:
        """As far as the gas's density tells."""
        if self.is_storage:
            return "CO2STORE" in self.extensions
        return None if self.gas_density is None else abs(self.gas_density / CO2_DENSITY - 1) < 0.1

    def may_hold(self, phase: str) -> bool:
        """False only where the deck rules the phase out. Compositional ones name few of theirs."""
        unknown = not self.phases or "COMPS" in self.extensions
        return phase in self.phases | self.extensions or (unknown and phase != "SOLVENT")

    def date(self, days: float) -> datetime.datetime:
        return self.start + datetime.timedelta(days=days)


class _Reader:
    def __init__(self, path: Path, replacing: Replacing, scanned: dict[Path, Source]) -> None:
        self.deck = Deck(path)
        self.replacing = replacing
        self.own_deck = replacing.files.get(OWN_DECK)
        self.scanned = scanned
        self.aliases: dict[str, str] = {}
        self.section = ""
        self.ended = False
        self.included: list[tuple[str, Path]] = []

    def read(self, path: Path, parents: tuple[Path, ...] = ()) -> None:
        if path not in self.scanned:
            self.scanned[path] = scan(path)
        self.deck.files[path] = None
        for name, line in self.scanned[path].placeholders.items():
            self.deck.placeholders.setdefault(name, f"{path.name}:{line}")
        for block in self.scanned[path].blocks:
            if block.keyword == "INCLUDE":
                self._include(block, (*parents, path))
            elif block.keyword == "END":
                self.ended = True
            elif block.keyword == "SCHEDULE":
                self.section = "SCHEDULE"
            elif block.keyword != "ENDINC":
                self._note(block)
                (self.deck.schedule if self.section == "SCHEDULE" else self.deck.head).append(block)
            if self.ended:
                return

    def _include(self, block: Block, parents: tuple[Path, ...]) -> None:
        path = self._file(block)
        if path in parents:
            chain = " > ".join(file.name for file in (*parents[parents.index(path) :], path))
            raise block.error(f"{path.name} includes itself ({chain}).")
        if len(parents) > MAX_INCLUDE_DEPTH:
            raise block.error(f"includes are nested more than {MAX_INCLUDE_DEPTH} deep, the limit.")
        if len(self.deck.named) > MAX_INCLUDES:
            raise block.error(f"the deck has more than {MAX_INCLUDES:,} includes, the limit.")
        self.included.append((self._name(block), path))
        blocks = self.deck.schedule if self.section == "SCHEDULE" else self.deck.head
        first, nested = len(blocks), len(self.included)
        self.read(path, parents)
        large = self.scanned[path].size > SMALL_BYTES
        if large and self.included[nested:] and blocks[first:] and not self.ended:
            self._bundle(self.scanned[path], blocks[first:], self.included[nested:])

    def _bundle(
        self, source: Source, blocks: list[Block], included: list[tuple[str, Path]]
    ) -> None:
        names = {name: path for name, path in included if not Path(name).is_absolute()}
        sources = {source, *(self.scanned[path] for _, path in included)}
        if all(names.get(name, Path(name)) == path for name, path in included) and all(
            each.native and all(block.keyword != "SCHEDULE" for block in each.blocks)
            for each in sources
        ):
            self.deck.bundles[blocks[0]] = Bundle(source, blocks, names)

    def _name(self, block: Block) -> str:
        """The path in the block's first item, with aliases expanded."""

        def expand(alias: re.Match[str]) -> str:
            if alias[1] not in self.aliases:
                hint = suggestion(alias[1], self.aliases)
                raise block.error(f'PATHS defines no alias "{alias[1]}".{hint}')
            return self.aliases[alias[1]]

        if (name := item(block.records[0], 0)) is None or "\0" in name:
            raise block.error("names no file.")
        name = _ALIAS.sub(expand, name).replace("\\", "/")
        if found := PLACEHOLDER.search(name):
            raise block.error(f"{found[0]} is in a file's name. A parameter can only be a value.")
        return name

    def _file(self, block: Block) -> Path:
        name, folder = self._name(block), self.deck.path.parent
        path = locate(folder, name)
        if not os.path.exists(path) and os.path.exists(locate(block.source.path.parent, name)):  # noqa: PTH110
            path = locate(block.source.path.parent, name)
        relative = os.path.relpath(path, folder)
        self.deck.named.append(relative)
        path = self._own(name) or self.replacing.find(relative, shown(name)) or path
        if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name too long)
            raise block.error(missing_file(path))
        return path.resolve()

    def _own(self, name: str) -> Path | None:
        """The file of this name, as seen from the realization's own main file."""
        if self.own_deck is None or Path(name).is_absolute():
            return None
        return path if os.path.isfile(path := locate(self.own_deck.parent, name)) else None  # noqa: PTH113

    def _located(self, name: str) -> Path:
        path = locate(self.deck.path.parent, name)
        relative = os.path.relpath(path, self.deck.path.parent)
        return (self._own(name) or self.replacing.find(relative) or path).resolve()

    def _note(self, block: Block) -> None:
        deck, keyword = self.deck, block.keyword
        if cause := _REFUSED.get((self.section, keyword)) or _REFUSED.get((None, keyword)):
            raise block.error(cause)
        if keyword in SECTIONS:
            self.section = keyword
        elif keyword == "PATHS":
            for record in block.records:
                self.aliases.setdefault(record[0] or "", item(record, 1) or "")
        elif keyword in ("GDFILE", "IMPORT"):
            deck.binaries[block] = self._file(block)
            deck.files[deck.binaries[block]] = None
        elif keyword == "RESTART" and self.section == "SOLUTION":
            deck.restart = find_restart(block, self._name(block), self._located)
            deck.binaries[block] = deck.restart.file
            deck.files[deck.restart.file] = None
        elif keyword == "EQUIL":
            deck.initial_pressure = number(item(block.records[0], 1))
        elif keyword in ("DENSITY", "GRAVITY") and (gas := number(item(block.records[0], 2))):
            deck.gas_density = gas * (_AIR if keyword == "GRAVITY" else _DENSITY[deck.units])
        elif keyword == "PVTSOL":
            deck.extensions.add(keyword)
        elif self.section == "RUNSPEC":
            self._note_runspec(block)

    def _note_runspec(self, block: Block) -> None:
        keyword = "CO2STORE" if block.keyword == "CO2STOR" else block.keyword
        self.deck.phases.update(_PHASES.get(keyword, ()))
        if keyword in EXTENSIONS:
            self.deck.extensions.add(keyword)
        elif block.keyword == "DIMENS":
            self.deck.cells = tuple(int(number(text) or 0) for text in block.records[0][:3])
        elif block.keyword in ("FIELD", "METRIC"):
            self.deck.units = "field" if block.keyword == "FIELD" else "metric"
        elif block.keyword == "START" and block.records[0]:
            try:
                self.deck.start = read_date(block.records[0])
            except InputError as error:
                raise block.error(str(error)) from None


def read_deck(
    path: Path, replacements: Replacements | None = None, scanned: dict[Path, Source] | None = None
) -> Deck:
    """Read a deck. Realizations that share `scanned` read their common files once."""
    path = real_path(path)
    replacing, scanned = Replacing(replacements or {}), {} if scanned is None else scanned
    while True:
        reader = _Reader(path, replacing, scanned)
        reader.read((reader.own_deck or replacing.find(path.name) or path).resolve())
        if not replacing.was_hasty():
            break
    deck = reader.deck
    deck.replaced = replacing.used() | ({OWN_DECK} & replacing.files.keys())
    if deck.is_storage and ("OIL" not in deck.phases or "COMPS" in deck.extensions):
        deck.phases.add("WATER")
    if not any(block.keyword == "RUNSPEC" for block in deck.head):
        raise InputError(f"{path.name}: has no RUNSPEC section. Name the deck's main .DATA file.")
    if reader.section != "SCHEDULE":
        raise InputError(f"{path.name}: has no SCHEDULE section, and so no wells to control.")
    return deck

"""One file of a deck, cut into the keywords that matter here and the text between them.

All other keywords are passed on unread, so the simulator alone decides what they mean.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from hpcopt.errors import InputError
from hpcopt.simulators.deck.files import Data, load
from hpcopt.simulators.deck.records import PLACEHOLDER, Record, data_tokens, line_end, read_record

SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")
# Physics beyond three-phase black oil.
EXTENSIONS = frozenset({
    "SOLVENT", "POLYMER", "FOAM", "BRINE", "THERMAL", "TEMP", "CO2STORE", "CO2SOL", "H2STORE",
    "H2SOL", "MICP", "BIOFILM", "PVTSOL", "COMPS", "DIFFUSE", "VAPWAT", "DISGASW", "PRECSALT",
    "MECH",
})  # fmt: skip
ACTIONS = frozenset({"ACTIONX", "ACTION", "ACTIONG", "ACTIONR", "ACTIONS", "ACTIONW", "DELAYACT"})

_FLAGS = EXTENSIONS | {
    *SECTIONS, "END", "ENDINC", "ENDACTIO", "OIL", "WATER", "GAS", "FIELD", "METRIC", "LAB",
    "PVT-M", "FMTOUT", "MULTOUT", "INIT", "NOGGF", "NOSIM", "RPTONLY", "RUNSUM", "SKIPREST", "TIME",
    "LOAD", "SLAVES", "PYACTION", "PYINPUT", "WCONINJ", "WCONINJP", "GECON", "GASWAT",
    "BLACKOIL", "DEADOIL", "LIVEOIL", "DISGAS", "VAPOIL", "UNIFIN", "FMTIN", "CO2STOR",
}  # fmt: skip
_ONE_RECORD = (ACTIONS - {"ACTIONX"}) | {
    "INCLUDE", "GDFILE", "IMPORT", "RESTART", "START", "TSTEP", "EQUIL", "SUMTHIN", "RPTSCHED",
    "RPTRST", "RPTSOL", "RPTGRID", "RPTPROPS", "RPTREGS", "GRIDFILE", "DIMENS", "WHISTCTL",
    "UDQDIMS", "UDADIMS", "FBHPDEF", "DENSITY", "GRAVITY", "TUNING",
}  # fmt: skip
#: Each record of these begins with a well, and so does the first record of the segments' keywords.
OF_WELLS = frozenset({
    "WELSPECS", "WELSPECL", "WCONPROD", "WCONINJE", "WCONHIST", "WCONINJH", "WELTARG", "WELCNTL",
    "WTMULT", "WELOPEN", "WSOLVENT", "WECON", "WECONINJ", "CECON", "WCYCLE", "COMPDAT", "COMPDATL",
    "COMPORD", "COMPLUMP", "CSKIN", "WPIMULT", "WELPI", "WEFAC", "WTEST", "WGRUPCON", "WLIFTOPT",
    "WELTRAJ", "COMPTRAJ", "WTRACER", "WVFPEXP", "WDFAC", "WSEGVALV", "WSEGSICD", "WSEGAICD",
})  # fmt: skip
OF_SEGMENTS = frozenset({"WELSEGS", "COMPSEGS"})
_LISTS = OF_WELLS | OF_SEGMENTS | {
    "PATHS", "DATES", "GRUPTREE", "WLIST", "GCONPROD", "GCONINJE", "GRUPTARG", "ACTIONX",
    "BRANPROP", "GRUPNET",
}  # fmt: skip
_UDQ_LINES = {"DEFINE", "ASSIGN"}
_KNOWN = _FLAGS | _ONE_RECORD | _LISTS | _UDQ_LINES | {"TITLE", "SKIP", "SKIP100"}

_WORD = rb"[ \t]*([A-Za-z](?:\w|-(?!-))*)(?=[\s,]|--|\Z)([^\n]*)"
_FIRST_WORD, _NEXT_WORD = re.compile(_WORD), re.compile(b"\n" + _WORD)
_CONTENT = re.compile(rb"^[ \t\r]*(?!--)\S", re.MULTILINE)
_ALONE = re.compile(rb"^[ \t]*([A-Za-z]\w{2,7})[ \t\r]*(?:--[^\n]*)?$", re.MULTILINE)
_ENDSKIP = re.compile(rb"\n[ \t]*ENDSKIP\b", re.IGNORECASE)
_BARE_PATH = re.compile(rb"(?:[ \t\r]*(?:--[^\n]*)?\n)*[ \t]*([^\s'\"]*/[^\s'\"]*[^\s'\"/])")


@dataclass(eq=False)
class Source:
    """A file. It is `native` if a simulator can read it as it lies."""

    path: Path
    size: int
    native: bool
    blocks: list["Block"] = field(default_factory=list)
    text: bytes | None = None  # of our own, which no file holds
    #: The line on which each parameter's name first stands.
    placeholders: dict[str, int] = field(default_factory=dict)

    @cached_property
    def data(self) -> Data:
        return load(self.path)[0] if self.text is None else self.text


@dataclass(frozen=True, eq=False)
class Block:
    """A stretch of a file: a keyword with its records, other keywords ("*"), or comments ("")."""

    source: Source
    start: int
    end: int
    keyword: str
    records: tuple[Record, ...] = ()

    @property
    def place(self) -> str:
        line = self.source.data[: self.start].count(b"\n") + 1
        return f"{self.source.path.name}:{line}"

    @property
    def text(self) -> str:
        return self.source.data[self.start : self.end].decode("latin-1")

    @property
    def keywords(self) -> set[str]:
        """Its own, or every word that stands alone on a line of a stretch that is not read."""
        if self.keyword != "*":
            return {self.keyword}
        found = _ALONE.finditer(self.source.data, self.start, self.end)
        return {match[1].decode().upper() for match in found}

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {self.keyword}: {cause}")


def _read_keyword(data: Data, keyword: str, rest: bytes, at: int) -> tuple[list[Record], int]:
    """The records of a keyword whose own line holds `rest` and ends at `at`, and their end."""
    if keyword in _FLAGS:
        return [], at
    if keyword in _UDQ_LINES:
        return [tuple(rest.decode("latin-1").replace("'", " ").split()[:1])], at
    if keyword == "TITLE":
        return [], line_end(data, at)
    if rest.endswith(b"/") and rest[:1] in b"'\"0123456789":
        raise InputError("simulators ignore the rest of a keyword's line. Put its data below it.")
    if keyword in ("INCLUDE", "GDFILE", "IMPORT") and (bare := _BARE_PATH.match(data, at)):
        others, at = read_record(data, bare.end())
        return [(bare[1].decode("latin-1"), *others)], at
    records: list[Record] = []
    while True:
        record, at = read_record(data, at)
        if keyword in _ONE_RECORD:
            return [record], at
        if not record:
            return records, at
        records.append(record)


def _is_a_record(word: str, rest: bytes) -> bool:
    """Whether a line is another keyword's record, for a group named FIELD or a fault named END."""
    ends_a_record = b"/" in rest[1:] and len(rest.split()) > 1
    return ends_a_record and word in _FLAGS and word not in ("RUNSPEC", "SUMMARY", "SCHEDULE")


def _keywords(source: Source, data: Data) -> Iterator[Block]:
    match = _FIRST_WORD.match(data) or _NEXT_WORD.search(data)
    while match:
        start = match.start() + (match.re is _NEXT_WORD)
        keyword, end = match[1].decode().upper(), line_end(data, match.end())
        rest = match[2].partition(b"--")[0].strip()
        if keyword in ("SKIP", "SKIP100"):
            closing = _ENDSKIP.search(data, match.end())
            end = line_end(data, closing.end()) if closing else end
            yield Block(source, start, end, "" if closing else "ENDINC")
        elif keyword in _KNOWN and not _is_a_record(keyword, rest):
            try:
                records, end = _read_keyword(data, keyword, rest, end)
            except InputError as error:
                raise Block(source, start, end, keyword).error(str(error)) from None
            yield Block(source, start, end, keyword, tuple(records))
        match = _NEXT_WORD.search(data, end - 1)


def scan(path: Path) -> Source:
    """Read the file up to its end, END or ENDINC."""
    data, native = load(path)
    source = _cut(Source(path, len(data), native), data)
    source.placeholders = _placeholders(source, data)
    source.native &= not source.placeholders
    return source


def scan_text(text: str, like: Block) -> list[Block]:
    """Keywords of our own, which stand in the deck for those of the block `like`."""
    data = text.encode("latin-1")
    return _cut(Source(like.source.path, len(data), False, text=data), data).blocks


def _placeholders(source: Source, data: Data) -> dict[str, int]:
    found: dict[str, int] = {}
    for block in (each for each in source.blocks if each.keyword not in ("", "TITLE")):
        at = data.find(b"<", block.start, block.end)
        while at >= 0:
            start, end = data.rfind(b"\n", 0, at) + 1, line_end(data, at)
            read = "".join(data_tokens(data[start:end].decode("latin-1")))
            for name in PLACEHOLDER.findall(read):
                found[name] = found.get(name) or data[:start].count(b"\n") + 1
            at = data.find(b"<", end, block.end)
    return found


def _cut(source: Source, data: Data) -> Source:
    position = 0

    def add_text(end: int) -> None:
        if end > position:
            keyword = "*" if _CONTENT.search(data, position, end) else ""
            source.blocks.append(Block(source, position, end, keyword))

    for block in _keywords(source, data):
        add_text(block.start)
        source.blocks.append(block)
        position = block.end
        if block.keyword in ("END", "ENDINC"):
            return source
    add_text(len(data))
    return source

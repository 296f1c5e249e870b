"""A deck up to its SCHEDULE keyword, with a study's summary vectors put into it."""

from hpcopt.simulators.deck.lexer import Block
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.records import Record, item, number, write_items
from hpcopt.simulators.deck.template import (
    FileName,
    Pieces,
    RestartStep,
    Script,
    Use,
    When,
    is_cheap_to_edit,
)

#: The name of the history's files, beside a deck that starts from them.
HISTORY = "HISTORY"
# They thin the summary out, or change the form of the output files.
_OUTPUT_FORMS = ("FMTOUT", "MULTOUT", "RPTONLY", "SUMTHIN")
_GRID_FILE = ("NOGGF", "GRIDFILE")
# Output that costs time and that nobody would read.
_REPORTS = ("INIT", "RUNSUM", "RPTGRID", "RPTPROPS", "RPTREGS", "RPTSOL", "RPTSCHED", "RPTRST")
# The items that count the field's UDQs, and the arguments that are UDQs.
_ROOM = {"UDQDIMS": (3,), "UDADIMS": (0, 2)}


def pass_on(script: Script, block: Block, quiet: bool) -> None:
    optional = _REPORTS if quiet and is_cheap_to_edit(block.source) else ()
    if block.keyword not in (*_OUTPUT_FORMS, *optional, *(() if quiet else _GRID_FILE)):
        script.keep(block)


def _with_room(keyword: str, record: Record, variables: int) -> str:
    items = [item(record, place) for place in range(max(len(record), 1 + max(_ROOM[keyword])))]
    for place in _ROOM[keyword]:
        usual = 100 if (keyword, place) == ("UDADIMS", 2) else 0
        items[place] = str(int(number(items[place]) or usual) + variables)
    return f"{keyword}\n{write_items(items)} /\n"


def splice_head(deck: Deck, summary: str, quiet: bool, variables: int = 0) -> Pieces:
    """A `quiet` deck writes only its summary. It has room for so many `variables` of ours."""
    script, own = Script(deck.bundles if quiet else {}), {block.keyword for block in deck.head}
    for block in deck.head:
        if block in deck.binaries:
            name = FileName(deck.binaries[block], root=block.keyword == "RESTART")
            script.add(f"{block.keyword}\n ", name, f"{write_items(block.records[0][1:])} /\n")
        elif variables and block.keyword in _ROOM:
            script.add(_with_room(block.keyword, block.records[0], variables))
        elif block.keyword != "FMTIN" or deck.restart:
            pass_on(script, block, quiet)
        if block.keyword == "RUNSPEC":
            script.add("UNIFOUT\n", When(Use.RESTART, (b"UNIFIN\n",)))
            script.add(*(_with_room(k, (), variables) for k in _ROOM if variables and k not in own))
        elif block.keyword == "GRID" and not quiet:
            script.add("INIT\n")
        elif block.keyword == "SOLUTION":
            named = f"RESTART\n '{HISTORY}'".encode()
            script.add(When(Use.RESTART, (named, RestartStep(), b" /\n")))
    script.add("\n" if "SUMMARY" in own else "\nSUMMARY\n", summary, "\nSCHEDULE\n")
    script.add(When(Use.RESTART, (b"SKIPREST\n",)))
    return script.finish()

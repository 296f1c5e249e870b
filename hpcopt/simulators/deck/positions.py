"""Wells that a study moves: the deck's keywords that place them, written for any position."""

from collections.abc import Iterator, Mapping

from hpcopt.simulators.deck.drilling import mentions
from hpcopt.simulators.deck.lexer import OF_SEGMENTS, Block
from hpcopt.simulators.deck.records import Record, item, number, write_items
from hpcopt.simulators.deck.schedule import SAME_TIME, Timeline
from hpcopt.simulators.deck.template import Keyword, Moved, Piece, Shifted, When
from hpcopt.simulators.deck.wells import Well

# The item that holds I, which J follows.
_COLUMN = {
    "WELSPECS": 2,
    "COMPDAT": 1,
    "WELOPEN": 2,
    "COMPLUMP": 1,
    "WPIMULT": 2,
    "CECON": 1,
    "CSKIN": 1,
}
# COMPDAT's items that belong to the old cell: its saturation table, factor, Kh and pressure radius.
_OF_THE_CELL = (6, 7, 9, 13)
_DIAMETER = 8
_UNMOVABLE = dict.fromkeys(OF_SEGMENTS, "it has segments") | {
    "WELTRAJ": "it has a path of its own, which [[parameters]] can move",
    "WELSPECL": "it lies in a local grid",
    "COMPDATL": "it lies in a local grid",
}


def why_unmovable(timeline: Timeline, well: str, start: float) -> str | None:
    if any(
        m.wells.get(well, Well()).is_open for m in timeline.moments if m.days < start - SAME_TIME
    ):
        return "it flows before the first step"
    if well in timeline.from_restart:
        return "the restart file defines it"
    for block, subjects in timeline.subjects.items():
        for record in (
            r for r, names in zip(block.records, subjects, strict=False) if well in names
        ):
            if block.keyword in _UNMOVABLE:
                return f"{_UNMOVABLE[block.keyword]} ({block.keyword} at {block.place})"
            is_given = block.keyword == "COMPDAT" and number(item(record, 7))
            if is_given and not item(record, _DIAMETER):
                return (
                    f"COMPDAT at {block.place} has no diameter to work out new connection factors"
                )
    for block in (b for moment in timeline.moments for b in moment.blocks if b.keyword == "*"):
        if mentions(block, well) and (named := [k for k in block.keywords if k.startswith("COMP")]):
            return f"{min(named)} near {block.place} may name its cells"
    if well not in timeline.columns or not timeline.connections[well].cells:
        return "the deck gives it no I and J, or no COMPDAT"
    return None


def _record(
    keyword: str, record: Record, well: str, name: str, head: tuple[int, int]
) -> Iterator[Piece]:
    yield f" '{well}'".encode("latin-1")
    for place, text in enumerate(record[1:], 1):
        own, axis = write_items([text]).encode("latin-1"), place - _COLUMN[keyword]
        if axis in (0, 1) and (index := int(number(text) or 0)) > 0:
            yield Shifted(name, axis, index - head[axis])
        elif keyword == "COMPDAT" and place in _OF_THE_CELL and text is not None:
            yield When(Moved(name, head), (b" 1*",), (own,))
        else:
            yield own
    yield b" /\n"


def moved_keywords(timeline: Timeline, wells: Mapping[str, str]) -> dict[Block, Piece]:
    """`wells` has the study's name for each of the deck's spellings."""

    def records(block: Block) -> Iterator[Piece]:
        for record, names in zip(block.records, timeline.subjects[block], strict=True):
            for well in names if wells.keys() & names else [record[0] or ""]:
                if well in wells:
                    yield from _record(
                        block.keyword, record, well, wells[well], timeline.columns[well]
                    )
                else:
                    yield f"{write_items((well, *record[1:]))} /\n".encode("latin-1")

    return {
        block: Keyword(block.keyword, tuple(records(block)))
        for block, subjects in timeline.subjects.items()
        if block.keyword in _COLUMN and any(wells.keys() & names for names in subjects)
    }

"""A case as files for the user: a deck that can be moved, its schedule, and the controls alone."""

from pathlib import Path

from hpcopt.simulators.base import Case
from hpcopt.simulators.deck.checks import Review
from hpcopt.simulators.deck.rewrite import Schedule
from hpcopt.simulators.deck.template import Pieces
from hpcopt.simulators.deck.writer import Writer


def write_export(
    review: Review, head: Pieces, schedule: Schedule, alone: Pieces, case: Case, stem: str
) -> list[Path]:
    whole, main, controls = (
        case.workdir / f"{stem}{end}" for end in (".SCH", ".DATA", "_controls.INC")
    )
    # Older Flows fail on an open well that cannot flow. One that the simulator may shut is left
    # open, since its later steps change only its target, and would not reopen it.
    shuttable = review.timeline.shuttable
    shut = {(well, t) for well, t in case.not_flowing if review.spelling[well] not in shuttable}
    writer = Writer(case, shut=shut, movable=True)
    title = b"-- The whole SCHEDULE section, with the controls that hpcopt found.\n"
    writer.write(whole, (title, *schedule.history, *schedule.forecast))
    writer.write(main, (*head, f"INCLUDE\n '{whole.name}' /\n\nEND\n".encode()))
    title = (
        "-- The controls that hpcopt found, and nothing else. Include this where a schedule has\n"
        f"-- reached {review.deck.date(review.edges[0]):%d %b %Y}, after the"
        " keywords of that date.\n"
    ).encode()
    Writer(case).write(controls, (title, *alone))
    return [whole, main, controls]

"""What the user should know of a plan that a deck can follow."""

from collections.abc import Iterator

from hpcopt.simulators.base import DeadControls
from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.simulators.deck.checks import Review, some, when
from hpcopt.simulators.deck.files import shown
from hpcopt.simulators.deck.records import number
from hpcopt.simulators.deck.schedule import SAME_TIME, Moment
from hpcopt.simulators.deck.well_controls import RATE_MODES
from hpcopt.simulators.deck.wells import Well

# A note on one well, and whether it is a warning.
_Note = tuple[str, bool]


def _why_dead(review: Review, row: WellPlan, step: int, moment: Moment) -> str | None:
    timeline, name, kind = review.timeline, review.spelling[row.subject], CONTROLS[row.types[step]]
    if row.group:
        exists = timeline.groups.get(name, 0.0) < review.edges[step + 1] - SAME_TIME
        return None if exists else "the deck defines the group later"
    if (own := moment.wells.get(name)) is None:
        return "the deck defines the well later"
    if kind.mode == "THP" and not kind.phase and timeline.group_of.get(name) in timeline.nodes:
        return "the network's pressure takes the place of the well's tubing-head pressure"
    until = timeline.left_shut(name, review.edges[0]) or 0.0
    opened = step in row.opens or max(moment.days, review.edges[step]) < until
    if own.is_open or opened or row.share or name in timeline.openable:
        return None
    if own.plugged:
        return "the deck has shut all the well's connections"
    return "the deck has the well shut; `open = true` in its entry runs it"


def dead_controls(review: Review) -> Iterator[DeadControls]:
    for row in (row for row in review.plan.wells if not row.cap and "gas_share" not in row.types):
        causes: dict[int, list[str | None]] = {}
        for step, moment in review.stretches(row):
            causes.setdefault(step, []).append(_why_dead(review, row, step, moment))
        dead = {step: found[-1] for step, found in causes.items() if all(found)}
        for cause in dict.fromkeys(dead.values()):
            yield DeadControls(row.name, tuple(t for t in dead if dead[t] == cause), cause or "")


def _well_notes(review: Review, well: WellPlan, raw: str) -> Iterator[_Note]:
    timeline, deck = review.timeline, review.deck
    reopened = timeline.left_shut(raw, review.edges[0])
    if well.share is not None:
        yield "on the study's cycles, whenever the deck has any well of the cycle open", False
    elif reopened:
        until = ", until the deck next shuts it" if reopened < review.edges[-1] else ""
        yield f"not open in the deck; the study opens the well{until}", True
    elif not all(review.is_open(raw)):
        how = (
            "run by the study where the deck shuts it"
            if well.opens
            else "opened and shut on the deck's dates"
        )
        yield how, False
    if raw in timeline.shuttable:
        until = "stays shut" if well.share is None else "opens again with the next cycle"
        yield f"the simulator may shut the well, and it then {until}", False
    if raw in timeline.set_late and deck.units == "field":
        note = (
            "WELTARG sets an item that the well's record leaves defaulted, which Flow can take"
            " for METRIC, unlike the study; give the item a value in the record"
        )
        yield note, True
    first, kind = review.moments[0].wells.get(raw, Well()), CONTROLS[well.types[0]]
    if first.history and first.mode != kind.mode and raw in timeline.shut_by_action:
        yield (
            "the study's first control reopens the well, if an action shut it in the history",
            True,
        )
    for step, moment in review.stretches(well):
        own = moment.wells.get(raw, Well())
        role, mode = CONTROLS[well.types[step]].role, CONTROLS[well.types[step]].mode
        plain_gas = own.role == "injector" and own.phase == "GAS" and not number(own.solvent)
        if plain_gas and own.is_open and "SOLVENT" in deck.extensions:
            yield "injects plain gas where the deck gives it no WSOLVENT", False
        if own.role not in (None, role):
            yield f"converted from the deck's {own.role} to the study's {role}", False
        elif own.history and review.edges[step] < timeline.history_end - SAME_TIME:
            yield "the study's controls replace observed rates; `[schedule] start` keeps them", True
        elif own.mode in RATE_MODES and own.mode != mode and not own.history:
            yield f"the study's {well.types[step]} replaces the deck's {own.mode} target", False
        limit = own.role == role and (own.value("BHP") or own.default_pressure)
        if (
            mode != "BHP"
            and not limit
            and well.bhp_limits[step] is None
            and (own.is_open or reopened)
        ):
            yield "no pressure limit in the deck or the study; consider `bhp_limit`", True


def _of_wells(review: Review, warning: bool) -> Iterator[str]:
    """Each once, with all the wells that it is of."""
    found: dict[str, list[str]] = {}
    for well in (row for row in review.plan.wells if row.is_well):
        raw = review.spelling[well.subject]
        for note, is_warning in dict.fromkeys(_well_notes(review, well, raw)):
            if is_warning == warning:
                found.setdefault(note, []).append(raw)
    yield from (f"{some(dict.fromkeys(names))}: {note}." for note, names in found.items())


def warnings(review: Review) -> Iterator[str]:
    if unknown := review.timeline.unknown:
        name, block = next(iter(unknown.items()))
        others = f" So are {some(list(unknown)[1:])}." * (len(unknown) > 1)
        yield (
            f"{block.place}: {block.keyword} names {shown(name)!a}, which is no"
            f" well by then.{others}"
        )
    yield from _of_wells(review, warning=True)


def remarks(review: Review) -> Iterator[str]:
    deck, plan = review.deck, review.plan
    start, end, own_end = review.edges[0], review.edges[-1], review.timeline.end
    yield f"The controls run from {when(deck, start)} to {when(deck, end)}."
    if own_end > end + SAME_TIME:
        yield (
            f"The deck's schedule goes on to {when(deck, own_end)}. All of it after the last"
            " control step is not simulated."
        )
    elif SAME_TIME < own_end < end - SAME_TIME:
        yield f"The deck's schedule ends on {when(deck, own_end)}; its last state holds."
    yield from _of_wells(review, warning=False)
    optimized = {review.spelling[row.subject] for row in plan.wells if row.is_well}
    if others := [name for name in review.moments[-1].wells if name not in optimized]:
        yield f"{some(others)}: not optimized; the deck's own controls hold."
    taken = {(row.group, CONTROLS[row.types[0]].phase) for row in plan.wells}
    targets = {(shown(group), phase) for m in review.moments for group, phase in m.targets}
    if kept := sorted({"GCONINJE" if phase else "GCONPROD" for _, phase in targets - taken}):
        yield f"The deck's group controls ({', '.join(kept)}) stay, and may hold wells back."
    if deck.oil_is_brine:
        yield "The deck's OIL phase is brine. It is priced as water, and named as oil (FOPR)."

"""Limits on a step's average that the quantity passes inside the step."""

from dataclasses import dataclass

import numpy as np

from hpcopt.formats import display
from hpcopt.report import spread
from hpcopt.report.limits import Reading, describe_quantity, readings
from hpcopt.simulators.quantities import days_beyond
from hpcopt.study.assessment import Assessment
from hpcopt.study.definition import Definition

# A peak counts once it is beyond both its limit and its average by this share of the limit's scale.
_FROM = 0.02


@dataclass(frozen=True)
class Overrun:
    quantity: str
    share: float  # of the limit's scale, by which the worst peak passes it
    how_far: str
    how_long: str
    sentence: str


def _overrun(definition: Definition, point: Assessment, reading: Reading) -> Overrun | None:
    limit, calendar = reading.limit, definition.calendar
    if limit.peak or reading.peaks is None:
        return None
    beyond = -Reading(limit, reading.peaks, None).room
    # A step whose average is clearly beyond the limit is told as a violation.
    passed = (beyond + np.minimum(reading.room, 0.0) > _FROM) & (reading.room > -_FROM)
    if not passed.any():
        return None
    worst, steps = int(np.argmax(beyond * passed)), np.array(limit.steps)[passed]
    how_long = "for a part of the time"
    if found := spread.series(definition, point, days_beyond(limit.extreme)):
        days = found[0][:, steps].sum(axis=1)
        how_long = f"for {'up to ' * (len(days) > 1)}{display.span_of_time(days.max())}"
    (factor, unit), bound = definition.shown_unit(limit.quantity), limit.values[worst]
    peak, level = (
        f"{display.plain(float(f'{factor * v:.4g}'))} {unit}".strip()
        for v in (reading.peaks[worst], bound)
    )
    is_max, share = (
        limit.side == "max",
        f"{reading.peaks[worst] / bound:.0%} of " if bound > 0 else "",
    )
    sentence = (
        f"{describe_quantity(limit.quantity, definition.prices)} is"
        f" {'above' if is_max else 'below'} its limit {how_long}, in"
        f" {calendar.steps(sorted(steps))}."
        f" It {'peaks at' if is_max else 'dips to'} {peak}, which is"
        f" {share or 'beyond '}the limit of {level}; only its average holds."
    )
    return Overrun(
        limit.quantity,
        float(beyond[worst]),
        f"{'peaks at' if is_max else 'dips to'} {share.removesuffix(' of ') or peak}",
        how_long,
        sentence,
    )


def overruns(definition: Definition, point: Assessment) -> list[Overrun]:
    """The worst first."""
    found = (_overrun(definition, point, reading) for reading in readings(definition, point))
    return sorted(filter(None, found), key=lambda each: -each.share)


def overrun_sentences(found: list[Overrun], most: int = 2) -> list[str]:
    if not found:
        return []
    more = [f"So do {len(found) - most} more limits."] * (len(found) > most)
    advice = (
        'If the facilities cannot take that, set on = "peak" for the limit, and'
        " run again --from this run."
    )
    return [*(each.sentence for each in found[:most]), *more, advice]

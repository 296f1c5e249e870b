"""What to do, as a plan in time, from what the wells achieve."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.formats import display
from hpcopt.report import spread
from hpcopt.report.limits import describe_control, place
from hpcopt.simulators import quantities
from hpcopt.simulators.controls import CONTROLS, ControlType
from hpcopt.study.assessment import Assessment
from hpcopt.study.definition import Definition

# A smaller change than this share is not worth a sentence.
_NOTED = 0.02
_NAMED = 4
# A stream counts as off below this share of its highest rate, and as steady within that factor.
_OFF, _STEADY = 0.03, 1.25
_FLOWS = {
    "GIR": "gas injection",
    "WIR": "water injection",
    "VIR": "injection",
    "OPR": "oil production",
    "WPR": "water production",
    "LPR": "liquid production",
    "GPR": "gas production",
    "VPR": "production",
}


def listed(names: Sequence[str], most: int = _NAMED) -> str:
    names = [*names[:most], *[f"{len(names) - most} more"] * (len(names) > most)]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _mean(definition: Definition, point: Assessment, name: str) -> Vector | None:
    found = spread.series(definition, point, name)
    if found is None and name[1:4] == "LPR":
        parts = [_mean(definition, point, name.replace("LPR", each, 1)) for each in ("OPR", "WPR")]
        known = [each for each in parts if each is not None]
        return np.sum(known, axis=0) if known else None
    return None if found is None else found[1] @ found[0]


def _words(definition: Definition, ending: str) -> str:
    words, prices = _FLOWS[ending], definition.prices
    words = words.replace("gas", "CO2") if prices.co2_rates and ending == "GIR" else words
    return words.replace("oil", "brine") if prices.oil_is_brine else words


def _produced(definition: Definition) -> str:
    prices = definition.prices
    return "GPR" if any(prices.gas_price) and not prices.sells_oil else "LPR"


def _ending(definition: Definition, kind: ControlType) -> str:
    """Of the summary name of what a type of control moves."""
    control = CONTROLS[kind]
    if control.phase:
        return f"{control.phase[0]}IR"
    return control.achieved if control.is_rate else _produced(definition)


def _level(definition: Definition, ending: str, rates: Vector, days: Vector) -> str:
    unit = quantities.dimension(f"F{ending}").label(definition.units)
    first, last, low, high, mean = (
        display.plain(float(f"{value:.2g}"))
        for value in (
            rates[0],
            rates[-1],
            rates.min(),
            rates.max(),
            np.average(rates, weights=days),
        )
    )
    if rates.max() <= _STEADY * rates.min():
        return f"at about {mean} {unit}"
    if np.ptp(rates) <= _STEADY * abs(rates[-1] - rates[0]):
        return f"{'rising' if rates[-1] > rates[0] else 'falling'} from {first} to {last} {unit}"
    return f"at {low} to {high} {unit}"


def _course(
    definition: Definition, before: Assessment, after: Assessment, ending: str
) -> Iterator[str]:
    """When a stream of the field flows, and at what rate."""
    rates, was = (_mean(definition, point, f"F{ending}") for point in (after, before))
    calendar, steps = definition.calendar, len(definition.step_days) - definition.monitored
    if rates is None or was is None or not (rates.any() or was.any()):
        return
    fluid, _, verb = _words(definition, ending).rpartition(" ")
    verb, rates = "Inject" if verb == "injection" else "Produce", rates[:steps]
    if not len(on := np.flatnonzero(rates > _OFF * max(rates.max(), 0.1 * was.max()))):
        yield f"{verb} next to no {fluid}."
        return
    days, runs = np.array(definition.step_days)[on], 1 + int((np.diff(on) > 1).sum())
    first, last = calendar.day(calendar.edges[on[0]]), calendar.day(calendar.edges[on[-1] + 1])
    periods = f" in {runs} periods" * bool(runs > 1)
    when = (
        "throughout"
        if len(on) == steps
        else f"for {display.span_of_time(days.sum())}{periods}, from {first} to {last}"
    )
    sentence = f"{verb} {fluid} {when}, {_level(definition, ending, rates[on], days)}.".replace(
        "  ", " "
    )
    if on[-1] + 1 < steps and verb == "Inject":
        pressure = _mean(definition, after, "FPR")
        falls = pressure is not None and pressure[steps - 1] < 0.9 * pressure[on[-1]]
        sentence += f" Then stop{', and blow the reservoir down' if falls else ''}."
    yield sentence


def _volumes(
    definition: Definition, point: Assessment, ending: str, achieved: bool
) -> dict[str, float]:
    """Of each well or group whose controls move this stream; or else the sums of its targets."""
    days, found = np.array(definition.step_days), dict[str, float]()
    for row, targets in zip(definition.wells, point.controls, strict=True):
        own = np.array([k != "gas_share" and _ending(definition, k) == ending for k in row.types])
        rates = (
            _mean(definition, point, row.plan.summary_name(ending)) if achieved else targets * own
        )
        if own.any() and not row.cap and rates is not None:
            found[place(row)] = float(rates @ days)
    return found


def _shifts(
    definition: Definition, before: Assessment, after: Assessment, ending: str, kind: ControlType
) -> Iterator[str]:
    """Which wells do more than before, and which less."""
    achieved = bool(_volumes(definition, after, ending, True))
    was, now = (_volumes(definition, point, ending, achieved) for point in (before, after))
    if not (total := sum(was.values())) or was.keys() != now.keys():
        return
    moved = {name: (now[name] - was[name]) / max(was[name], 0.1 * total / len(was)) for name in was}
    order = sorted(was, key=lambda name: -abs(now[name] - was[name]))
    up, down = ([name for name in order if sign * moved[name] > _NOTED] for sign in (1, -1))
    what = (
        _words(definition, ending)
        if achieved
        else f"the target for {describe_control(definition, kind).lower()}"
    )
    if ways := [
        f"{way} at {listed(names)}" for way, names in (("up", up), ("down", down)) if names
    ]:
        overall = display.change(sum(now.values()), total)
        yield f"{what[0].upper()}{what[1:]} changes by {overall} overall: {'; '.join(ways)}."


def plan_sentences(definition: Definition, point: Assessment, most: int = 8) -> Iterator[str]:
    choices, decisions = point.choices, definition.decisions
    if decisions is None:
        return
    if choices.drilling:
        dated = [
            f"{well} ({definition.calendar.day(day)})" for well, day in choices.drilling.items()
        ]
        yield f"Drill, to open on these days: {listed(dated, most)}."
    if left := [well for well in decisions.drilled if well not in choices.drilling]:
        yield f"Do not drill {listed(left, most)}."
    placed = {well: head for well, head in choices.positions.items() if well not in left}
    if placed:
        heads = [f"{well} at I = {i}, J = {j}" for well, (i, j) in placed.items()]
        yield f"Place {'; '.join(heads[:most])}{'; and more' * (len(heads) > most)}."
    if choices.parameters:
        values = [
            f"{name} to {v if isinstance(v, str) else display.plain(v)}"
            for name, v in choices.parameters.items()
        ]
        yield f"Set {listed(values, most)}."


def actions(definition: Definition, before: Assessment, after: Assessment) -> list[str]:
    rows = (row for row, free in zip(definition.wells, definition.free, strict=True) if free.any())
    kinds = [kind for row in rows for kind in row.types[: len(row.types) - definition.monitored]]
    streams = {_ending(definition, kind): kind for kind in kinds if kind != "gas_share"}
    endings = sorted(streams, key=list(_FLOWS).index)
    found = [*plan_sentences(definition, after)]
    found += [each for ending in endings for each in _course(definition, before, after, ending)]
    found += [each for e in endings for each in _shifts(definition, before, after, e, streams[e])]
    found = found or ["Keep each well's overall rate or pressure much as it is."]
    if after.cut_back:
        found.append("Have group control cut the producers back whenever the field is at a limit.")
    return found

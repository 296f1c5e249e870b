"""How near a point comes to each of the study's limits."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from hpcopt.arrays import Mask, Matrix, Vector
from hpcopt.optimize.ensemble import deciding
from hpcopt.report import spread
from hpcopt.runs.view import RunView
from hpcopt.simulators import quantities
from hpcopt.simulators.controls import CONTROLS, ControlType
from hpcopt.study.assessment import Assessment
from hpcopt.study.definition import Definition, Limit, LinearRow, Prices, Well

# A limit binds where less than this share of its scale is left.
_BINDING = 0.005

_LEVELS = {"F": "Field", "G": "Group", "W": "Well", "R": "Region", "B": "Cell"}
_OF_CO2 = {quantities.PURCHASE: "Purchases of CO2", quantities.RECYCLE: "Recycling of CO2"}
_FLUIDS = {"O": "oil", "W": "water", "L": "liquid", "G": "gas", "N": "solvent", "V": "voidage"}
_FLOWS = {"PR": "production rate", "IR": "injection rate", "PT": "produced", "IT": "injected"}
_MEANINGS = {
    **{f + flow: f"{_FLUIDS[f]} {_FLOWS[flow]}" for f in _FLUIDS for flow in _FLOWS},
    "GSR": "gas sales",
    "GST": "gas sold",
    "WCT": "water cut",
    "GOR": "gas-oil ratio",
    "GLR": "gas-liquid ratio",
    "WOR": "water-oil ratio",
    "PR": "average pressure",
    "BHP": "bottom-hole pressure",
    "THP": "tubing-head pressure",
    "GIP": "gas in place",
    "GSAT": "gas saturation",
    "GMIP": "CO2 plume",
    "GMGP": "free CO2",
    "GMDS": "dissolved CO2",
    "GMTR": "trapped CO2",
    "GMMO": "mobile CO2",
}


def describe_quantity(name: str, prices: Prices) -> str:
    """ "Field water cut (FWCT)", or the summary name alone where there are no words for it."""
    keyword = quantities.split_name(name)[0]
    if quantities.PER in name:
        return f"The ratio {name}"
    if keyword in _OF_CO2:
        return _OF_CO2[keyword]
    meaning = _MEANINGS.get(keyword[1:], "")
    if prices.co2_rates and "FNIR" in prices.co2_rates:
        meaning = meaning.replace(_FLUIDS["N"], "CO2")
    if prices.oil_is_brine:
        meaning = meaning.replace(_FLUIDS["O"], "brine")
    if keyword[0] == "B":
        meaning = meaning.removeprefix("average ")
    return f"{_LEVELS[keyword[0]]} {meaning} ({name})" if meaning else name


def describe_control(definition: Definition, kind: ControlType) -> str:
    words, prices = CONTROLS[kind].words, definition.prices
    if prices.co2_rates is not None and CONTROLS[kind].phase == "GAS":
        return words.replace("Gas", "CO2")
    return words.replace("Oil", "Brine") if prices.oil_is_brine else words


def place(row: Well) -> str:
    """The well, the wells or the group that a row of controls acts on."""
    return row.plan.subject.removesuffix(":gas_share")


def judged_on(limit: Limit) -> str:
    """Which of an ensemble's values the limit holds for."""
    if limit.share is None:
        return "on the mean"
    return "in every realization" if limit.share == 1 else f"in {limit.share:.0%} of realizations"


def judged(definition: Definition, point: Assessment, limit: Limit, name: str) -> Vector | None:
    """The series `name` in every step, taken over the realizations as the limit takes them."""
    if (found := spread.series(definition, point, name)) is None:
        return None
    values, weights = found
    if limit.share is None:
        return weights @ values
    steps = np.arange(values.shape[1])
    safety = values if limit.side == "min" else -values
    return values[deciding(safety, weights, np.full(len(steps), limit.share)), steps]


@dataclass(frozen=True)
class Reading:
    """A limit at a point, in the steps where it applies."""

    limit: Limit
    values: Vector
    peaks: Vector | None  # the worst inside each step, where the simulator gives it

    @property
    def room(self) -> Vector:
        """What is left, as a share of the limit's scale. Negative where the limit is broken."""
        sign = 1.0 if self.limit.side == "max" else -1.0
        return sign * (np.array(self.limit.values) - self.values) / self.limit.scales


def readings(definition: Definition, point: Assessment) -> list[Reading]:
    found = []
    for limit in definition.limits:
        values, peaks = (
            judged(definition, point, limit, n)
            for n in (limit.extreme if limit.peak else limit.quantity, limit.extreme)
        )
        assert values is not None
        steps = list(limit.steps)
        found.append(Reading(limit, values[steps], None if peaks is None else peaks[steps]))
    return found


@dataclass(frozen=True)
class LimitRow:
    """A constraint where it has the least room, for a table."""

    label: str
    unit: str
    bound: float
    value: float
    room: float
    broken: bool
    verdict: str
    when: str = ""
    # The worst inside any of its steps, with that step and its own limit.
    peak: float | None = None
    peak_bound: float = 0.0
    peak_when: str = ""


def _verdict(
    room: Vector, tolerance: float, where: Callable[[Mask], str] = lambda chosen: ""
) -> str:
    if room.min() < -tolerance:
        return f"Broken{where(room < -tolerance)}"
    if room.min() < _BINDING:
        holds = "Holds" if room.min() > -1e-6 else "Holds within the tolerance"
        return f"{holds}; at the limit{where(room < _BINDING)}"
    return f"Holds with {room.min():.1%} to spare"


def _simulated_row(
    definition: Definition, reading: Reading, fine: Reading, tolerance: float
) -> LimitRow:
    limit, tightest, calendar = reading.limit, int(reading.room.argmin()), definition.calendar
    how = ["on the peak"] * limit.peak + [judged_on(limit)] * spread.is_ensemble(definition)
    worst = int((reading if fine.peaks is None else Reading(limit, fine.peaks, None)).room.argmin())
    factor, unit = definition.shown_unit(limit.quantity)

    def where(chosen: Mask) -> str:
        return f" in {calendar.steps(sorted(np.array(limit.steps)[chosen]))}"

    return LimitRow(
        label=", ".join([f"{limit.quantity} {limit.side}", *how]),
        unit=unit,
        bound=factor * limit.values[tightest],
        value=factor * reading.values[tightest],
        room=reading.room[tightest],
        broken=reading.room[tightest] < -tolerance,
        verdict=_verdict(reading.room, tolerance, where),
        when=calendar.step(limit.steps[tightest]),
        peak=None if fine.peaks is None else factor * fine.peaks[worst],
        peak_bound=factor * limit.values[worst],
        peak_when=calendar.step(limit.steps[worst]),
    )


def _linear_row(
    definition: Definition, row: LinearRow, controls: Matrix, tolerance: float
) -> LimitRow:
    value = sum(factor * controls[w, t] for w, t, factor in row.terms)
    size = max(abs(factor) * definition.high[w, t] for w, t, factor in row.terms) or 1.0
    room, bound = min(
        (sign * (bound - value) / (abs(bound) or size), bound)
        for bound, sign in ((row.low, -1), (row.high, 1))
        if bound is not None
    )
    unit = definition.control_unit(*row.terms[0][:2])
    unit = unit.removesuffix("/d") if row.label.endswith("the total") else unit
    verdict = _verdict(np.array([room]), tolerance)
    return LimitRow(row.label, unit, bound, value, room, room < -tolerance, verdict)


def limit_rows(view: RunView, point: Assessment, fine: Assessment | None = None) -> list[LimitRow]:
    """A row for each limit, and for each of the study's entries of linear constraints.

    Peaks come from `fine`, the same point in finer time steps, if it is given.
    """
    definition, tolerance = view.definition, view.settings.constraint_tolerance
    both = zip(readings(definition, point), readings(definition, fine or point), strict=True)
    rows = [_simulated_row(definition, *each, tolerance) for each in both]
    for _, entry in groupby(definition.linear, lambda row: row.label.partition(":")[0]):
        found = (_linear_row(definition, row, point.controls, tolerance) for row in entry)
        rows.append(min(found, key=lambda row: row.room))
    return rows

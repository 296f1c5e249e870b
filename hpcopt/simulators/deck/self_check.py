"""Whether a deck that hpcopt writes does what the untouched deck does, well by well."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Mask, Vector
from hpcopt.formats.display import plain
from hpcopt.simulators import quantities
from hpcopt.simulators.deck.checks import Review
from hpcopt.simulators.deck.files import shown
from hpcopt.simulators.deck.restating import apart
from hpcopt.simulators.deck.simulator import GIVEN_UP, DeckSimulator
from hpcopt.simulators.deck.vectors import is_absent
from hpcopt.simulators.results.summary import NAME_BYTES
from hpcopt.units import Dimension, Units

# A volume or a pressure may differ by this share, and by what `SelfCheck._of_time_steps` allows.
_TOLERANCE = 0.02
# A stream is measured against at least this share of its owner's largest in the same unit, and that
# share of the field's.
_OF_ITS_OWNER, _OF_THE_FIELD = 0.25, 0.02
# The times at which the history is compared, and the forecast.
_IN_HISTORY, _IN_FORECAST = 10, 40
_MOST_SAID = 3
_WORDS = {
    "OPR": "oil produced",
    "WPR": "water produced",
    "GPR": "gas produced",
    "NPR": "solvent produced",
    "WIR": "water injected",
    "GIR": "gas injected",
    "NIR": "solvent injected",
    "GLIR": "lift gas",
    "BHP": "bottom-hole pressure",
    "THP": "tubing-head pressure",
    "PR": "pressure",
}
_STREAMS = ("OPR", "WPR", "GPR", "WIR", "GIR")

Rates = Mapping[str, Vector]


def _thinned(times: Vector, most: int) -> Vector:
    return times[np.unique(np.linspace(0, len(times) - 1, most + 1).round().astype(int))]


def shared_edges(review: Review) -> Vector:
    """The study's, as far as the deck's own schedule goes, if that has a forecast."""
    own = review.edges[review.edges < review.timeline.end + 1e-3]
    return own if len(own) > 1 else review.edges


def compared_times(review: Review, forecast: Vector) -> Vector:
    """Some of the history's report times, and of those of the restated `forecast`."""
    earliest = review.deck.restart.days if review.deck.restart else 0.0
    times = np.array([moment.days for moment in review.timeline.moments])
    history = np.array([*times[(times > earliest - 1e-3) & (times < forecast[0])], forecast[0]])
    ends = shared_edges(review)[[0, -1]]
    times = np.array([*_thinned(history, _IN_HISTORY), *_thinned(forecast, _IN_FORECAST), *ends])
    return apart(times[times <= forecast[-1]])


def longest_reports(review: Review, times: Vector) -> Vector:
    """Between each two of the `times`, the days that one time step could take."""
    own = np.array([moment.days for moment in review.timeline.moments])
    stops = np.union1d(own[(own > times[0]) & (own < times[-1])], times)
    return np.maximum.reduceat(np.diff(stops), np.searchsorted(stops, times[:-1]))


def compared_names(review: Review, end: float) -> tuple[dict[str, str], list[str]]:
    """The deck's spelling of each well and group, and the vectors to compare."""
    deck, timeline = review.deck, review.timeline
    wells = list(timeline.between(0.0, end)[-1].wells) if end > timeline.moments[0].days else []
    groups = [name for name, days in timeline.groups.items() if days < end and name != "FIELD"]
    streams = [*_STREAMS, *["NPR", "NIR"] * deck.may_hold("SOLVENT")]
    tubing = ["THP", "GLIR"] * bool({"VFPPROD", "VFPINJ"} & timeline.keywords)
    names = [f"F{ending}" for ending in (*streams, "PR")]
    for level, owners, endings in (
        ("G", groups, streams),
        ("W", wells, [*streams, "BHP", *tubing]),
    ):
        short = [owner[:NAME_BYTES].upper() for owner in owners]
        distinct = [o for o, s in zip(owners, short, strict=True) if short.count(s) == 1]
        names += [f"{level}{ending}:{shown(owner)}" for owner in distinct for ending in endings]
    spelling = {shown(name): name for name in (*groups, *wells)}
    return spelling, [name for name in names if not is_absent(deck, name) or "GLIR" in name]


@dataclass(frozen=True)
class Judgement:
    differences: list[str]  # the first few in words, wells' before the sums of them
    caveats: tuple[str, ...] = ()  # why the two part, where that is no misreading


@dataclass(frozen=True)
class SelfCheck:
    """Two simulations, which give their rates in the deck's units between the same `times`."""

    untouched: DeckSimulator
    restated: DeckSimulator
    forecast: float  # the day on which it begins
    shared: tuple[float, ...]  # as `shared_edges`
    origin: datetime.datetime
    longest: Vector  # as `longest_reports`

    @property
    def times(self) -> Vector:
        return self.untouched.edges

    @property
    def units(self) -> Units:
        return self.untouched.units

    def _amounts(self, rates: Rates, steps: slice) -> dict[str, Vector]:
        """Each pressure, and each volume from the first of these steps on."""
        days = np.diff(self.times)[steps]
        return {
            name: values[steps] if _is_pressure(name) else np.cumsum(values[steps] * days)
            for name, values in rates.items()
            if quantities.split_name(name)[0][1:] in _WORDS
        }

    def _of_time_steps(self, name: str, values: Vector, steps: slice) -> Vector:
        """By how much other time steps could move an amount, from how fast the deck's changes.

        The two runs seldom cut the forecast alike, and an implicit step is out by half of what
        changes in it. A well that stays on its target or its limit is allowed nothing.
        """
        if self.times[steps.start] < self.forecast - 1e-3:
            return np.zeros(len(values[steps]))
        changes = np.abs(np.diff(values[steps]))
        error = np.maximum([0.0, *changes], [*changes, 0.0]) * self.longest[steps] / 2
        if _is_pressure(name):
            return np.maximum.accumulate(error / np.diff(self.times)[steps])
        return np.cumsum(error)

    def _differences(
        self, own: Rates, ours: Rates, steps: slice
    ) -> Iterator[tuple[int, float, str]]:
        """Each one's step, its size beside the tolerance, and its words."""
        deck, study = self._amounts(own, steps), self._amounts(ours, steps)
        largest: dict[tuple[str, Dimension], float] = {}
        for name, values in deck.items():
            key = _owner(name), quantities.dimension(name)
            largest[key] = max(largest.get(key, 0.0), np.abs(values).max(initial=0.0))
        for name in (name for name in deck if name in study and len(deck[name])):
            kind, a, b = quantities.dimension(name), deck[name], study[name]
            gap = np.abs(a - b) - self._of_time_steps(name, own[name], steps)
            if _is_pressure(name):
                # A well's mean is over the time for which it flows, so it tells only if both do.
                flowing = _flows(own, name)[steps] & _flows(ours, name)[steps]
                excess = flowing * gap / (_TOLERANCE * max(deck["FPR"].max(), a.max(), 1.0))
            else:
                floors = (
                    _OF_ITS_OWNER * largest[_owner(name), kind],
                    _OF_THE_FIELD * largest.get(("the field", kind), 0.0),
                )
                size = max(np.abs(a).max(), *(() if "GLIR" in name else floors), 1.0)
                excess = gap / (_TOLERANCE * size)
            if (excess > 1).any():
                step = int(np.argmax(excess > 1))
                yield (
                    steps.start + step,
                    float(excess.max()),
                    self._words(name, steps.start + step, a[step], b[step]),
                )

    def _words(self, name: str, step: int, own: float, ours: float) -> str:
        keyword, date = (
            quantities.split_name(name)[0],
            self.origin + datetime.timedelta(self.times[step + 1]),
        )
        kind = quantities.dimension(name)
        unit = (
            kind.label(self.units)
            if _is_pressure(name)
            else kind.label(self.units).removesuffix("/d")
        )
        since = "before" if _is_pressure(name) else "by"
        values = (plain(float(f"{value:.4g}")) for value in (ours, own))
        return (
            f"{_WORDS[keyword[1:]]} ({keyword}) of {_owner(name)} {since} {date:%Y-%m-%d} is"
            f" {next(values)} {unit}, and the deck's is {next(values)}"
        )

    def judge(self, own: Rates, ours: Rates) -> Judgement:
        """Of the untouched deck's rates and the restated one's."""
        first = int(np.searchsorted(self.times, self.forecast - 1e-3))
        parts = slice(0, first), slice(first, len(self.times) - 1)
        lost = [
            (first + int(steps[first:].argmax()), name.removeprefix(GIVEN_UP))
            for name, steps in own.items()
            if name.startswith(GIVEN_UP) and steps[first:].any()
        ]
        last, well = min(lost, default=(len(self.times), ""))
        every = [each for steps in parts for each in self._differences(own, ours, steps)]
        found = [each for each in every if each[0] < last]
        found.sort(key=lambda each: (" of well " not in each[2], each[0], -each[1]))
        more = [f"{len(found) - _MOST_SAID} more differ too"] * (len(found) > _MOST_SAID)
        differences = [*(words for _, _, words in found[:_MOST_SAID]), *more]
        if len(found) == len(every):
            return Judgement(differences)
        date = self.origin + datetime.timedelta(self.times[last])
        caveat = (
            f"Flow could not solve well {well} in the untouched deck, and shut it for good. A study"
            f" tries such a well again, so the two are not compared from {date:%Y-%m-%d} on."
        )
        return Judgement(differences, (caveat,))


def not_the_deck(differences: list[str]) -> str:
    return (
        f"The study is not the deck. With the deck's own controls, as hpcopt writes them:"
        f" {'; '.join(differences)}. `hpcopt evaluate --compare --keep FOLDER` keeps both decks."
    )


def _is_pressure(name: str) -> bool:
    return quantities.dimension(name) is Dimension.PRESSURE


def _owner(name: str) -> str:
    keyword, owner = quantities.split_name(name)
    return {"F": "the field", "G": f"group {owner}", "W": f"well {owner}"}[keyword[0]]


def _flows(rates: Rates, name: str) -> Mask:
    """In each step, whether the owner of a pressure has a good part of its highest rate."""
    owner = quantities.split_name(name)[1]
    streams = [rates[n] for ending in _STREAMS if (n := f"W{ending}:{owner}") in rates]
    if not streams:
        return np.ones(len(rates[name]), dtype=bool)
    return np.any([stream > 0.1 * stream.max() for stream in streams], axis=0)

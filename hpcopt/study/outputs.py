"""A simulation's rates as the optimizer's outputs: the study's series, one after another.

Every objective is a weighted sum of these. What is not linear in the rates is a series of its own,
which follows from the others and has known slopes, so that no simulation is spent on learning them.
"""

import re
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array, lil_array

from hpcopt.arrays import Mask, Matrix, Vector
from hpcopt.optimize.problem import Derived
from hpcopt.simulators.quantities import (
    MOMENTS,
    PER,
    PURCHASE,
    RECYCLE,
    ratio,
    split_name,
    total_of,
)
from hpcopt.study.cash_flow import DRILLING, ONE, CashFlow, Rates, opening_series, with_moments
from hpcopt.study.definition import BUILT_IN, NET_CO2, Definition
from hpcopt.study.functions import UserFunction

_OF_CO2 = (PURCHASE, RECYCLE, NET_CO2)
# They change by jumps alone, which a slope would only make noise of.
_WITHOUT_SLOPE = (ONE, DRILLING, "FMWPR", "FMWIN")
# Where a price's present value varies by less than this share to each side inside every step, when
# a step's volume flows is counted in the value but left out of the gradient, as it is mostly noise.
_TIMING_MATTERS = 0.075
# The slope of a purchase turns over this share of the injection, to each side of buying nothing.
_KINK = 0.02
# A ratio counts as at most so many times its limit, as where its denominator is 0.
_MOST_RATIO = 100.0


def function_series(name: str) -> str:
    """A function's value is stored with the rates, so that readers need not run it."""
    return f"function({name})"


def parameter_series(name: str) -> str:
    """So is a parameter's, or the place of its choice, for the functions to read."""
    return f"parameter({name})"


def own_series(name: str) -> str:
    """A planned well's rate, which tells its worth and has no slope. It is 0 if it is not given."""
    return f"own({name})"


def is_internal(name: str) -> bool:
    """Whether a stored series is of no use to people by itself."""
    return name.startswith(("function(", "parameter(", "opens(", "beyond(", *MOMENTS))


def _timing(objective: str) -> str:
    """The present value, in each step, that comes of when in the step the volumes flow."""
    return f"timing({objective})"


def _never_negative(rate: Matrix) -> Matrix:
    """A rate with its moments: zero where its mean is below that, and flattened where it dips."""
    mean = np.maximum(rate[0], 0.0)
    dip = -(legendre.legvander(np.linspace(-1, 1, 41), len(MOMENTS))[:, 1:] @ rate[1:]).min(axis=0)
    return np.vstack([mean, rate[1:] * np.minimum(ratio(mean, dip), 1.0)])


def _by_field(slopes: dict[str, Vector], series: Rates) -> dict[str, Vector]:
    """The same slopes, with what all the wells of a stream have in common put on the field's rate.

    That rate is learnt together with those that are limited, so its errors cancel theirs.
    """
    found = dict(slopes)
    for field in (name for name in series if name[0] == "F" and total_of(name)):
        wells = [name for name in slopes if name.startswith(f"W{field[1:]}:")]
        rates = np.array([series[name] for name in wells])
        if wells and np.allclose(rates.sum(axis=0), series[field], rtol=1e-4):
            common = ratio((rates * [slopes[name] for name in wells]).sum(axis=0), series[field])
            found |= {name: slopes[name] - common for name in wells}
            found[field] = found.get(field, 0.0) + common
    return found


class Outputs:
    def __init__(self, definition: Definition) -> None:
        self.definition, self.steps = definition, len(definition.step_days)
        prices = definition.prices
        self._cash = CashFlow(prices, definition.step_days)
        self._weights = self._cash.weights()
        self.priced = list(dict.fromkeys(n for each in self._weights.values() for n in each))
        self._timed = [name for name, each in self._weights.items() if each and prices.daily]
        terms = [n for s in definition.sums.values() for n in s if n not in definition.objectives]
        reads = [name for each in definition.functions.values() for name in each.reads.values()]
        names = [*["FOPR"] * prices.sells_oil, *self.priced, *(x.output for x in definition.limits)]
        of_wells = Counter(
            split_name(n)[0] for n in dict.fromkeys(reads) if re.match(r"W.[PI]R:", n)
        )
        names += [*terms, *reads, *(f"F{rate[1:]}" for rate, n in of_wells.items() if n > 1)]
        self._ratios = list(
            dict.fromkeys(x.quantity for x in definition.limits if PER in x.quantity)
        )
        names += [*definition.capped, *(part for name in self._ratios for part in name.split(PER))]
        names += (prices.co2_rates or ()) if {*_OF_CO2} & {*names} else ()
        own = [*map(_timing, self._timed), *map(function_series, definition.functions)]
        planned = definition.decisions.wells if definition.decisions else ()
        streams = [name[1:] for name in names if re.fullmatch(r"F[OWG][PI]R", name)]
        #: The planned wells' rates, of the streams that count for the field.
        self.of_planned = [
            f"W{ending}:{well}" for well in planned for ending in dict.fromkeys(streams)
        ]
        own += map(own_series, self.of_planned)
        self.names = list(dict.fromkeys([*names, *own]))
        #: What is stored with the rates, of the plan.
        self.of_plan = [*map(opening_series, prices.drilling_costs), *filter(is_internal, reads)]
        unsimulated = {*_OF_CO2, ONE, DRILLING, *own, *self._ratios, *self.of_plan}
        #: Those that the simulator must give.
        self.simulated = [name for name in self.names if name not in unsimulated]

    @property
    def moments(self) -> list[str]:
        """What says when the priced volumes flow, if the simulator can tell."""
        streams = self.definition.prices.co2_rates if {*_OF_CO2} & {*self.priced} else None
        rates = filter(total_of, dict.fromkeys([*self.priced, *(streams or ())]))
        return [f"{moment}({name})" for name in rates for moment in MOMENTS]

    def _ratio(self, name: str, series: Rates) -> Vector:
        """Where nothing flows at all, it is what its limits ask."""
        above, below = (series[part] for part in name.split(PER))
        asked = np.zeros(self.steps)
        for limit in (x for x in self.definition.limits if x.quantity == name):
            asked[list(limit.steps)] = limit.values
        most = _MOST_RATIO * (np.abs(asked).max() or 1.0)
        without = np.where(np.abs(above) > 1e-9 * np.abs(above).max(), most * np.sign(above), asked)
        return np.where(below != 0, np.clip(ratio(above, below), -most, most), without)

    def with_derived(self, rates: Rates) -> dict[str, Vector]:
        """The rates, the CO2 that is bought and recycled, and the ratios that are limited."""
        series = self._with_co2(rates)
        return series | {name: self._ratio(name, series) for name in self._ratios}

    def _with_co2(self, rates: Rates) -> dict[str, Vector]:
        streams = self.definition.prices.co2_rates
        if streams is None or not all(name in rates for name in streams):
            return dict(rates)
        injected, produced = (with_moments(rates, name) for name in streams)
        bought = _never_negative(injected - produced)
        found = {**rates, NET_CO2: injected[0] - produced[0]}
        for name, (mean, *moments) in ((PURCHASE, bought), (RECYCLE, injected - bought)):
            found[name] = mean
            found |= {f"{n}({name})": each for n, each in zip(MOMENTS, moments, strict=True)}
        return found

    def vector(self, rates: Rates) -> Vector:
        """From a simulation's rates, and its functions' values."""
        series = (
            self.with_derived(rates) if {*_OF_CO2, *self._ratios} & {*self.names} else dict(rates)
        )
        series[ONE] = np.ones(self.steps)
        series[DRILLING] = self._cash.drilling(rates) * (np.arange(self.steps) == self.steps - 1)
        series |= {own_series(n): rates.get(n, np.zeros(self.steps)) for n in self.of_planned}
        for objective in self._timed:
            series[_timing(objective)] = sum(
                (weights * with_moments(series, name))[1:].sum(axis=0)
                for name, weights in self._weights[objective].items()
            ) + np.zeros(self.steps)
        return np.concatenate([series[name] for name in self.names])

    def with_functions(self, rates: Rates, functions: Mapping[str, UserFunction]) -> Rates:
        """The rates, and each function's value. Raises an InputError if one fails."""
        series, found = self._with_co2(rates), dict(rates)
        for name, function in functions.items():
            value = function.at(self.definition.functions[name].reads, series)
            found[function_series(name)] = np.full(self.steps, value)
        return found

    def _row(self, weights: Mapping[str, Vector]) -> Vector:
        return np.concatenate([weights.get(name, np.zeros(self.steps)) for name in self.names])

    def objectives(self) -> Matrix:
        """A row of weights for each of the definition's objectives."""
        last, rows = np.eye(self.steps)[-1], {}
        for name in BUILT_IN:
            own = {rate: weights[0] for rate, weights in self._weights[name].items()}
            rows[name] = self._row(own | {_timing(name): np.ones(self.steps)})
        for name in self.definition.functions:
            rows[name] = self._row({function_series(name): last})
        for name, terms in self.definition.sums.items():
            parts = [rows[term] if term in rows else self._row({term: last}) for term in terms]
            rows[name] = np.array(list(terms.values())) @ parts
        return np.array(list(rows.values()))

    def _timing_matters(self, objective: str) -> bool:
        """Never for a credit: injection is as steady within a step as its control."""
        weights = self._weights[objective].values()
        tilts = (3 * np.abs(each[1]) > _TIMING_MATTERS * np.abs(each[0]) for each in weights)
        return objective == "npv" and any(each.any() for each in tilts)

    def derived(self, functions: Mapping[str, UserFunction]) -> Derived | None:
        flat = [_timing(name) for name in self._timed if not self._timing_matters(name)]
        limited = {limit.output for limit in self.definition.limits}
        flat += [name for name in _WITHOUT_SLOPE if name not in limited]
        flat += [*self.of_plan, *map(own_series, self.of_planned)]
        names = {*_OF_CO2, *flat, *self._ratios, *map(function_series, self.definition.functions)}
        rows = np.repeat([name in names for name in self.names], self.steps)

        @lru_cache(maxsize=4 * len(self.definition.realizations.numbers) + 64)
        def slopes(outputs: bytes) -> csr_array:
            return self._slopes(rows, np.frombuffer(outputs), functions)

        return Derived(rows, lambda at: slopes(at.tobytes())) if rows.any() else None

    def _slopes(
        self, rows: Mask, outputs: Vector, functions: Mapping[str, UserFunction]
    ) -> csr_array:
        series = dict(zip(self.names, outputs.reshape(-1, self.steps), strict=True))
        places = dict(zip(self.names, np.arange(len(outputs)).reshape(-1, self.steps), strict=True))
        of_co2, of_functions = lil_array((len(outputs),) * 2), lil_array((len(outputs),) * 2)
        of_co2.setdiag(~rows)
        of_functions.setdiag(1.0)
        for name in (name for name in _OF_CO2 if name in places):
            injected, produced = self.definition.prices.co2_rates or ("", "")
            width = 2 * _KINK * np.abs(series[injected]) + 1e-12
            buys = np.clip(0.5 + (series[injected] - series[produced]) / width, 0.0, 1.0)
            slopes = {PURCHASE: (buys, -buys), RECYCLE: (1 - buys, buys), NET_CO2: (1.0, -1.0)}
            for stream, slope in zip((injected, produced), slopes[name], strict=True):
                of_co2[places[name], places[stream]] = slope
        for name in self._ratios:
            (above, below), size = name.split(PER), series[name.split(PER)[1]]
            # Where the denominator is small, its usual size keeps the slopes within reason.
            size = np.maximum(np.abs(size), 0.05 * np.abs(size).max()) + 1e-12
            of_functions[places[name], places[above]] = 1 / size
            of_functions[places[name], places[below]] = -series[name] / size
        for name, function in functions.items():
            found = function.slopes(self.definition.functions[name].reads, series)
            of_functions[[places[function_series(name)][-1]]] = self._row(_by_field(found, series))
        return csr_array(of_functions.tocsr() @ of_co2.tocsr())

"""The cash flow: lines of a price on a rate (Nguyen et al. 2023, Eqs. 1 and 3), and their worth.

Time is cut into periods, at each step's end, each year's, and wherever a price changes. Inside a
step a rate is its average, plus its Legendre moments where cash is discounted daily and the
simulator gives them. So every present value is a weighted sum of those.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from hpcopt.arrays import Matrix, Vector
from hpcopt.simulators.quantities import MOMENTS, PURCHASE, RECYCLE, ratio
from hpcopt.study.calendar import YEAR, Calendar
from hpcopt.study.definition import BUILT_IN, Prices

Rates = Mapping[str, Vector]

#: A series of ones, which carries the lump costs.
ONE = "ONE"
#: The present value of the drilling's cost, in the last step.
DRILLING = "DRILLING"


def opening_series(well: str) -> str:
    """The day on which a drilled well opens is stored with the rates: -1 if it never does."""
    return f"opens({well})"


@dataclass(frozen=True)
class Line:
    """`factor` times the price `key` is added to an objective for each unit of a rate's volume."""

    objective: str
    label: str
    rate: str
    key: str
    factor: float


def _lines(prices: Prices) -> Iterator[Line]:
    tonnes, water = prices.co2_density, "O" if prices.oil_is_brine else "W"

    def sold(label: str, rate: str, key: str, factor: float) -> Iterator[Line]:
        yield Line("npv", label, rate, key, factor)
        yield Line("npv", "Royalty", rate, key, -prices.royalty * factor)

    yield from sold("Oil sales", "FOPR", "oil_price", 1 - prices.oil_is_brine)
    yield from sold("Gas sales", "FGPR", "gas_price", 1)
    yield Line("npv", "Water production", f"F{water}PR", "water_production_cost", -1)
    yield Line("npv", "Water injection", f"F{water}IR", "water_injection_cost", -1)
    yield Line("npv", "Gas injection", "FGIR", "gas_injection_cost", -1)
    if prices.co2_rates is not None:
        injected, produced = prices.co2_rates
        yield Line("npv", "CO2 injection", injected, "co2_injection_cost", -tonnes)
        yield Line("npv", "CO2 production", produced, "co2_production_cost", -tonnes)
        yield from sold("Gas sales", produced, "gas_price", -prices.co2_in_gas)
        yield Line("npv", "Gas injection", injected, "gas_injection_cost", prices.co2_in_gas)
        yield Line("npv", "CO2 purchases", PURCHASE, "co2_purchase_cost", -tonnes)
        yield Line("npv", "CO2 recycling", RECYCLE, "co2_recycle_cost", -tonnes)
        yield Line("npctc", "Credit on injected CO2", injected, "co2_credit", tonnes)
        yield Line("npctc_stored", "Credit on stored CO2", injected, "co2_credit", tonnes)
        yield Line("npctc_stored", "Credit on stored CO2", produced, "co2_credit", -tonnes)
    yield from (Line("npv", "Open wells", name, "well_cost", -1) for name in ("FMWPR", "FMWIN"))
    yield from (Line("npv", name, name, name, 1) for name in prices.others)


class CashFlow:
    def __init__(
        self,
        prices: Prices,
        step_days: Sequence[float],
        calendar: Calendar | None = None,
        paid_until: float = 0.0,
    ) -> None:
        """It adds cash up by the years of the `calendar`, which reach at least to `paid_until`."""
        self.prices, self.days = prices, np.array(step_days)
        paid = [day for day, _ in prices.lump_costs]
        last = max(
            [sum(step_days), *(day + 1 for day in (*paid, paid_until) if day > sum(step_days))]
        )
        self.years, self._new_years = (calendar or Calendar(None, step_days)).years(
            min([0.0, *paid]), last
        )
        self.lines = [line for line in _lines(prices) if line.factor and self._price(line).any()]
        ends = np.cumsum(self.days)
        changes = [day for each in prices.dated.values() for day, _ in each]
        cuts = np.array([*np.arange(0, ends[-1], YEAR), *changes, prices.credit_days or 0])
        cuts = np.append(cuts, self._new_years)
        edges = np.union1d(ends, cuts[(cuts >= 0) & (cuts < ends[-1] - 1e-6)])
        self._middles = (edges[:-1] + edges[1:]) / 2
        self._step, self._year = np.searchsorted(ends, self._middles), self._middles // YEAR
        nodes, shares = legendre.leggauss(len(MOMENTS) + 1)
        times = self._middles[:, None] + np.diff(edges)[:, None] * nodes / 2
        inside = 1 - 2 * (ends[self._step, None] - times) / self.days[self._step, None]
        shapes = (
            legendre.legvander(inside, len(MOMENTS))
            * (np.diff(edges)[:, None] * shares / 2)[..., None]
        )
        shapes[:, :, 1:] *= prices.daily
        cashed = times if prices.daily else ends[self._step, None]
        #: (moments, periods) the volume that a unit of each gives, and its present value.
        self._volumes = shapes.sum(axis=1).T
        self._present = (shapes * self._discount(cashed)[..., None]).sum(axis=1).T
        with np.errstate(over="ignore"):
            at_ends = self.days / (1 + prices.discount_rate) ** (
                (ends - prices.reference_day) / YEAR
            )
        self._worth = self._by_step(self._present[0]) if prices.daily else at_ends

    def _discount(self, days: Vector) -> Vector:
        return np.asarray(
            (1 + self.prices.discount_rate) ** (-(days - self.prices.reference_day) / YEAR)
        )

    def _by_step(self, values: Vector) -> Vector:
        return np.bincount(self._step, values, len(self.days)).astype(float)

    def _by_year(self, values: Vector, days: Vector | None = None) -> Vector:
        years = (
            np.searchsorted(self._new_years, self._middles if days is None else days, "right") - 1
        )
        return np.bincount(years, values, len(self.years)).astype(float)

    def _price(self, line: Line) -> Vector:
        """In each step. For a price by date it is 1, and `_profile` has the rest."""
        if line.key in self.prices.dated:
            return np.ones(len(self.days))
        return np.array(self.prices.others.get(line.key) or getattr(self.prices, line.key))

    def _profile(self, line: Line) -> Vector:
        """A factor on the price in each period."""
        prices = self.prices
        profile = (1 + prices.escalation.get(line.key, 0.0)) ** self._year
        if changes := prices.dated.get(line.key):
            days, values = np.array(changes).T
            profile = profile * values[np.searchsorted(days, self._middles) - 1]
        if line.key == "co2_credit" and prices.credit_days is not None:
            profile = profile * (self._middles < prices.credit_days)
        return profile

    def _weights(self, line: Line) -> Matrix:
        """(moments, steps) the present value of a unit of the rate's average and of each moment."""
        sums = np.array([self._by_step(each * self._profile(line)) for each in self._present])
        whole = self._by_step(self._present[0])  # 0 in a step that is discounted to nothing
        return line.factor * self._price(line) * self._worth * ratio(sums, whole)

    def _lumps(self) -> tuple[Vector, Vector]:
        """Each one's day, and its dollars, which are negative for a cost."""
        days, costs = np.reshape(self.prices.lump_costs, (-1, 2)).T
        return days, -costs

    def _drilling(self, rates: Rates) -> tuple[Vector, Vector]:
        """The same, of the wells that are drilled."""
        costs = self.prices.drilling_costs
        days = np.array([rates[opening_series(well)][0] for well in costs])
        return days[days >= 0], -np.array([*costs.values()])[days >= 0]

    def drilling(self, rates: Rates) -> float:
        """The present value of what it costs."""
        days, cash = self._drilling(rates)
        return float(-cash @ self._discount(days))

    def weights(self) -> dict[str, dict[str, Matrix]]:
        """For each built-in objective, those of each rate that has a price."""
        found: dict[str, dict[str, Matrix]] = {name: {} for name in BUILT_IN}
        for line in self.lines:
            own = found[line.objective]
            own[line.rate] = own.get(line.rate, 0.0) + self._weights(line)
        if self.prices.lump_costs:
            days, cash = self._lumps()
            found["npv"][ONE] = np.zeros((1 + len(MOMENTS), len(self.days)))
            found["npv"][ONE][0, 0] = cash @ self._discount(days)
        if self.prices.drilling_costs:
            found["npv"][DRILLING] = np.zeros((1 + len(MOMENTS), len(self.days)))
            found["npv"][DRILLING][0, -1] = -1.0
        return found

    def _in_periods(self, rates: Rates, rate: str, weights: Matrix) -> Vector:
        return (with_moments(rates, rate)[:, self._step] * weights).sum(axis=0)

    def volumes(self, rates: Rates, rate: str) -> Vector:
        """In each year."""
        return self._by_year(self._in_periods(rates, rate, self._volumes))

    def yearly(self, rates: Rates, objective: str, present: bool = False) -> dict[str, Vector]:
        """An objective's dollars in each year, by the label of their line."""
        found: dict[str, Vector] = {}
        for line in (line for line in self.lines if line.objective == objective):
            volumes = self._in_periods(
                rates, line.rate, self._present if present else self._volumes
            )
            cash = line.factor * self._price(line)[self._step] * self._profile(line) * volumes
            found[line.label] = found.get(line.label, 0.0) + self._by_year(cash)
        lumps = {"Lump costs": self._lumps(), "Drilling": self._drilling(rates)}
        given = self.prices.lump_costs, self.prices.drilling_costs
        for (name, (days, cash)), has_any in zip(lumps.items(), given, strict=True):
            if objective == "npv" and has_any:
                found[name] = self._by_year(cash * (self._discount(days) if present else 1.0), days)
        return found


def with_moments(rates: Rates, rate: str) -> Matrix:
    """(moments, steps) a rate's average, then its moments: zero where they are not known."""
    flat = np.zeros(len(rates[rate]))
    return np.array([rates[rate], *(rates.get(f"{moment}({rate})", flat) for moment in MOMENTS)])


def co2_tonnes(
    prices: Prices, step_days: Sequence[float], rates: Rates
) -> tuple[float, float] | None:
    """Tonnes injected and tonnes stored over the control steps, if the rates tell."""
    if prices.co2_rates is None or not all(name in rates for name in prices.co2_rates):
        return None
    injected, produced = (rates[n] @ step_days * prices.co2_density for n in prices.co2_rates)
    return float(injected), float(injected - produced)


def step_end_loss(prices: Prices, step_days: Sequence[float]) -> float:
    """The share of a steady cash flow's worth that discounting from each step's end takes off."""
    years, rate = np.cumsum(step_days) / YEAR, np.log1p(prices.discount_rate)
    at_ends = np.diff(years, prepend=0.0) @ np.exp(-rate * years)
    return float(1 - at_ends * rate / -np.expm1(-rate * years[-1])) if rate else 0.0

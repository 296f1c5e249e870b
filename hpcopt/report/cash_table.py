"""A schedule's cash flow year by year, and the figures that follow from it."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.report import spread
from hpcopt.simulators.quantities import MOMENTS, PURCHASE, RECYCLE
from hpcopt.study.assessment import Assessment
from hpcopt.study.cash_flow import CashFlow, Rates
from hpcopt.study.definition import Definition

NET, PRESENT = "Net cash flow", "Discounted"
OIL, BOUGHT, RECYCLED, STORED = "Oil", "CO2 bought", "CO2 recycled", "CO2 stored"
_SALES, _INJECTION = "Gas sales", "Gas injection"


@dataclass(frozen=True)
class CashTable:
    """Columns by their labels, with a value for each year. An ensemble's are its mean."""

    years: list[int]  # the calendar's, or else counted from the first step
    volumes: dict[str, Vector]  # oil in the study's unit, and CO2 in tonnes
    lines: dict[str, Vector]  # of NPV, in dollars of their year
    totals: dict[str, Vector]  # their sum and its present value, then the credits
    #: The oil price at which NPV is zero: flat, but for its escalation.
    break_even: float | None

    @property
    def active_years(self) -> int:
        """Up to the last in which anything flows or is paid."""
        columns = np.array([*(self.volumes | self.lines | self.totals).values()])
        return int(np.flatnonzero(columns.any(axis=0)).max(initial=0)) + 1

    def tonnes_per_volume(self, *labels: str) -> float | None:
        """Of those CO2 columns, for each unit of oil."""
        if not all(label in self.volumes for label in (OIL, *labels)):
            return None
        return float(sum(self.volumes[label].sum() for label in labels) / self.volumes[OIL].sum())


def _volumes(definition: Definition, cash: CashFlow, rates: Rates) -> dict[str, Vector]:
    prices, found = definition.prices, {}
    if "FOPR" in rates and not prices.oil_is_brine:
        found[OIL] = cash.volumes(rates, "FOPR")
    if prices.co2_rates is not None and PURCHASE in rates:
        names = (PURCHASE, RECYCLE, *prices.co2_rates)
        bought, recycled, injected, produced = (
            cash.volumes(rates, n) * prices.co2_density for n in names
        )
        found |= {BOUGHT: bought, RECYCLED: recycled, STORED: injected - produced}
    return found


def _put_back(definition: Definition, rates: Rates) -> Rates:
    """The rates, as if the field produced just the gas that it injects."""
    found, none = dict(rates), np.zeros(len(definition.step_days))
    for injected, produced in {("FGIR", "FGPR"), definition.prices.co2_rates or ("FGIR", "FGPR")}:
        for form in ("{}", *(f"{moment}({{}})" for moment in MOMENTS)):
            found[form.format(produced)] = rates.get(form.format(injected), none)
    return found


def cash_table(definition: Definition, point: Assessment) -> CashTable:
    prices, weights = definition.prices, spread.weights_of(definition, point.rates)
    members, paid_until = (
        list(point.rates.values()),
        max(point.choices.drilling.values(), default=0),
    )
    cash = CashFlow(prices, definition.step_days, definition.calendar, paid_until)

    def mean(tables: list[dict[str, Vector]]) -> dict[str, Vector]:
        return {label: weights @ np.array([each[label] for each in tables]) for label in tables[0]}

    def yearly(flow: CashFlow, objective: str, present: bool = False) -> dict[str, Vector]:
        return mean([flow.yearly(rates, objective, present) for rates in members])

    volumes = mean([_volumes(definition, cash, rates) for rates in members])
    lines, present = yearly(cash, "npv"), yearly(cash, "npv", present=True)
    nothing = np.zeros(len(cash.years))
    # NPV prices all gas as it is produced, and takes the sale back in the cost of injecting it.
    put_back = [_put_back(definition, rates) for rates in members]
    if (
        _SALES in lines
        and (forgone := mean([cash.yearly(r, "npv") for r in put_back])[_SALES]).any()
    ):
        lines |= {_SALES: lines[_SALES] - forgone, _INJECTION: lines.get(_INJECTION, 0.0) + forgone}
    totals = {NET: sum(lines.values(), nothing), PRESENT: sum(present.values(), nothing)}
    break_even = None
    if volumes.get(OIL, nothing).any():
        dated = {key: changes for key, changes in prices.dated.items() if key != "oil_price"}

        def npv_at(price: float) -> float:
            flat = {"oil_price": (price,) * len(definition.step_days), "dated": dated}
            flow = CashFlow(prices.model_copy(update=flat), definition.step_days, None, paid_until)
            return float(sum(each.sum() for each in yearly(flow, "npv", present=True).values()))

        if (gain := npv_at(1.0) - npv_at(0.0)) > 0:
            break_even = 0.0 - npv_at(0.0) / gain
    has_co2 = any(values.any() for label, values in volumes.items() if label != OIL)
    shown = {k: v for k, v in volumes.items() if (v.any() if k == OIL else has_co2)}
    credits = yearly(cash, "npctc") | yearly(cash, "npctc_stored")
    return CashTable(cash.years, shown, lines, totals | credits, break_even)

"""Broken limits and missed targets, in words."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hpcopt.arrays import Mask, Matrix, Vector
from hpcopt.formats.display import plain
from hpcopt.simulators.controls import CONTROLS, WellPlan
from hpcopt.study.cash_flow import Rates
from hpcopt.study.definition import Definition, Well

OFF_TARGET = 0.01  # a well that misses its control by more than this share is reported


def broken_limits(
    definition: Definition, constraints: Vector, tolerance: float
) -> list[tuple[float, str]]:
    found, first = [], 0
    for limit in definition.limits:
        excess = -constraints[first : first + len(limit.steps)]
        first += len(limit.steps)
        if excess[worst := int(np.argmax(excess))] <= tolerance:
            continue
        bound = limit.values[worst]
        value = bound + excess[worst] * limit.scales[worst] * (1 if limit.side == "max" else -1)
        steps = sorted(np.array(limit.steps)[excess > tolerance])
        factor, unit = definition.shown_unit(limit.quantity)
        message = (
            f"{limit.quantity} is {'above its max' if limit.side == 'max' else 'below its min'} in "
            f"{definition.calendar.steps(steps)}: {plain(factor * value)} against"
            f" {plain(factor * bound)} {unit}"
            " at worst"
        )
        found.append((float(excess[worst]), message.replace("  ", " ")))
    return found


def broken_rows(definition: Definition, controls: Matrix) -> list[tuple[float, str]]:
    found = []
    for row in definition.linear:
        value = sum(factor * controls[w, t] for w, t, factor in row.terms)
        size = max(abs(factor) * definition.high[w, t] for w, t, factor in row.terms) or 1.0
        for bound, sign in ((row.low, -1), (row.high, 1)):
            if bound is not None and sign * (value - bound) > 1e-6 * max(abs(bound), size):
                excess = float(sign * (value - bound) / (abs(bound) or size))
                found.append((excess, f"{row.label} is {plain(value)} against {plain(bound)}"))
    return found


def _is_shut(plan: WellPlan, step: int, rates: Rates) -> bool:
    """Whether nothing flowed, and the well was closed or on a pressure that lets nothing flow."""
    endings = ("OPR", "WPR", "LPR", "GPR", "GIR", "WIR")
    flows = [rates[name][step] for name in map(plan.summary_name, endings) if name in rates]
    pressure = rates.get(plan.summary_name("BHP"))
    if pressure is not None and pressure[step] == 0:
        return not any(flows)
    return CONTROLS[plan.types[step]].is_pressure and bool(flows) and not any(flows)


def _misses(
    definition: Definition, controls: Matrix, w: int, rates: Rates
) -> Iterator[tuple[int, float, float]]:
    """The steps in which a row of controls missed its target: by what share, and what it did."""
    well = definition.wells[w]
    for step, kind in enumerate(well.types):
        name, target = well.plan.achieved(step), controls[w, step]
        if name not in rates or kind == "gas_share" or step in well.left:
            continue
        achieved = rates[name][step]
        if well.share is not None:
            share = controls[definition.well_names.index(well.share), step]
            share = share if kind == "gas_injection" else 1 - share
            achieved = achieved / share if share > 1e-3 else target
        # Downtime lowers the average of a well that is on its target whenever it runs.
        extremes = [rates[n][step] for n in (f"min({name})", f"max({name})") if n in rates]
        apart = abs(achieved - target)
        if len(extremes) == 2:
            apart = min(apart, max(abs(each - target) for each in extremes))
        if (miss := apart / max(target, 1e-3 * well.high[step], 1e-9)) > OFF_TARGET:
            yield step, miss, achieved


def _at_cap(cap: Well, rates: Rates) -> Mask:
    name = cap.plan.achieved(0)
    return np.asarray(
        rates.get(f"max({name})", rates[name]) >= (1 - OFF_TARGET) * np.array(cap.low)
    )


def cut_back(definition: Definition, rates: Sequence[Rates]) -> list[str]:
    """Each cap that held the producers back, in any realization."""
    found = []
    for cap in (well for well in definition.wells if well.cap):
        if steps := np.flatnonzero(np.any([_at_cap(cap, each) for each in rates], axis=0)).tolist():
            found.append(
                f"{cap.plan.achieved(0)} is held at its limit in {definition.calendar.steps(steps)}"
            )
    return found


def _opening_day(definition: Definition, well: Well, opens: Mapping[str, float]) -> float:
    """By the days on which the plan `opens` its wells. Any other is there from the start."""
    drilled = definition.decisions.drilled if definition.decisions else ()
    return opens.get(well.plan.subject, np.inf) if well.plan.subject in drilled else -np.inf


def _first_whole_step(definition: Definition, well: Well, opens: Mapping[str, float]) -> int:
    """From which a well has been drilled."""
    day = _opening_day(definition, well, opens)
    return int(np.searchsorted(definition.calendar.edges, day - 1e-6))


def in_force(definition: Definition, opens: Mapping[str, float]) -> Mask:
    """(wells, steps) the controls that matter: not those of a well before it `opens`."""
    days = np.array([_opening_day(definition, well, opens) for well in definition.wells])
    ends = np.array(definition.calendar.edges[1:])
    return np.asarray(definition.controlled & (ends > days[:, None] + 1e-6))


def off_target(
    definition: Definition, controls: Matrix, rates: Sequence[Rates], opens: Mapping[str, float]
) -> list[str]:
    """Each well that flowed but did not achieve its control, in any realization."""
    found, caps = [], [well for well in definition.wells if well.cap]
    for w, well in enumerate(definition.wells):
        first = _first_whole_step(definition, well, opens)
        misses = [
            (miss, step, achieved)
            for each in rates
            for step, miss, achieved in _misses(definition, controls, w, each)
            if not (well.cap or _is_shut(well.plan, step, each))
            and step >= first
            and (CONTROLS[well.types[step]].phase or not any(_at_cap(c, each)[step] for c in caps))
        ]
        if misses:
            _, step, achieved = max(misses)
            done, asked = (plain(float(f"{v:.4g}")) for v in (achieved, controls[w, step]))
            found.append(
                f"{well.name} missed its target in"
                f" {definition.calendar.steps(sorted({m[1] for m in misses}))}: "
                f"{done} against {asked} {definition.control_unit(w, step)} at worst"
            )
    return found


def shut_wells(
    definition: Definition, controls: Matrix, rates: Sequence[Rates], opens: Mapping[str, float]
) -> list[str]:
    """Each well that was shut in any realization, in steps whose control is not a rate of zero."""
    found = []
    for well, values in zip(definition.wells, controls, strict=True):
        steps = np.flatnonzero(values > 0).tolist() if well.plan.is_well and not well.share else []
        first = _first_whole_step(definition, well, opens)
        steps = [step for step in steps if step not in well.left and step >= first]
        if shut := [t for t in steps if any(_is_shut(well.plan, t, each) for each in rates)]:
            found.append(f"{well.name} in {definition.calendar.steps(shut)}")
    return found

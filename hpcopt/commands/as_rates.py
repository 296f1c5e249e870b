"""An answer as well rates with pressure limits, which is how a field is usually run."""

from dataclasses import replace

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.commands.evaluate import evaluate
from hpcopt.report import spread
from hpcopt.simulators.controls import CONTROLS, ControlType, type_of
from hpcopt.study.assessment import Assessment
from hpcopt.study.definition import Definition, Well
from hpcopt.study.plan import plan_of
from hpcopt.study.study import Study
from hpcopt.units import Dimension

# A well with more Mscf of gas than this for each barrel of liquid is run on its gas rate.
_GAS_WELL = 100.0
# A well is on its target whenever it runs if its extremes are this near it.
_ON_TARGET = 1e-3


def _mean(definition: Definition, point: Assessment, name: str) -> Vector:
    found = spread.series(definition, point, name)
    return (
        np.zeros(len(definition.step_days)) if found is None else np.maximum(found[1] @ found[0], 0)
    )


def _fixed(well: Well, values: Vector, **changes: object) -> Well:
    row = tuple(values.tolist())
    return well.model_copy(update={"low": row, "high": row, "initial": row, "held": ()} | changes)


def _on_rates(definition: Definition, point: Assessment, w: int) -> Well:
    """A well on a pressure gets the rate that it had, and that pressure's bound as its limit."""
    well, values = definition.wells[w], point.controls[w].copy()
    types, limits = list(well.types), list(well.bhp_limits)
    gas, liquid = (
        _mean(definition, point, well.plan.summary_name(e)).sum() for e in ("GPR", "LPR")
    )
    is_gas_well = (
        gas > _GAS_WELL * Dimension.GAS_LIQUID_RATIO.factor("field", definition.units) * liquid
    )
    produced: ControlType = "gas_rate" if is_gas_well else "liquid_rate"
    for step, kind in enumerate(map(CONTROLS.__getitem__, well.types)):
        if step in well.left:
            continue
        if not kind.is_pressure:
            if definition.capped and well.plan.is_well and not kind.phase:  # it may be cut back
                values[step] = _mean(definition, point, well.plan.achieved(step))[step]
            continue
        types[step] = type_of("injector", "RATE", kind.phase) or produced
        values[step] = _mean(
            definition, point, well.plan.summary_name(CONTROLS[types[step]].achieved)
        )[step]
        if kind.mode == "BHP":
            limits[step] = (well.high if kind.phase else well.low)[step]
    return _fixed(well, values, types=tuple(types), bhp_limits=tuple(limits))


def _made_up(
    definition: Definition, point: Assessment, before: Well, pressures: Vector, well: Well
) -> Well:
    """The well, changed where it fell short of the rates that its `pressures` gave.

    One that met them but ran for a share of the time gets higher ones. One that was at the bound of
    its pressure stays there, since a rate that declines through a step cannot hold its average.
    """
    values, types, limits = np.array(well.initial), list(well.types), list(well.bhp_limits)
    for step in (t for t, kind in enumerate(before.types) if CONTROLS[kind].is_pressure):
        name = well.plan.achieved(step)
        mean, least = (_mean(definition, point, each)[step] for each in (name, f"min({name})"))
        if 0 < mean < (1 - _ON_TARGET) * values[step] <= least:
            values[step] *= values[step] / mean
        elif mean < (1 - _ON_TARGET) * values[step] and pressures[step] == limits[step]:
            values[step], types[step], limits[step] = pressures[step], before.types[step], None
    return _fixed(well, values, types=tuple(types), bhp_limits=tuple(limits))


def as_rates(study: Study, point: Assessment) -> tuple[Study, Assessment]:
    """The study with every control fixed at a rate, and what simulating that gives."""

    def simulated(wells: list[Well]) -> tuple[Study, Assessment]:
        definition = study.definition.but(wells=tuple(wells), linear=())
        plan = plan_of(definition, study.model)
        fixed = replace(study, definition=definition, plan=plan, simulator=study.model.bind(plan))
        return fixed, evaluate(fixed, definition, definition.initial, point.plan).point

    before = study.definition.wells
    wells = [_on_rates(study.definition, point, w) for w in range(len(before))]
    fixed, found = simulated(wells)
    raised = [
        _made_up(fixed.definition, found, *each)
        for each in zip(before, point.controls, wells, strict=True)
    ]
    return (fixed, found) if raised == wells else simulated(raised)

"""A study as the optimizer's arrays."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array, lil_array

from hpcopt.arrays import Vector
from hpcopt.optimize.problem import Ensemble, LinearLimits, Problem
from hpcopt.optimize.sqp import linear_constraints
from hpcopt.simulators.controls import CONTROLS
from hpcopt.study.decisions.layout import Layout
from hpcopt.study.definition import Definition
from hpcopt.study.functions import UserFunction
from hpcopt.study.outputs import Outputs
from hpcopt.study.streams import Streams


def _constraints(definition: Definition, names: list[str]) -> tuple[csr_array, Vector]:
    """A row for each limit and step, in that order (Nguyen et al. 2023, Eq. 7)."""
    steps = len(definition.step_days)
    columns, slopes, offsets = [], [], []
    for limit in definition.limits:
        sign = 1.0 if limit.side == "min" else -1.0
        first = names.index(limit.output) * steps
        for step, value, scale in zip(limit.steps, limit.values, limit.scales, strict=True):
            columns.append(first + step)
            slopes.append(sign / scale)
            offsets.append(-sign * value / scale)
    where = (np.arange(len(columns)), np.array(columns, dtype=np.int64))
    matrix = csr_array((np.array(slopes), where), shape=(len(columns), len(names) * steps))
    return matrix, np.array(offsets)


def _capped(definition: Definition) -> list[bool]:
    """For each limit, whether a cap keeps it."""
    return [x.side == "max" and x.quantity in definition.capped for x in definition.limits]


def _averaged(definition: Definition) -> Definition:
    pairs = zip(definition.limits, _capped(definition), strict=True)
    limits = [x.model_copy(update={"peak": False}) if cap else x for x, cap in pairs]
    return definition.model_copy(update={"limits": tuple(limits)})


def _linear(definition: Definition) -> LinearLimits | None:
    """The linear constraints on the unit box. Rows of fixed controls alone were checked already."""
    free, span = definition.free, definition.span
    position = np.cumsum(free).reshape(free.shape) - 1
    rows = [row for row in definition.linear if any(free[w, t] for w, t, _ in row.terms)]
    if not rows:
        return None
    matrix = lil_array((len(rows), int(free.sum())))
    low, high = np.empty(len(rows)), np.empty(len(rows))
    for i, row in enumerate(rows):
        size = max(abs(factor * span[w, t]) for w, t, factor in row.terms)
        base = sum(factor * definition.ends[0][w, t] for w, t, factor in row.terms)
        for w, t, factor in row.terms:
            if free[w, t]:
                matrix[i, position[w, t]] = factor * span[w, t] / size
        low[i] = -np.inf if row.low is None else (row.low - base) / size
        high[i] = np.inf if row.high is None else (row.high - base) / size
    return LinearLimits(csr_array(matrix), low, high)


def _expected(definition: Definition, names: list[str]) -> csr_array:
    """The sensitivities of injection, and of a well's own target, if targets are achieved."""
    steps, cells, span = len(definition.step_days), np.argwhere(definition.free), definition.span
    first = {name: i * steps for i, name in enumerate(names)}
    co2_injected = (definition.prices.co2_rates or ("FGIR",))[0]
    field = {"gas_injection": co2_injected, "water_injection": "FWIR"}
    plans = [well.plan for well in definition.wells]
    matrix = lil_array((len(names) * steps, len(cells)))
    for column, (w, t) in enumerate(cells):
        for name in (plans[w].achieved(t), field.get(plans[w].types[t])):
            if name in first and plans[w].share is None:
                matrix[first[name] + t, column] = span[w, t]
    return csr_array(matrix)


def build_problem(
    definition: Definition, functions: Mapping[str, UserFunction] | None = None
) -> Problem:
    """Without the `functions` it serves to judge simulations, but not to optimize."""
    outputs = Outputs(definition)
    names = outputs.names
    steps = len(definition.step_days)
    wells, control_steps = np.nonzero(definition.free)
    types = list(CONTROLS)
    groups = np.array([[types.index(kind) for kind in well.types] for well in definition.wells])
    groups = groups.reshape(-1, steps).astype(int)
    # An alternating well's water and gas rates are two series.
    _, series = np.unique(wells * len(types) + groups[definition.free], return_inverse=True)
    constraints, offsets = _constraints(definition, names)
    shares = [limit.share or np.nan for limit in definition.limits for _ in limit.steps]
    realizations = definition.realizations
    return Problem(
        start=definition.normalize(definition.initial),
        control_series=series,
        control_step=control_steps,
        control_group=groups[definition.free],
        step_lengths=np.array(definition.step_days),
        output_series=np.repeat(np.arange(len(names)), steps),
        output_step=np.tile(np.arange(steps), len(names)),
        objectives=outputs.objectives(),
        order=tuple(definition.objectives.index(name) for name in definition.order),
        constraints=constraints,
        offsets=offsets,
        linear=linear_constraints.with_blocks(_linear(definition), definition.blocks),
        blocks=definition.blocks,
        derived=outputs.derived(functions or {}),
        points=definition.points,
        expected=_expected(definition, names),
        ensemble=Ensemble(
            weights=np.array(realizations.weights),
            tail=realizations.tail,
            share=np.array(shares),
            min_success=realizations.min_success,
        ),
        wells=Streams(definition).wells(names) if definition.free.any() else None,
        plans=Layout(definition).space if definition.decisions else None,
        averaged=_constraints(_averaged(definition), names)[0] if definition.capped else None,
        capped=np.repeat(_capped(definition), [len(x.steps) for x in definition.limits]) > 0,
    )

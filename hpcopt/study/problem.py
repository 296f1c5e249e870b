"""A study as the optimizer's arrays: outputs are its series, one after another, step by step."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array, lil_array

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.problem import Ensemble, LinearLimits, Problem
from hpcopt.simulators.base import ACHIEVED, CONTROL_DIMENSION
from hpcopt.study.definition import OBJECTIVES, Definition
from hpcopt.study.economics import cash_weights
from hpcopt.study.streams import Streams


def series_names(definition: Definition) -> list[str]:
    """The quantities that the objectives and constraints are made of."""
    weights = cash_weights(definition.prices, definition.step_days)
    priced = [name for objective in OBJECTIVES for name in weights[objective]]
    return list(dict.fromkeys(["FOPR", *priced, *(limit.output for limit in definition.limits)]))


def output_vector(names: list[str], rates: Mapping[str, Vector]) -> Vector:
    return np.concatenate([rates[name] for name in names])


def _objectives(definition: Definition, names: list[str]) -> Matrix:
    weights = cash_weights(definition.prices, definition.step_days)
    unpriced = dict.fromkeys(names, np.zeros(len(definition.step_days)))
    return np.array([output_vector(names, unpriced | weights[name]) for name in OBJECTIVES])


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


def _linear(definition: Definition) -> LinearLimits | None:
    """The linear constraints on the unit box. Rows of fixed controls alone were checked already."""
    free, span = definition.free, definition.high - definition.low
    position = np.cumsum(free).reshape(free.shape) - 1
    rows = [row for row in definition.linear if any(free[w, t] for w, t, _ in row.terms)]
    if not rows:
        return None
    matrix = lil_array((len(rows), int(free.sum())))
    low, high = np.empty(len(rows)), np.empty(len(rows))
    for i, row in enumerate(rows):
        size = max(abs(factor) * span[w, t] for w, t, factor in row.terms)
        base = sum(factor * definition.low[w, t] for w, t, factor in row.terms)
        for w, t, factor in row.terms:
            if free[w, t]:
                matrix[i, position[w, t]] = factor * span[w, t] / size
        low[i] = -np.inf if row.low is None else (row.low - base) / size
        high[i] = np.inf if row.high is None else (row.high - base) / size
    return LinearLimits(csr_array(matrix), low, high)


def _expected(definition: Definition, names: list[str]) -> csr_array:
    """The sensitivities of injection, and of a well's own target, if targets are achieved."""
    steps, cells = len(definition.step_days), np.argwhere(definition.free)
    first = {name: i * steps for i, name in enumerate(names)}
    co2_injected = (definition.prices.co2_rates or ("FGIR",))[0]
    field = {"gas_injection": co2_injected, "water_injection": "FWIR"}
    matrix = lil_array((len(names) * steps, len(cells)))
    for column, (w, t) in enumerate(cells):
        well = definition.wells[w]
        for name in (f"{ACHIEVED[well.types[t]]}:{well.name}", field.get(well.types[t])):
            if name in first:
                matrix[first[name] + t, column] = well.high[t] - well.low[t]
    return csr_array(matrix)


def build_problem(definition: Definition) -> Problem:
    names = series_names(definition)
    steps = len(definition.step_days)
    wells, control_steps = np.nonzero(definition.free)
    types = list(CONTROL_DIMENSION)
    groups = np.array([[types.index(kind) for kind in well.types] for well in definition.wells])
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
        objectives=_objectives(definition, names),
        order=tuple(OBJECTIVES.index(name) for name in definition.order),
        constraints=constraints,
        offsets=offsets,
        linear=_linear(definition),
        expected=_expected(definition, names),
        ensemble=Ensemble(
            weights=np.array(realizations.weights),
            tail=realizations.tail,
            share=np.array(shares),
            min_success=realizations.min_success,
        ),
        wells=Streams(definition).wells(names),
    )

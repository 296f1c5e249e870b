"""What simulated controls are worth, and what in them a user should be told."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.ensemble import Members
from hpcopt.optimize.problem import Problem
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.simulators import quantities
from hpcopt.simulators.base import ACHIEVED
from hpcopt.study.definition import OBJECTIVES, Definition
from hpcopt.study.economics import co2_tonnes
from hpcopt.study.problem import output_vector, series_names

Rates = Mapping[str, Vector]

OFF_TARGET = 0.01  # a well that misses its control by more than this share is reported


@dataclass(frozen=True)
class Assessment:
    controls: Matrix  # (well, step)
    objectives: dict[str, float]  # the ensemble's statistic of each
    violation: float
    feasible: bool
    violated: list[str]  # in words, the worst first
    off_target: list[str]  # in words
    tonnes: tuple[float, float] | None  # of CO2 injected and stored, the ensemble's mean
    rates: dict[int, Rates]  # by realization, for those that were simulated
    by_realization: dict[int, dict[str, float]]  # their objectives
    missing: list[int]  # the realizations that were not

    def to_json(self, definition: Definition) -> dict[str, Any]:
        injected, stored = self.tonnes or (None, None)
        return {
            **self.objectives,
            "feasible": self.feasible,
            "max_violation": self.violation,
            "violated": self.violated,
            "off_target": self.off_target,
            "co2_injected_tonnes": injected,
            "co2_stored_tonnes": stored,
            "realizations": [{"realization": r, **v} for r, v in self.by_realization.items()],
            "missing_realizations": self.missing,
            "controls": dict(zip(definition.well_names, self.controls.tolist(), strict=True)),
        }


def step_ranges(steps: Sequence[int]) -> str:
    """ "steps 1-3, 7" for the positions 0, 1, 2 and 6."""
    runs = np.split(np.array(steps) + 1, np.flatnonzero(np.diff(steps) != 1) + 1)
    spans = (f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    return f"step{'s' * (len(steps) > 1)} {', '.join(spans)}"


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
        unit = quantities.dimension(limit.quantity).label(definition.units)
        words = (
            f"{limit.quantity} is {'above its max' if limit.side == 'max' else 'below its min'} in "
            f"{step_ranges(steps)}: {value:,.6g} against {bound:,.6g} {unit} at worst"
        )
        found.append((float(excess[worst]), words.replace("  ", " ")))
    return found


def _broken_rows(definition: Definition, controls: Matrix) -> list[tuple[float, str]]:
    found = []
    for row in definition.linear:
        value = sum(factor * controls[w, t] for w, t, factor in row.terms)
        size = max(abs(factor) * definition.high[w, t] for w, t, factor in row.terms) or 1.0
        for bound, sign in ((row.low, -1), (row.high, 1)):
            if bound is not None and sign * (value - bound) > 1e-6 * max(abs(bound), size):
                excess = float(sign * (value - bound) / (abs(bound) or size))
                found.append((excess, f"{row.label} is {value:,.6g} against {bound:,.6g}"))
    return found


def _off_target(definition: Definition, controls: Matrix, rates: Sequence[Rates]) -> list[str]:
    """Each well that did not achieve its control, in any realization."""
    found = []
    for w, well in enumerate(definition.wells):
        misses: dict[int, tuple[float, float, float, str]] = {}
        for t, kind in enumerate(well.types):
            name, target = f"{ACHIEVED[kind]}:{well.name}", controls[w, t]
            for achieved in (each[name][t] for each in rates if name in each):
                miss = abs(achieved - target) / max(target, 1e-3 * well.high[t], 1e-9)
                if miss > max(OFF_TARGET, misses.get(t, (0.0,))[0]):
                    misses[t] = (miss, achieved, target, definition.control_unit(w, t))
        if misses:
            _, achieved, target, unit = max(misses.values())
            found.append(
                f"{well.name} missed its target in {step_ranges(sorted(misses))}: "
                f"{achieved:,.6g} against {target:,.6g} {unit} at worst"
            )
    return found


def assess(
    definition: Definition,
    problem: Problem,
    settings: OptimizerSettings,
    controls: Matrix,
    rates: Sequence[Rates | None],
) -> Assessment:
    """`rates` has an entry for each of the definition's realizations: None where it failed."""
    names, ensemble = series_names(definition), definition.realizations
    blank = np.full(len(problem.output_step), np.nan)
    outputs = np.array([blank if r is None else output_vector(names, r) for r in rates])
    members = Members.of(problem, outputs)
    objectives, constraints = members.objective_values(problem), members.constraint_values(problem)
    broken = _broken_rows(definition, controls)
    violation = max([0.0, *(-constraints).tolist(), *(excess for excess, _ in broken)])
    broken += broken_limits(definition, constraints, settings.constraint_tolerance)
    present = {i: each for i, each in enumerate(rates) if each is not None}
    tonnes = [co2_tonnes(definition.prices, definition.step_days, r) for r in present.values()]
    weights = [ensemble.weights[i] for i in present]
    mean = None if None in tonnes else np.average(np.array(tonnes), axis=0, weights=weights)

    def named(values: Vector) -> dict[str, float]:
        return dict(zip(OBJECTIVES, values.tolist(), strict=True))

    return Assessment(
        controls=controls,
        objectives=named(objectives),
        violation=violation,
        feasible=not broken,
        violated=[words for _, words in sorted(broken, reverse=True)],
        off_target=_off_target(definition, controls, list(present.values())),
        tonnes=None if mean is None else (float(mean[0]), float(mean[1])),
        rates={ensemble.numbers[i]: each for i, each in present.items()},
        by_realization={
            ensemble.numbers[i]: named(problem.objectives @ outputs[i]) for i in present
        },
        missing=[number for i, number in enumerate(ensemble.numbers) if i not in present],
    )

"""What simulated controls are worth, over the realizations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.ensemble import Members
from hpcopt.optimize.problem import Problem
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.study.cash_flow import Rates, co2_tonnes
from hpcopt.study.decisions.layout import Choices, Layout
from hpcopt.study.definition import BUILT_IN, Definition
from hpcopt.study.findings import broken_limits, broken_rows, cut_back, off_target, shut_wells
from hpcopt.study.outputs import Outputs


def objectives_json(values: Mapping[str, float | None]) -> dict[str, Any]:
    return {**{name: values[name] for name in BUILT_IN}, "objectives": dict(values)}


@dataclass(frozen=True)
class Assessment:
    controls: Matrix  # (well, step)
    objectives: dict[str, float]  # the ensemble's statistic of each
    violation: float
    feasible: bool
    violated: list[str]  # in words, the worst first
    off_target: list[str]  # in words
    shut: list[str]  # in words
    cut_back: list[str]  # in words: where the simulator's group control kept a limit
    tonnes: tuple[float, float] | None  # of CO2 injected and stored, the ensemble's mean
    rates: dict[int, Rates]  # by realization, for those that were simulated
    by_realization: dict[int, dict[str, float]]  # their objectives
    missing: list[int]  # the realizations that were not
    plan: Vector
    choices: Choices

    @property
    def key(self) -> bytes:
        """The same for points that were simulated alike."""
        return np.append(self.controls, self.plan).astype("<f8").tobytes()

    def to_json(self, definition: Definition) -> dict[str, Any]:
        injected, stored = self.tonnes or (None, None)
        return {
            **objectives_json(self.objectives),
            "feasible": self.feasible,
            "max_violation": self.violation,
            "violated": self.violated,
            "off_target": self.off_target,
            "shut": self.shut,
            "cut_back": self.cut_back,
            "co2_injected_tonnes": injected,
            "co2_stored_tonnes": stored,
            "realizations": [
                {"realization": r, **objectives_json(v)} for r, v in self.by_realization.items()
            ],
            "missing_realizations": self.missing,
            "controls": dict(zip(definition.well_names, self.controls.tolist(), strict=True)),
            **self.choices.to_json(),
        }


def assess(
    definition: Definition,
    problem: Problem,
    settings: OptimizerSettings,
    controls: Matrix,
    rates: Sequence[Rates | None],
    plan: Vector | None = None,
) -> Assessment:
    """`rates` has an entry for each of the definition's realizations: None where it failed."""
    plan = problem.first_plan if plan is None else plan
    series, ensemble = Outputs(definition), definition.realizations
    blank = np.full(len(problem.output_step), np.nan)
    outputs = np.array([blank if r is None else series.vector(r) for r in rates])
    members = Members.of(problem, outputs)
    objectives, constraints = members.objective_values(problem), members.constraint_values(problem)
    broken = broken_rows(definition, controls)
    violation = max([0.0, *(-constraints).tolist(), *(excess for excess, _ in broken)])
    broken += broken_limits(definition, constraints, settings.constraint_tolerance)
    present = {i: series.with_derived(each) for i, each in enumerate(rates) if each is not None}
    tonnes = [co2_tonnes(definition.prices, definition.step_days, r) for r in present.values()]
    weights = [ensemble.weights[i] for i in present]
    mean = None if None in tonnes else np.average(np.array(tonnes), axis=0, weights=weights)
    choices = Layout(definition).choices(plan)

    def named(values: Vector) -> dict[str, float]:
        return dict(zip(definition.objectives, values.tolist(), strict=True))

    return Assessment(
        controls=controls,
        objectives=named(objectives),
        violation=violation,
        feasible=not broken,
        violated=[message for _, message in sorted(broken, reverse=True)],
        off_target=off_target(definition, controls, list(present.values()), choices.drilling),
        shut=shut_wells(definition, controls, list(present.values()), choices.drilling),
        cut_back=cut_back(definition, list(present.values())),
        tonnes=None if mean is None else (float(mean[0]), float(mean[1])),
        rates={ensemble.numbers[i]: each for i, each in present.items()},
        by_realization={
            ensemble.numbers[i]: named(problem.objectives @ outputs[i]) for i in present
        },
        missing=[number for i, number in enumerate(ensemble.numbers) if i not in present],
        plan=plan,
        choices=choices,
    )

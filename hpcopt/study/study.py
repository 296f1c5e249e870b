"""A study that has been read: its problem, its model, and how to simulate it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.execution.settings import ClusterSettings
from hpcopt.formats.display import some
from hpcopt.optimize.problem import Problem
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.simulators.base import Case, DeadControls, Model, Plan, Replacements, Simulator
from hpcopt.simulators.settings import SimulatorSettings
from hpcopt.study.caps import caps, worth_capping
from hpcopt.study.cash_flow import Rates
from hpcopt.study.decisions.layout import Layout
from hpcopt.study.definition import Definition
from hpcopt.study.functions import UserFunction
from hpcopt.study.outputs import Outputs
from hpcopt.study.plan import plan_of
from hpcopt.study.problem import build_problem
from hpcopt.study.streams import Streams

# A simulation in finer time steps is given so many times the simulator's timeout.
_LONGER_TO_VERIFY = 10
_MOST_DEAD = 6


@dataclass(frozen=True)
class Study:
    path: Path
    name: str
    definition: Definition
    simulator_settings: SimulatorSettings
    model: Model
    plan: Plan
    simulator: Simulator
    replacements: Sequence[Replacements]  # by realization number
    weights: Sequence[float]  # likewise
    realization_names: Sequence[str]  # likewise, if they have any
    functions: Mapping[str, UserFunction]
    holdout: tuple[int, ...]
    tables: tuple[Path, ...]  # the CSV files that the study names
    optimizer: OptimizerSettings
    cluster: ClusterSettings

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.definition)

    def problem(self) -> Problem:
        return build_problem(self.definition, self.functions)

    @property
    def reports_wells(self) -> bool | None:
        """Whether the optimizer will have each well's rates. None if only a simulation can tell."""
        if not Streams(self.definition).modelled:
            return False
        return True if self.model.wells is not None else None

    @cached_property
    def dead_controls(self) -> list[DeadControls]:
        """Of those that are to be optimized."""
        free = dict(zip(self.definition.well_names, self.definition.free, strict=True))
        found = self.model.dead_controls(self.plan)
        found = [replace(d, steps=tuple(t for t in d.steps if free[d.row][t])) for d in found]
        return [each for each in found if each.steps]

    @property
    def warnings(self) -> list[str]:
        """What may well make the study something other than the user means."""
        rows: dict[tuple[tuple[int, ...], str], list[str]] = {}
        for each in self.dead_controls:
            rows.setdefault((each.steps, each.cause), []).append(each.row)
        dead = [
            f"{some(names)}: the controls can do nothing in"
            f" {self.definition.calendar.steps(steps)}, as {cause}."
            for (steps, cause), names in rows.items()
        ]
        more = [f"And so for {len(dead) - _MOST_DEAD} more sets of wells and steps."] * (
            len(dead) > _MOST_DEAD
        )
        return [*dead[:_MOST_DEAD], *more, *self.model.warnings(self.plan)]

    def timeout(self, in_finer_steps: bool) -> float:
        return self.simulator_settings.timeout * (_LONGER_TO_VERIFY if in_finer_steps else 1)

    def with_caps(self, rates: Collection[str] | None = None) -> "Study":
        """With the simulator keeping the limits on the field's production, where it can.

        A stored run or a schedule says which `rates` it had caps on.
        """
        rates = worth_capping(self.definition) if rates is None else rates
        rows = () if self.definition.capped else caps(self.definition, rates)
        if not (rows and self.model.can_cap(self.plan)):
            return self
        definition = self.definition.but(wells=self.definition.wells + rows)
        plan = plan_of(definition, self.model)
        return replace(self, definition=definition, plan=plan, simulator=self.model.bind(plan))

    @property
    def function_files(self) -> list[Path]:
        return list(dict.fromkeys(path for each in self.functions.values() for path in each.files))

    def with_functions(self, rates: Rates, plan: Vector | None = None) -> Rates:
        """A simulation's rates, its plan, and what the study's functions make of them."""
        rates = {**rates, **self.layout.series(self.layout.start if plan is None else plan)}
        return (
            Outputs(self.definition).with_functions(rates, self.functions)
            if self.functions
            else rates
        )

    def case(
        self,
        controls: Matrix,
        realization: int,
        plan: Vector | None = None,
        *,
        want_map: bool = False,
    ) -> Case:
        """A simulation of (well, step) controls. The worker gives it its own `workdir`."""
        wells = self.definition.wells
        listed = realization < len(self.replacements)
        return Case(
            controls={well.name: row.copy() for well, row in zip(wells, controls, strict=True)},
            types={well.name: well.types for well in wells},
            step_days=np.array(self.definition.step_days),
            realization=realization,
            workdir=Path(),
            units=self.definition.units,
            files=self.replacements[realization] if listed else {},
            want_map=want_map,
            **vars(self.layout.choices(self.layout.start if plan is None else plan)),
        )

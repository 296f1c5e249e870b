"""What every kind of simulator is given, and what it gives back.

A kind's `open_model` gives a `Model` (read on the coordinator, running nothing), which `bind`s a
`Plan` to make a `Simulator` (small, pickled to the workers), which turns a `Case` into `Output`.
"""

import datetime
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

from hpcopt.arrays import Matrix, Vector
from hpcopt.formats.display import step_ranges
from hpcopt.simulators.controls import ControlType, Role, WellPlan
from hpcopt.units import Units

# One realization: the model's files that it replaces, by their path as the model names them.
Replacements = Mapping[str, Path]


def describe_files(files: Replacements) -> str:
    """A realization by its files, for a message."""
    first, *others = files.values()
    return f"the realization of {first}" + f" and {len(others)} more files" * bool(others)


class SimulationFailure(Exception):
    """This simulation gave no usable result. The message quotes the simulator's own."""

    explains_itself = True  # so its log needs no traceback of ours


@dataclass(frozen=True)
class Plan:
    """All that stays the same from one simulation of a study to the next.

    `quantities` must all be in the output. They are summary names (`FOPR`, `WOPR:P1`, `GOPR:G1`)
    for a step's average (a cumulative: its value at the step's end), or what `quantities`
    names inside a step, such as `max(FLPR)`. Those that are `optional` are given only if the
    simulator can. `start` is when the first control step begins: a date, days after the model's
    own start, or None for that start. No simulation differs in the first `fixed_steps`.
    """

    units: Units
    step_days: tuple[float, ...]
    wells: tuple[WellPlan, ...]
    quantities: tuple[str, ...]
    optional: tuple[str, ...] = ()
    start: datetime.date | float | None = None
    fixed_steps: int = 0
    #: An extreme such as `max(FLPR)` and its limit in each step, to be told how long it is passed.
    limits: tuple[tuple[str, tuple[float, ...]], ...] = ()
    parameters: tuple[str, ...] = ()
    drilled: tuple[str, ...] = ()  # wells that open when the case says so, if at all
    moved: tuple[str, ...] = ()  # wells that lie where the case says


@dataclass(frozen=True)
class Case:
    """One simulation. `workdir` is an empty folder of its own, which the caller cleans up."""

    controls: dict[str, Vector]
    types: dict[str, tuple[ControlType, ...]]
    step_days: Vector
    realization: int
    workdir: Path
    units: Units = "field"
    files: Replacements = field(default_factory=dict)
    want_map: bool = False
    # For an export: the (producer, step) in which nothing flowed when the controls were simulated.
    not_flowing: frozenset[tuple[str, int]] = frozenset()
    # For a verification, in days. Given only to a model that has a `verification_step`.
    longest_time_step: float | None = None
    parameters: dict[str, float | int | str] = field(default_factory=dict)
    # The wells that are drilled, in order, with the day from the first step on which each opens.
    drilling: dict[str, float] = field(default_factory=dict)
    positions: dict[str, tuple[int, int]] = field(default_factory=dict)  # of heads: I and J
    # The folder of restart files, if the simulation is to start from the end of the history.
    histories: Path | None = None
    is_history: bool = False  # it is the history alone, for its restart file
    program: str | None = None  # as `Output.program`, once a run has settled on one


@dataclass(frozen=True)
class TopView:
    """CO2 at the end of the schedule, seen from above: a pore-volume mean over each column."""

    x: Matrix  # cell corners, (ny + 1, nx + 1)
    y: Matrix
    values: Matrix  # (ny, nx), NaN where no cell is active
    label: str
    length_unit: str
    wells: dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Output:
    """One value for each control step and quantity, in the study's units.

    Beside the plan's quantities it has each well's achieved rates and pressure, where known.
    """

    rates: dict[str, Vector]
    top_view: TopView | None = None
    program: str | None = None  # that simulated, with its release, where that is known
    warnings: tuple[str, ...] = ()  # of what it ignored, or of how it was chosen


class Simulator(Protocol):
    def __call__(self, case: Case) -> Output:
        """Simulate, or raise SimulationFailure.

        The caller sees to time limits and cancelling, and keeps all that is printed as the log.
        """
        ...


def run_case(workdir: Path, simulator: Simulator, case: Case) -> Output:
    """What a worker does for one simulation."""
    return simulator(replace(case, workdir=workdir))


@dataclass(frozen=True)
class DeadControls:
    """Steps in which a row of controls can do nothing."""

    row: str
    steps: tuple[int, ...]
    cause: str

    @property
    def sentence(self) -> str:
        return f"{self.row} can do nothing in {step_ranges(self.steps)}: {self.cause}."


class Model:
    """A model as the coordinator knows it. Each kind overrides what it can tell."""

    #: For messages: "MODEL.DATA".
    name: str
    #: Each well's role, or None where the wells are not known.
    wells: Mapping[str, Role | None] | None = None
    #: The I and J of each well's head, where the model has a grid.
    heads: Mapping[str, tuple[int, int]] = {}
    #: The groups whose targets a study can set, where the wells are known.
    groups: tuple[str, ...] = ()
    #: Quantities that it can tell, and that a report would show.
    reported: tuple[str, ...] = ()
    #: False where the model is known to hold no oil.
    has_oil: bool = True
    #: Whether the simulator's oil phase is brine, as in some decks of CO2 storage.
    oil_is_brine: bool = False
    #: The summary names of the field's CO2 injection and production rates; None without CO2.
    co2_rates: tuple[str, str] | None = ("FGIR", "FGPR")
    #: Whether FGPR counts the produced CO2 too, which is then not sold with the gas.
    co2_in_gas: bool = True
    #: The tonnes in a standard cubic metre of its CO2, if the simulator fixes that.
    co2_density: float | None = None
    #: Every file that the results depend on, the realizations' too.
    files: tuple[Path, ...] = ()
    #: The place at which each parameter's name first stands in its files.
    placeholders: Mapping[str, str] = {}
    #: Whether it has controls of its own, for wells and times that the study leaves to it.
    has_schedule: bool = False
    #: Whether `Case.drilling` is honoured.
    can_drill: bool = False
    #: Whether `Case.want_map` is honoured.
    has_maps: bool = False
    #: For `hpcopt check` to run as a job: loads the user's code, and raises if that fails.
    load_test: Callable[[Path], None] | None = None

    def bind(self, plan: Plan) -> Simulator:
        """Raise one InputError with all in the plan that this model cannot do."""
        raise NotImplementedError

    def check_runnable(self) -> None:
        """Raise InputError, saying how to get it, if the simulator is not on this machine."""

    def verification_step(self, plan: Plan) -> float | None:
        """The days of the finer time steps that answers are verified in; None if it cannot be."""
        return None

    def can_cap(self, plan: Plan) -> bool:
        """Whether the simulator can hold the field's production under rows that are caps."""
        return False

    def first_day(self, plan_start: datetime.date | float | None) -> datetime.date | None:
        """The date on which the first control step begins, if that is known."""
        return plan_start if isinstance(plan_start, datetime.date) else None

    def is_placeholder(self, name: str, has_parameters: bool) -> bool:
        """Whether one of the `placeholders` can be nothing else, and so needs a parameter."""
        return True

    def uses_parameter(self, name: str) -> bool:
        """False where it is known not to."""
        return name in self.placeholders

    def lacks(self, quantity: str) -> bool:
        """Whether a quantity is of a phase that the model does not have, and so always 0."""
        return False

    def longest_time_step(self, plan: Plan) -> float:
        """The days that no time step of an ordinary simulation's forecast passes."""
        return math.inf

    def dead_controls(self, plan: Plan) -> list[DeadControls]:
        return []

    def warnings(self, plan: Plan) -> list[str]:
        """What may well make the study something other than the user means, a line each."""
        return []

    def notes(self, plan: Plan) -> list[str]:
        """All that `hpcopt check` should tell the user, the warnings first."""
        return self.warnings(plan)

    def export(self, plan: Plan, case: Case, stem: str) -> list[Path]:
        """Write the case's schedule in the simulator's own form, as `case.workdir / stem`.*"""
        return []

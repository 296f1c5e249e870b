"""What every kind of simulator is given, and what it gives back.

A kind's `open_model` gives a `Model` (read on the coordinator, running nothing), which `bind`s a
`Plan` to make a `Simulator` (small, pickled to the workers), which turns a `Case` into `Output`.
"""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

from hpcopt.arrays import Matrix, Vector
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
    own start, or None for that start.
    """

    units: Units
    step_days: tuple[float, ...]
    wells: tuple[WellPlan, ...]
    quantities: tuple[str, ...]
    optional: tuple[str, ...] = ()
    start: datetime.date | float | None = None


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


class Simulator(Protocol):
    def __call__(self, case: Case) -> Output:
        """Simulate, or raise SimulationFailure.

        The caller sees to time limits and cancelling, and keeps all that is printed as the log.
        """
        ...


def run_case(workdir: Path, simulator: Simulator, case: Case) -> Output:
    """What a worker does for one simulation."""
    return simulator(replace(case, workdir=workdir))


class Model:
    """A model as the coordinator knows it. Each kind overrides what it can tell."""

    #: For messages: "MODEL.DATA".
    name: str
    #: Each well's role, or None where the wells are not known.
    wells: Mapping[str, Role | None] | None = None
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
    #: Every file that the results depend on, the realizations' too.
    files: tuple[Path, ...] = ()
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

    def lacks(self, quantity: str) -> bool:
        """Whether a quantity is of a phase that the model does not have, and so always 0."""
        return False

    def notes(self, plan: Plan) -> list[str]:
        """What `hpcopt check` should tell the user, a line each."""
        return []

    def export(self, plan: Plan, case: Case, stem: str) -> list[Path]:
        """Write the case's schedule in the simulator's own form, as `case.workdir / stem`.*"""
        return []

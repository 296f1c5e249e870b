"""One simulation of a deck: write it, run it, read its summary."""

import pickle
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.simulators.base import Case, Output, Plan, SimulationFailure
from hpcopt.simulators.deck import history
from hpcopt.simulators.deck.head import HISTORY
from hpcopt.simulators.deck.template import Pieces, Use, depth_needed
from hpcopt.simulators.deck.writer import Writer
from hpcopt.simulators.process import Exit
from hpcopt.simulators.quantities import dimension, split_extreme, split_name
from hpcopt.simulators.results.flow_log import given_up, read_log
from hpcopt.simulators.results.series import Series, step_values
from hpcopt.simulators.results.summary import read_summary
from hpcopt.simulators.results.top_view import read_top_view
from hpcopt.simulators.results.wanted import extra_quantities
from hpcopt.units import Dimension, Units

DECK_NAME = "CASE.DATA"
GIVEN_UP = "given up:"
_END = (b"\nEND\n",)

# Runs the deck named DECK_NAME in the case's folder, and leaves the results beside it.
Runner = Callable[[Case], Exit]


class Parts(NamedTuple):
    """Of one realization's deck."""

    head: Pieces
    head_for_maps: Pieces
    history: Pieces
    forecast: Pieces


def pack(decks: Mapping[int, Parts]) -> bytes:
    """By realization, with what they share held once."""
    shared: dict[object, object] = {}

    def once(part: Pieces) -> object:
        pieces = tuple(shared.setdefault(p, p) if isinstance(p, bytes) else p for p in part)
        return shared.setdefault(id(part), pieces)

    return zlib.compress(pickle.dumps({n: [*map(once, parts)] for n, parts in decks.items()}))


@dataclass(frozen=True)
class DeckSimulator:
    runner: Runner
    packed: bytes
    plan: Plan
    edges: Vector  # of the steps that it reports, in the deck's days
    zero: tuple[str, ...]  # vectors of phases that the deck does not have
    units: Units  # the deck's
    co2: str
    columns: dict[str, tuple[int, int]]  # of the wells' heads
    #: Whether the deck has a history, and whether it sets its own time steps.
    has_history: bool = False
    is_tuned: bool = False
    #: Written in the place of the case's, for a deck with other steps than the study's.
    controls: dict[str, Vector] | None = None
    #: Whether its rates also have, under GIVEN_UP and a well's name, the steps in which that was.
    tells_given_up: bool = False

    def _parts(self, case: Case) -> Parts:
        return Parts(*pickle.loads(zlib.decompress(self.packed))[case.realization])

    def _is_refined_by_reports(self, case: Case) -> bool:
        """An option of the simulator's would refine the history too, and TUNING overrules one."""
        unbroken = self.has_history and case.histories is None
        return case.longest_time_step is not None and (unbroken or self.is_tuned)

    def write(self, case: Case) -> Path:
        """The unbroken deck."""
        return self._write(replace(case, histories=None))

    def _write(self, case: Case) -> Path:
        parts = self._parts(case)
        head = parts.head_for_maps if case.want_map else parts.head
        pieces = (*head, *parts.history, *parts.forecast, *_END)
        folder = case.workdir.joinpath(*["deck"] * depth_needed(pieces))
        folder.mkdir(parents=True, exist_ok=True)
        uses = {
            Use.MAPS: case.want_map,
            Use.FINER: self._is_refined_by_reports(case),
            Use.RESTART: case.histories is not None,
        }
        given = replace(case, controls=case.controls if self.controls is None else self.controls)
        writer = Writer(given, [use for use, applies in uses.items() if applies])
        if case.histories is not None:
            writer.restart_step = self.prepare(case, folder)
        writer.write(folder / DECK_NAME, pieces)
        return folder / DECK_NAME

    def prepare(self, case: Case, folder: Path) -> int:
        """Put the history's files into `folder`, simulating if need be. Returns its last step."""
        assert case.histories is not None
        parts, writer = self._parts(case), Writer(case, [Use.HISTORY])
        pieces = (*parts.head, *parts.history, *_END)
        archive = case.histories / f"{case.realization}-{writer.digest(pieces)}.zip"
        if not history.fetch(archive, folder):
            print("Simulating the history.", flush=True)
            own = case.workdir.joinpath("history", *["deck"] * depth_needed(pieces))
            own.mkdir(parents=True)
            writer.write(own / DECK_NAME, pieces)
            end = self.runner(replace(case, workdir=own, longest_time_step=None, is_history=True))
            end.check()
            root, last = (own / DECK_NAME).with_suffix(""), self.edges[self.plan.fixed_steps]
            if (reached := self._series(root).days.max(initial=0.0)) < last * (1 - 1e-5) - 1e-3:
                raise SimulationFailure(
                    f"the history stopped early, at day {reached:g}.{end.quote()}"
                )
            history.keep(root, archive, folder)
        return history.restart_step(folder)

    def __call__(self, case: Case) -> Output:
        root = self._write(case).with_suffix("")
        longest = None if self._is_refined_by_reports(case) else case.longest_time_step
        end = self.runner(replace(case, workdir=root.parent, longest_time_step=longest))
        end.check()
        try:
            series = self._series(root)
            if case.histories is not None:
                series = history.joined(self._series(root.with_name(HISTORY)), series)
            rates = self._rates(series, case.longest_time_step)
        except SimulationFailure as failure:
            raise SimulationFailure(f"{failure}{end.quote()}") from None
        for well, day in given_up(root) if self.tells_given_up else ():
            steps = (self.edges[:-1] <= day + 1e-3) & (day + 1e-3 < self.edges[1:])
            rates[GIVEN_UP + well] = rates.get(GIVEN_UP + well, 0.0) + 1.0 * steps
        program, warnings = read_log(root)
        program = program and program + f" (the {end.build})" * bool(end.build)
        output = Output(rates, None, program, (*end.warnings, *warnings))
        if not case.want_map:
            return output
        heads = self.columns | case.positions
        columns = {
            w: at for w, at in heads.items() if w in case.drilling or w not in self.plan.drilled
        }
        view = read_top_view(root, self.co2, columns, self.units, self.plan.units)
        return replace(output, top_view=view)

    @property
    def _regions(self) -> list[str]:
        return [owner for name, owner in map(split_name, self.plan.quantities) if name[0] == "R"]

    def _series(self, root: Path) -> Series:
        pressures = (f"RPR:{region}" for region in self._regions)
        names = (*self.plan.quantities, *extra_quantities(self.plan), *pressures)
        return read_summary(root, names, self.plan.units, self.units)

    def _rates(self, series: Series, longest: float | None) -> dict[str, Vector]:
        refined = series.days[series.days >= self.edges[self.plan.fixed_steps] - 1e-3]
        if (
            longest is not None
            and (taken := np.diff(refined).max(initial=0.0)) > 1.5 * longest + 0.01
        ):
            raise SimulationFailure(
                f"the simulator took a time step of {taken:g} days, where at most {longest:g} were"
                " asked for."
            )
        if absent := [region for region in self._regions if f"RPR:{region}" not in series.columns]:
            raise SimulationFailure(f"the deck has no region {absent[0]} in its FIPNUM.")
        needed = [split_extreme(name)[1] for name in self.plan.quantities]
        for name in (*needed, *(f"RPR:{region}" for region in self._regions)):
            is_pressure = name[0] != "W" and dimension(name) is Dimension.PRESSURE
            if is_pressure and name in series.columns and not series.columns[name].any():
                cause = "the simulator does not work it out"
                if name.startswith(("RPR:", "BPR:")):
                    cause = "the deck has no active cell there"
                raise SimulationFailure(f"{name} is always 0: {cause}.")
        zero = {name: np.zeros(len(series.days)) for name in self.zero}
        series = replace(series, columns=zero | series.columns)
        plan = self.plan
        return step_values(series, self.edges, plan.quantities, extra_quantities(plan), plan.limits)


def prepare_history(workdir: Path, simulator: DeckSimulator, case: Case) -> None:
    """What a worker does to have a realization's history ready."""
    simulator.prepare(replace(case, workdir=workdir), workdir)

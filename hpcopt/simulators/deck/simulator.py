"""One simulation of a deck: write it, run it, read its summary."""

import pickle
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.simulators.base import Case, Output, Plan, SimulationFailure
from hpcopt.simulators.deck import template
from hpcopt.simulators.process import Exit
from hpcopt.simulators.quantities import split_name
from hpcopt.simulators.results.series import step_values
from hpcopt.simulators.results.summary import read_summary
from hpcopt.simulators.results.top_view import read_top_view
from hpcopt.simulators.results.wanted import extra_quantities
from hpcopt.units import Units

DECK_NAME = "CASE.DATA"

# Runs the deck named DECK_NAME in the case's folder, and leaves the results beside it.
Runner = Callable[[Case], Exit]


def pack(scripts: Sequence[Sequence[Sequence[template.Piece]]]) -> bytes:
    """Each realization's head, head for maps and schedule, with what they share held once."""
    shared: dict[object, object] = {}

    def once(part: Sequence[template.Piece]) -> object:
        pieces = tuple(shared.setdefault(piece, piece) for piece in part)
        return shared.setdefault(pieces, pieces)

    return zlib.compress(pickle.dumps([[once(part) for part in parts] for parts in scripts]))


@dataclass(frozen=True)
class DeckSimulator:
    runner: Runner
    packed: bytes
    plan: Plan
    edges: Vector  # of the control steps, in the deck's days
    zero: tuple[str, ...]  # vectors of phases that the deck does not have
    units: Units  # the deck's
    co2: str
    columns: dict[str, tuple[int, int]]  # of the wells' heads

    def write(self, case: Case) -> Path:
        head, head_for_maps, schedule = pickle.loads(zlib.decompress(self.packed))[case.realization]
        pieces = (*(head_for_maps if case.want_map else head), *schedule, b"\nEND\n")
        path = case.workdir.joinpath(*["deck"] * template.depth_needed(pieces), DECK_NAME)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            template.write(file, pieces, case.controls, case.want_map)
        return path

    def __call__(self, case: Case) -> Output:
        root = self.write(case).with_suffix("")
        end = self.runner(replace(case, workdir=root.parent))
        end.check()
        try:
            rates = self._rates(root, case.longest_time_step)
        except SimulationFailure as failure:
            raise SimulationFailure(f"{failure}{end.quote()}") from None
        if not case.want_map:
            return Output(rates)
        return Output(
            rates, read_top_view(root, self.co2, self.columns, self.units, self.plan.units)
        )

    def _rates(self, root: Path, longest: float | None) -> dict[str, Vector]:
        wanted, extra = self.plan.quantities, extra_quantities(self.plan)
        regions = [owner for keyword, owner in map(split_name, wanted) if keyword[0] == "R"]
        names = (*wanted, *extra, *(f"RPR:{region}" for region in regions))
        series = read_summary(root, names, self.plan.units, self.units)
        taken = np.diff(series.days[series.days >= self.edges[0]]).max(initial=0.0)
        if longest is not None and taken > 1.5 * longest + 0.01:
            raise SimulationFailure(
                f"the simulator took a time step of {taken:g} days, where at most {longest:g} were"
                " asked for. The deck's TUNING may overrule that."
            )
        zero = {name: np.zeros(len(series.days)) for name in self.zero}
        if absent := [region for region in regions if f"RPR:{region}" not in series.columns]:
            raise SimulationFailure(f"the deck has no region {absent[0]} in its FIPNUM.")
        for name, values in series.columns.items():
            if name.startswith(("RPR:", "BPR:")) and not values.any():
                raise SimulationFailure(f"{name} is always 0: the deck has no active cell there.")
        return step_values(
            replace(series, columns=zero | series.columns), self.edges, wanted, extra
        )

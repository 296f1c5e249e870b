"""A deck's active cells and its columns' places, as the simulator itself works them out."""

from dataclasses import dataclass, replace
from pathlib import Path

from hpcopt.simulators.base import Case, SimulationFailure
from hpcopt.simulators.deck.simulator import DECK_NAME, Runner
from hpcopt.simulators.deck.template import Pieces, depth_needed
from hpcopt.simulators.deck.writer import Writer
from hpcopt.simulators.results.top_view import Grid, read_grid


@dataclass(frozen=True)
class GridReader:
    """Runs the deck for a moment, without wells."""

    runner: Runner
    head: Pieces

    def __call__(self, workdir: Path, case: Case) -> Grid:
        folder = workdir.joinpath(*["deck"] * depth_needed(self.head))
        folder.mkdir(parents=True, exist_ok=True)
        Writer(case).write(folder / DECK_NAME, (*self.head, b"TSTEP\n 0.001 /\nEND\n"))
        end = self.runner(replace(case, workdir=folder))
        try:
            return read_grid((folder / DECK_NAME).with_suffix(""))
        except SimulationFailure as failure:
            raise SimulationFailure(f"{failure}{end.quote()}") from None

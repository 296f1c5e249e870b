"""The simulating process: takes a request on standard input, and answers in the folder named."""

import pickle
import sys
from pathlib import Path

import numpy as np

from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.darts.process import FAILURE_NAME, HISTORY_NAME
from hpcopt.simulators.darts.solver.simulation import simulate


def main(folder: Path) -> None:
    try:
        history = simulate(pickle.load(sys.stdin.buffer))
    except SimulationFailure as failure:
        (folder / FAILURE_NAME).write_text(str(failure), encoding="utf-8")
        sys.exit(1)
    np.savez(folder / HISTORY_NAME, **vars(history))


if __name__ == "__main__":
    main(Path(sys.argv[1]))

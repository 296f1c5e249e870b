"""A program that runs a deck with the opm-simulators wheel: `wheel.py CLASS DECK [OPTION...]`.

The wheel keeps its options for the life of a process and ends the interpreter on some decks, so
each simulation has a process of its own. Its `run` ignores the options, and its steps do not.
"""

import sys
from pathlib import Path

# The file that says that the wheel has accepted the deck.
STARTED = "STARTED"


def main(kind: str, deck: str, *options: str) -> int:
    from opm import simulators

    try:
        simulator = getattr(simulators, kind)(deck, args=list(options))
        if simulator.step_init() != 0:
            return 1
        Path(STARTED).touch()
        while not simulator.check_simulation_finished():
            simulator.step()
        simulator.step_cleanup()
    except Exception as error:
        print(f"Error: {error}", flush=True)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

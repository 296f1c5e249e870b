"""What hpcopt makes of many workers, many realizations and many wells.

Each measurement prints its figures. Those of time need a machine that is otherwise idle.
"""

import argparse
import shutil
from pathlib import Path

from benchmarks.cluster import ensembles, large_fields, widths
from benchmarks.population.curves import OUT

MEASUREMENTS = {
    "brugge": widths.brugge,
    "stragglers": widths.stragglers,
    "rounds": widths.rounds,
    "proxy-100": ensembles.proxy,
    "egg-50": ensembles.egg,
    "30x20": large_fields.of(1, 20),
    "300x20": large_fields.of(10, 20),
    "300x20-well-limits": large_fields.of(10, 20, well_limits=True),
    "30x200": large_fields.of(1, 200),
    "30x200-well-limits": large_fields.of(1, 200, well_limits=True),
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.cluster", description=__doc__)
    parser.add_argument("what", choices=MEASUREMENTS)
    parser.add_argument("--decks", type=Path, default="../shared/decks", help="the public decks")
    options = parser.parse_args()
    shutil.rmtree(folder := OUT / "cluster" / options.what, ignore_errors=True)
    folder.mkdir(parents=True)
    print(f"{options.what}: {MEASUREMENTS[options.what](options.decks.resolve(), folder)}")


if __name__ == "__main__":
    main()

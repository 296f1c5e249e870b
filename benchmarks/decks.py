"""Compare `hpcopt init --deck`, at the deck's own controls, with Flow run on the unedited deck.

python benchmarks/decks.py [spe1 spe5 egg brugge]

Both sides use the Flow that hpcopt picks for the deck, since versions differ by more than is
allowed. Needs the `flow` program, and the public decks in ../shared/decks or --decks.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import resfo

from hpcopt.runs.here import simulate_here
from hpcopt.simulators.flow import wheel
from hpcopt.study.load import load_study
from hpcopt.study.study import Study
from hpcopt.templates import write_study

DECKS = {
    "spe1": "SPE1CASE1.DATA",
    "spe5": "SPE5CASE1.DATA",
    "egg": "EGG_MODEL_FLOW.DATA",
    "brugge": "BRUGGE_CO2.DATA",
}
STREAMS = ("OP", "WP", "GP", "WI", "GI")
TOLERANCE = 0.005


def direct_volumes(deck: Path, folder: Path, executable: str | None) -> dict[str, float]:
    """The last cumulatives that the deck itself asks for: the field's, or else its wells' sum."""
    program = (
        [executable] if executable else [sys.executable, "-P", wheel.__file__, "BlackOilSimulator"]
    )
    command = [*program, str(deck), f"--output-dir={folder}"]
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=env, cwd=folder)
    spec = dict(resfo.read(folder / f"{deck.stem}.SMSPEC"))
    keywords = np.char.strip(spec["KEYWORDS"].astype(str))
    last = [row for name, row in resfo.read(folder / f"{deck.stem}.UNSMRY") if "PARAMS" in name][-1]
    return {
        stream: float(last[keywords == f"{level}{stream}T"].sum())
        for level in "WF"
        for stream in STREAMS
        if f"{level}{stream}T" in keywords
    }


def study_volumes(study: Study) -> dict[str, float]:
    initial = np.array([well.initial for well in study.definition.wells])
    [output] = simulate_here(study, [study.case(initial, 0)])
    if isinstance(output, str):
        sys.exit(output)
    print(study.model.notes(study.plan)[0])
    return {stream: output.rates[f"F{stream}R"] @ study.plan.step_days for stream in STREAMS}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(DECKS))
    parser.add_argument("--decks", type=Path, default=Path(__file__).parents[2] / "shared/decks")
    arguments = parser.parse_args()
    worst = 0.0
    for name in arguments.names:
        deck = (arguments.decks / name / DECKS[name]).resolve()
        with tempfile.TemporaryDirectory() as scratch:
            study = load_study(write_study(Path(scratch, "study"), None, deck))
            ours = study_volumes(study)
            direct = direct_volumes(deck, Path(scratch), study.model.executable)
        for stream, volume in direct.items():
            if volume > 1e-6 * max(direct.values()):
                difference = ours[stream] / volume - 1
                worst = max(worst, abs(difference))
                print(f"{name:7} F{stream}T {volume:13.6e} {ours[stream]:13.6e} {difference:+9.4%}")
    print(f"Largest difference {worst:.4%}; allowed {TOLERANCE:.1%}.")
    return int(worst > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())

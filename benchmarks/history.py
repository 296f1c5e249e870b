"""The seconds of a simulation with the history simulated once, and with it each time.

python -m benchmarks.history DECKS [brugge-coarse spe1 spe5]
"""

import argparse
import json
import re
import tempfile
from pathlib import Path

import numpy as np

import hpcopt

# Coarse Brugge is given ten years of monthly history, and five of half-yearly forecast.
_HISTORY = (
    "WCONHIST\n 'P*' OPEN ORAT 1000 /\n/\nWCONINJH\n 'I*' GAS OPEN 4000 /\n/\nTSTEP\n 120*30 /\n"
)
_STUDY = """\
units = "field"
[simulator]
kind = "flow"
deck = {deck}
history = "{history}"
[economics]
oil_price = 82
[optimizer]
verify_step_days = "off"
[schedule]
"""
_FORECASTS = {
    "brugge-coarse": 'start = 3600\nsteps = 10\nstep_days = 180\n[[controls]]\nwells = "P*"\n'
    'type = "bhp"\nbounds = [1000, 3000]\n',
    # Their own first 8 and 17 years stand for a history.
    "spe1": 'start = 2920\nsteps = 2\nstep_days = 365\n[[controls]]\nwells = "PROD"\n'
    'type = "bhp"\nbounds = [1000, 2000]\n',
    "spe5": 'start = 6209\nsteps = 5\nstep_days = 365\n[[controls]]\nwells = "PROD"\n'
    'type = "bhp"\nbounds = [1000, 2000]\n',
}


def _deck(name: str, decks: Path, folder: Path) -> Path:
    if name.startswith("spe"):
        return decks / name / f"{name.upper()}CASE1.DATA"
    text = (decks / name / "BRUGGE_COARSE.DATA").read_text()
    text = re.sub("^WCONPROD", _HISTORY + "WCONPROD", text, count=1, flags=re.MULTILINE)
    (folder / "GRID.INC").symlink_to(decks / name / "GRID.INC")
    (folder / "MODEL.DATA").write_text(text.replace("20*180", "10*180"))
    return folder / "MODEL.DATA"


def measure(name: str, decks: Path, folder: Path) -> None:
    deck = json.dumps(str(_deck(name, decks, folder)))
    for history in ("each_time", "once"):
        study = folder / f"{history}.toml"
        study.write_text(_STUDY.format(deck=deck, history=history) + _FORECASTS[name])
        status = hpcopt.run(study, folder / history, workers=1, max_simulations=7)
        data = hpcopt.open_run(folder / history).sortby("number")
        print(
            f"{name}, asked for {history} and took {status['history']}: a median of"
            f" {np.median(data.duration[1:]):.2f} s; the start's NPV is {float(data.npv[0]):.6g}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.history", description=__doc__)
    parser.add_argument("decks", type=lambda text: Path(text).resolve())
    parser.add_argument("names", nargs="*", default=list(_FORECASTS))
    options = parser.parse_args()
    for name in options.names:
        with tempfile.TemporaryDirectory() as folder:
            measure(name, options.decks, Path(folder))


if __name__ == "__main__":
    main()

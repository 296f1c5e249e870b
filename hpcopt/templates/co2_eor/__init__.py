"""The `co2-eor` template: the paper's study on a black-oil half dome, run by OPM Flow."""

from pathlib import Path

from hpcopt.templates.co2_eor.deck import BHP_LIMIT, deck_files
from hpcopt.templates.half_dome import half_dome
from hpcopt.templates.half_dome_study import study_text

CELLS = (24, 8, 2)
THICKNESS = 88.0  # ft

_TITLE = "A CO2 flood of a made-up half dome, as a black-oil deck for OPM Flow."
_SIMULATOR = """\
kind = "flow"
deck = "MODEL.DATA"
# Flow's own options. These two save a fifth of the time on a small grid; drop them for a large one.
options = ["--linear-solver=ilu0", "--initial-time-step-in-days=30"]"""


def write(folder: Path, refine: int = 1) -> None:
    """Write study.toml and a deck of 384 * refine**3 cells into `folder`."""
    files = deck_files(half_dome(refine, cells=CELLS, thickness=THICKNESS))
    files["study.toml"] = study_text(_TITLE, _SIMULATOR, BHP_LIMIT)
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_bytes(text.encode())

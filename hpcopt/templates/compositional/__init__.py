"""The `compositional` template: the paper's study and fluid on the half dome, run by open-darts."""

from pathlib import Path

from hpcopt.templates.compositional.model_files import BHP_LIMIT, model_files
from hpcopt.templates.half_dome import half_dome
from hpcopt.templates.half_dome_study import study_text

_TITLE = "A CO2 flood of a made-up half dome, with a seven-component fluid, for open-darts."
_SIMULATOR = 'kind = "darts"\nmodel = "model.toml"'


def write(folder: Path, refine: int = 1) -> None:
    """Write study.toml, and a model of 600 * refine**3 cells with its data files, into `folder`."""
    files = model_files(half_dome(refine))
    files["study.toml"] = study_text(_TITLE, _SIMULATOR, BHP_LIMIT)
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_bytes(text.encode())

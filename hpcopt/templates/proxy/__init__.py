"""The `proxy` template: the paper's study on a small model in a Python file."""

from importlib.resources import files
from pathlib import Path

from hpcopt.templates.half_dome_study import study_text

_TITLE = "A CO2 flood of a half dome, on a toy model that takes a few milliseconds a simulation."
_SIMULATOR = 'kind = "python"\nfunction = "model.py:simulate"'


def write(folder: Path) -> None:
    """Write study.toml and model.py into `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_bytes(files(__name__).joinpath("model.py").read_bytes())
    (folder / "study.toml").write_bytes(study_text(_TITLE, _SIMULATOR).encode())

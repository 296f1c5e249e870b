"""The kinds of simulator that `[simulator] kind` can name."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError, suggestion
from hpcopt.formats.toml import validate
from hpcopt.simulators.base import Model, Replacements
from hpcopt.simulators.settings import SimulatorSettings

# Imported when named, so that a study pays only for its own kind.
_SETTINGS = {
    "flow": "FlowSettings",
    "python": "PythonSettings",
    "command": "CommandSettings",
    "darts": "DartsSettings",
}


def simulator_settings(table: dict[str, Any]) -> SimulatorSettings:
    given = next((value for key, value in table.items() if key.lower() == "kind"), None)
    kind = str(given).strip().lower()
    if kind not in _SETTINGS:
        cause = (
            "is missing." if given is None else f'no kind "{given}".{suggestion(kind, _SETTINGS)}'
        )
        raise InputError(f"simulator.kind: {cause} The kinds are {', '.join(_SETTINGS)}.")
    module = importlib.import_module(f"hpcopt.simulators.{kind}.settings")
    settings: SimulatorSettings = validate(getattr(module, _SETTINGS[kind]), table, "simulator")
    return settings


def open_model(
    settings: SimulatorSettings, folder: Path, realizations: Sequence[Replacements]
) -> Model:
    """Read the model, with paths relative to `folder`. Runs nothing of the user's.

    An InputError's problems begin with their place: "simulator.deck: ..." or "X.DATA:12: ...".
    """
    module = importlib.import_module(f"hpcopt.simulators.{settings.kind}.model")
    model: Model = module.open_model(settings, folder, realizations)
    return model

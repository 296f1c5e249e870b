"""Top views of the reservoir, kept in the run folder under the controls that gave them."""

import hashlib
import io
import zipfile
from pathlib import Path

import numpy as np

from hpcopt.formats.atomic import put
from hpcopt.report.optima import Result, compared
from hpcopt.runs.view import RunView
from hpcopt.simulators.base import TopView


def mapped_realization(view: RunView) -> int:
    """The first that was simulated at the most of the points to compare."""
    points = [result.point for result in compared(view)]
    numbers = view.definition.realizations.numbers
    return min(numbers, key=lambda number: sum(number in point.missing for point in points))


def _path(view: RunView, result: Result) -> Path:
    digest = hashlib.sha256(result.point.key).hexdigest()
    return view.folder.path / "maps" / f"{digest[:16]}-{mapped_realization(view)}.npz"


def keep_map(view: RunView, result: Result, top: TopView) -> None:
    packed = io.BytesIO()
    np.savez_compressed(
        packed,
        x=top.x,
        y=top.y,
        values=top.values,
        label=top.label,
        length_unit=top.length_unit,
        wells=np.array(list(top.wells), dtype=str),
        positions=np.reshape(list(top.wells.values()), (-1, 2)),
    )
    put(_path(view, result), packed.getvalue())


def kept_map(view: RunView, result: Result) -> TopView | None:
    """None too for a damaged file, which `--maps` then makes again."""
    try:
        with _path(view, result).open("rb") as file, np.load(file, allow_pickle=False) as kept:
            wells = dict(zip(kept["wells"].tolist(), map(tuple, kept["positions"]), strict=True))
            label = str(kept["label"]), str(kept["length_unit"])
            return TopView(kept["x"], kept["y"], kept["values"], *label, wells)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None

"""A corner-point grid and its wells, upscaled by averaging whole blocks of cells."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcopt.arrays import Indices, Vector

_ARRAYS = ("COORD", "ZCORN", "ACTNUM", "NTG", "PORO", "PERMX", "PERMY", "PERMZ")


def read_arrays(paths: Sequence[Path]) -> dict[str, Vector]:
    text = re.sub(r"--.*", "", "\n".join(path.read_text() for path in paths))
    found = {}
    for name in _ARRAYS:
        words = re.search(rf"^{name}\s([^/]*)/", text, re.MULTILINE)[1].split()
        counts, values = zip(*(word.rpartition("*")[::2] for word in words), strict=True)
        found[name] = np.repeat(np.array(values, float), [int(count or 1) for count in counts])
    return found


def _grid(fine: dict[str, Vector], edges: list[Indices]) -> dict[str, Vector]:
    """`edges` are the fine indices at which the blocks begin and end, along z, y and x."""
    shape = [each[-1] for each in edges]
    active, net, poro, kx, ky, kz = (fine[name].reshape(shape) for name in _ARRAYS[2:])
    corners = fine["ZCORN"].reshape([2 * size for size in shape])
    height = np.abs(corners[1::2, ::2, ::2] - corners[::2, ::2, ::2]) + 1e-6

    def total(values: Vector) -> Vector:
        for axis, each in enumerate(edges):
            values = np.add.reduceat(values, each[:-1], axis)
        return values + 1e-30

    sand = active * net * height
    sides = [np.column_stack([2 * each[:-1], 2 * each[1:] - 1]).ravel() for each in edges]
    pillars = fine["COORD"].reshape(shape[1] + 1, shape[2] + 1, 6)
    return {
        "COORD": pillars[np.ix_(edges[1], edges[2])],
        "ZCORN": corners[np.ix_(*sides)],
        "ACTNUM": total(sand) > 0.05 * total(height),
        "NTG": total(sand) / total(height),
        "PORO": total(sand * poro) / total(sand),
        "PERMX": total(sand * kx) / total(sand),
        "PERMY": total(sand * ky) / total(sand),
        "PERMZ": total(sand) / total(sand / np.maximum(kz, 1e-3)),
    }


def upscale(deck: Path, cells: tuple[int, int], layers: Sequence[int], folder: Path) -> Path:
    """Write the Brugge deck with `cells` columns, and layers that end at the fine `layers`."""
    text = deck.read_text()
    sizes = [int(size) for size in re.search(r"DIMENS\n(.*)/", text)[1].split()]
    x, y = (
        np.linspace(0, n, m + 1).round().astype(int) for n, m in zip(sizes, cells, strict=False)
    )
    z = np.array([0, *layers])
    includes = re.findall(r"INCLUDE\n'(.*)' /\n", text)
    grid = _grid(read_arrays([deck.parent / name for name in includes]), [z, y, x])
    with (folder / "GRID.INC").open("w") as file:
        for name, values in grid.items():
            file.write(f"{name}\n" + "".join(f"{v:.7g}\n" for v in 1.0 * values.ravel()) + "/\n")

    def moved(match: re.Match[str], *edges: Indices) -> str:
        places = (np.searchsorted(e, int(match[n])) for n, e in enumerate(edges, 2))
        return " ".join([match[1], *map(str, places)])

    text = re.sub(r"DIMENS\n.*/", f"DIMENS\n{cells[0]} {cells[1]} {len(layers)} /", text)
    text = re.sub(r"(INCLUDE\n.*\n)+", "INCLUDE\n'GRID.INC' /\n", text)
    text = re.sub(r"(\w+ G) (\d+) (\d+)", lambda match: moved(match, x, y), text)
    text = re.sub(r"(\w+ 2\*) (\d+) (\d+)(?= OPEN)", lambda match: moved(match, z, z), text)
    (folder / "UPSCALED.DATA").write_text(text)
    return folder / "UPSCALED.DATA"

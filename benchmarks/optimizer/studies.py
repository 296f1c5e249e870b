"""The benchmark's studies, each written into a folder as a user would have it."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from benchmarks.optimizer.fields import FIELDS
from benchmarks.optimizer.tasks import write_proxy_study
from benchmarks.optimizer.upscale import upscale
from hpcopt.templates import co2_eor


@dataclass(frozen=True)
class Study:
    write: Callable[[Path, Path], str]  # (the public decks, its folder) -> the study's text
    budget: int
    optimizer: dict[str, object] = field(default_factory=dict)


def _brugge(
    decks: Path,
    folder: Path,
    changes: dict[str, str],
    grid: tuple[tuple[int, int], tuple[int, ...]] | None = None,
) -> str:
    """The coarse Brugge study, with other limits and prices, and perhaps another upscaling."""
    deck = decks / "brugge-coarse" / "BRUGGE_COARSE.DATA"
    if grid is not None:
        deck = upscale(decks / "brugge" / "BRUGGE_CO2.DATA", *grid, folder)
    text = (decks / "brugge-coarse" / "study.toml").read_text()
    for old, new in (changes | {'"BRUGGE_COARSE.DATA"': json.dumps(str(deck))}).items():
        assert old in text, old
        text = text.replace(old, new)
    return text


def _egg(decks: Path, folder: Path) -> str:
    """All 50 realizations, of which the last 40 are held out."""
    source = decks / "egg-coarse"
    text = (source / "study.toml").read_text().partition("[realizations]")[0]
    folders = [str(source / "realizations" / f"realization-{number}") for number in range(50)]
    return (
        text.replace('"EGG_COARSE.DATA"', json.dumps(str(source / "EGG_COARSE.DATA")))
        + f"[realizations]\nfolders = {json.dumps(folders)}\nholdout = {list(range(10, 50))}\n"
    )


def _template(decks: Path, folder: Path) -> str:
    co2_eor.write(folder)
    return (folder / "study.toml").read_text().partition("[objectives]")[0]


def _proxy(name: str, with_wells: bool, decks: Path, folder: Path) -> str:
    return write_proxy_study(FIELDS[name], "infeasible", folder, with_wells).read_text()


_DOUBLED = {"max = 50000": "max = 100000", "max = 7000": "max = 14000"}
# HELD OUT: never tune on this one.
_HELD_OUT = {"max = 50000": "max = 90000", "max = 7000": "max = 8000"}
_HELD_OUT |= {
    "oil_price = 82": "oil_price = 70",
    "co2_production_cost = 47": "co2_production_cost = 30",
}

BRUGGE = {
    "brugge-coarse": Study(partial(_brugge, changes={}), 40),
    "brugge-doubled": Study(partial(_brugge, changes=_DOUBLED), 60),
    "brugge-held-out": Study(partial(_brugge, changes=_HELD_OUT, grid=((32, 13), (4, 7, 9))), 60),
}
EGG = {"egg-coarse": Study(_egg, 200)}
# Without verification, so that the NPV is of the same problem as the paper's method solves.
TEMPLATE = {"co2-eor": Study(_template, 125, {"verify_step_days": "off"})}
PROXIES = {
    f"{name}{ending}": Study(partial(_proxy, name, with_wells), budget, keys)
    for name in FIELDS
    for ending, with_wells, budget, keys in (
        ("", True, 125, {}),
        ("-field-rates", False, 125, {}),
        ("-stosag", False, 1250, {"method": "stosag"}),
    )
}
STUDIES = BRUGGE | EGG | TEMPLATE | PROXIES


def write_study(name: str, decks: Path, folder: Path, seed: int = 1) -> Path:
    study = STUDIES[name]
    folder.mkdir(parents=True, exist_ok=True)
    keys = study.optimizer | {"seed": seed, "max_simulations": study.budget}
    lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    (folder / "study.toml").write_text(f"{study.write(decks, folder)}\n[optimizer]\n{lines}")
    return folder / "study.toml"

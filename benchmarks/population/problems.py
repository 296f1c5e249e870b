"""The problems by name, and the sets that they are reported in."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

from benchmarks.optimizer.studies import STUDIES
from benchmarks.population.fields import KINDS, Wells, write_field
from hpcopt.study.load import load_study

BUDGET = 40
CYCLING = "spe3-cycling"
SETS = {
    "tuned": [f"{kind}-1" for kind in KINDS],
    # Never look at one of these runs to mend it.
    "held-out": [f"{kind}-11" for kind in KINDS],
    "fresh": [f"{kind}-21" for kind in KINDS],
    "public": [CYCLING, "brugge-coarse", "egg-coarse"],
    "daily": ["depletion-1", "waterflood-1", "gas-cap-peak-1", "storage-1", "co2-eor"],
    "earlier": ["brugge-doubled", "brugge-held-out", "co2-eor", "paper", "uneven", "noisy"],
}
_BUDGETS = {CYCLING: 60}


def budget(name: str) -> int:
    return _BUDGETS.get(name, STUDIES[name].budget if name in STUDIES else BUDGET)


def is_known(name: str) -> bool:
    kind, _, seed = name.rpartition("-")
    return name in (CYCLING, *STUDIES) or (kind in KINDS and seed.isdecimal())


def _opened(wells: Wells) -> Wells:
    return replace(wells, start=wells.low if wells.type == "bhp" else 0.8 * wells.high)


def write_problem(name: str, decks: Path, folder: Path, wide_open: bool = False) -> Path:
    """Its study, which ends in an [optimizer] table. A random field can start `wide_open`."""
    folder.mkdir(parents=True, exist_ok=True)
    path, keys = folder / "study.toml", {}
    if name == CYCLING:
        shutil.copytree(decks / name, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
        text, keys = path.read_text().partition("[optimizer]")[0], {"verify_step_days": 30}
    elif name in STUDIES:
        text, keys = STUDIES[name].write(decks, folder), STUDIES[name].optimizer
    else:
        label, _, seed = name.rpartition("-")
        kind = KINDS[label]
        if wide_open:
            kind = replace(
                kind, producers=_opened(kind.producers), injectors=_opened(kind.injectors)
            )
        text = write_field(kind, int(seed), folder).read_text()
    lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    path.write_text(f"{text}\n[optimizer]\n{lines}")
    return path


def write_group_control(name: str, decks: Path, folder: Path) -> Path:
    """The study with its producers wide open under Flow's group control, and its injectors free."""
    path = write_problem(name, decks, folder)
    if name == CYCLING:
        wide_open = (
            "WCONPROD\n'P*' OPEN GRUP 5* 500 /\n/\nGCONPROD\nFIELD GRAT 2* 8000 1* RATE /\n/\n"
        )
        injecting = "WCONINJE\nINJ GAS OPEN RATE 4700 1* 4000 /\n/\n"
        (folder / "plan.sch").write_text(f"{wide_open}{injecting}TSTEP\n60*91.25 /\n")
        text = re.sub(r'\[\[controls\]\]\nwells = \["P1".*\n.*\n.*\n.*\n', "", path.read_text())
        path.write_text(text.replace("[0, 8000]", "[0, [6500, 6500, 6500, 0, 0]]"))
    elif name.startswith("brugge"):
        study = load_study(path)
        liquid, water = (limit.values[0] for limit in study.definition.limits)
        source = study.model.files[0]
        deck = source.read_text().replace("OPEN BHP 5* 2000", "OPEN GRUP 5* 1000")
        deck = deck.replace(
            "TSTEP", f"GCONPROD\nFIELD LRAT 1* {water} 1* {liquid} RATE /\n/\nTSTEP"
        )
        deck = deck.replace("'GRID.INC'", f"'{source.with_name('GRID.INC')}'")
        (folder / "GROUP.DATA").write_text(deck)
        text = re.sub(r'deck = ".*"', 'deck = "GROUP.DATA"', path.read_text())
        path.write_text(re.sub(r'\[\[controls\]\]\nwells = \["P\*"\][^\[]*\[.*\]\n', "", text))
    return folder / "group.toml" if (folder / "group.toml").exists() else path

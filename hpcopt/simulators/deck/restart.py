"""The restart file that a deck starts from, and the wells that it holds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import resfo

from hpcopt.simulators.deck.lexer import Block
from hpcopt.simulators.deck.records import Record, item, number

_ARRAYS = ("INTEHEAD", "DOUBHEAD", "IWEL", "SWEL", "ZWEL", "ZGRP")
_MODES = dict(enumerate(("ORAT", "WRAT", "GRAT", "LRAT", "RESV", "THP", "BHP"), 1)) | {-1: "GRUP"}
_INJECTED = {2: "OIL", 3: "WATER", 4: "GAS"}
_NO_LIMIT = 1e19


class StoredWell(NamedTuple):
    """A well of a restart file, as the records that would have made it."""

    specification: Record  # of WELSPECS
    keyword: str
    control: Record


@dataclass(frozen=True)
class Restart:
    block: Block
    file: Path
    days: float  # after the deck's START
    wells: tuple[StoredWell, ...]


def _arrays(file: Path, step: int) -> dict[str, Any]:
    found: dict[str, Any] = {}
    current = step  # a file of one report step has no SEQNUM
    for entry in resfo.lazy_read(file):
        name = entry.read_keyword().strip()
        if name == "SEQNUM":
            current = int(np.asarray(entry.read_array())[0])
        elif name in _ARRAYS and current == step and name not in found:
            found[name] = entry.read_array()
    return found


def _names(values: Any, each: int) -> list[str]:
    texts = (v.decode("latin-1") if isinstance(v, bytes) else str(v) for v in values[::each])
    return [text.strip() for text in texts]


def _control(name: str, whole: Any, real: Any) -> tuple[str, Record]:
    """From a well's rows of IWEL and SWEL."""
    oil, water, gas, liquid, voidage, head, bottom, lift = (
        f"{value:.7g}" if 0 < value < _NO_LIMIT else None for value in real[[*range(7), 10]]
    )
    status = "OPEN" if whole[10] > 0 else "SHUT"
    mode, table = (
        _MODES.get(whole[8]) or _MODES.get(whole[7]),
        str(whole[11]) if whole[11] else None,
    )
    is_observed = len(whole) > 49 and whole[49] != 0
    if (phase := _INJECTED.get(whole[6])) is None:
        if is_observed:
            return "WCONHIST", (name, status, mode, oil, water, gas, table, lift)
        rates = oil, water, gas, liquid, voidage
        return "WCONPROD", (name, status, mode, *rates, bottom, head, table, lift)
    rate = {"OIL": oil, "WATER": water, "GAS": gas}[phase]
    if is_observed:
        return "WCONINJH", (name, phase, status, rate, None, None, table)
    mode = "RATE" if mode in ("ORAT", "WRAT", "GRAT") else mode
    return "WCONINJE", (name, phase, status, mode, rate, voidage, bottom, head, table)


def _wells(arrays: dict[str, Any]) -> Iterator[StoredWell]:
    if not arrays.keys() >= {*_ARRAYS} or not (count := (sizes := arrays["INTEHEAD"])[16]):
        return
    groups = _names(arrays["ZGRP"], sizes[39])
    rows = (
        np.reshape(arrays[name], (-1, sizes[at]))[:count]
        for name, at in (("IWEL", 24), ("SWEL", 25))
    )
    for name, whole, real in zip(_names(arrays["ZWEL"], sizes[27]), *rows, strict=False):
        specification = name, groups[whole[5] - 1], str(whole[0]), str(whole[1])
        yield StoredWell(specification, *_control(name, whole, real))


def find_restart(block: Block, root: str, locate: Callable[[str], Path]) -> Restart:
    """The file and time that the RESTART keyword in `block` points to."""
    step = int(number(item(block.records[0], 1)) or 0)
    for ending in ("UNRST", f"X{step:04}", "FUNRST", f"F{step:04}"):
        file = locate(f"{root}.{ending}")
        try:
            if file.is_file() and "DOUBHEAD" in (arrays := _arrays(file, step)):
                return Restart(block, file, float(arrays["DOUBHEAD"][0]), tuple(_wells(arrays)))
        except (ValueError, IndexError, OSError, resfo.ResfoParsingError) as error:
            raise block.error(f"cannot read {file}: {error}.") from None
    raise block.error(f"found no restart file of {root} that holds report step {step}.")

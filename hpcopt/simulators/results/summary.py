"""Eclipse summary files: unified or not, binary or formatted."""

import datetime
import re
from collections.abc import Collection, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import resfo

from hpcopt.errors import InputError
from hpcopt.formats.text import decode
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.quantities import (
    KEYWORDS,
    dimension,
    is_user_defined,
    split_extreme,
    split_name,
)
from hpcopt.simulators.results.series import Series
from hpcopt.units import Dimension, Units, unit_size, unit_zero

NAME_BYTES = 8
# Trapped CO2 is the free CO2 less the mobile. Flow 2026.4 adds its own GMTR up over the time steps.
TRAPPED_FROM = ("GMGP", "GMMO")
_SYSTEMS: dict[int, Units] = {1: "metric", 2: "field"}


def records(path: Path) -> Iterator[tuple[str, Any]]:
    """The named arrays of any Eclipse output file."""
    try:
        for entry in resfo.lazy_read(path):
            yield entry.read_keyword().strip(), entry.read_array()
    except (resfo.ResfoParsingError, ValueError, OSError) as error:
        raise SimulationFailure(f"{path.name} is cut short or damaged: {error}") from None


def output_files(root: Path, ending: str) -> list[Path]:
    """The files named `root` with an ending that matches, in any letter case."""
    pattern = re.compile(rf"{re.escape(root.name)}\.(?:{ending})", re.IGNORECASE)
    entries = root.parent.iterdir() if root.parent.is_dir() else ()
    return sorted(entry for entry in entries if pattern.fullmatch(entry.name))


def _written(path: Path) -> int:
    return path.stat().st_mtime_ns


def _data_files(root: Path, formatted: bool) -> list[Path]:
    """The latest run's: one unified file, or one for each report step."""
    unified = output_files(root, "FUNSMRY" if formatted else "UNSMRY")
    separate = output_files(root, r"A\d{4}" if formatted else r"S\d{4}")
    separate = [path for path in separate if _written(path) >= _written(separate[0])]
    if unified and not (separate and _written(separate[-1]) >= _written(unified[0])):
        return unified[:1]
    numbers = [int(path.suffix[2:]) for path in separate]
    if numbers and numbers[-1] - numbers[0] >= len(numbers):
        raise SimulationFailure(f"some of the summary files of {root.name} are missing.")
    return separate


def _texts(values: Any) -> list[str]:
    raw = (value if isinstance(value, bytes) else str(value).encode() for value in values)
    return [(text.decode() if text.isascii() else decode(text)).strip() for text in raw]


def _place(keyword: str, number: int, spec: dict[str, Any]) -> str:
    """A region's number, or a cell's I, J and K."""
    if keyword[0] == "R":
        return str(number)
    nx, ny = (max(int(size), 1) for size in spec.get("DIMENS", (1, 1, 1))[1:3])
    rest, i = divmod(number - 1, nx)
    return f"{i + 1},{rest % ny + 1},{rest // ny + 1}"


def _columns(spec: dict[str, Any], wanted: Collection[str]) -> dict[str, int]:
    """The position of each vector that the wanted names can be derived from."""
    keywords = _texts(spec["KEYWORDS"])
    owners = _texts(spec.get("NAMES", spec.get("WGNAMES", [""] * len(keywords))))
    numbers = spec.get("NUMS", [0] * len(keywords))
    full = {split_name(name)[1] for name in wanted}
    spelling = {owner[:NAME_BYTES].upper(): owner for owner in full}
    spelling |= {owner.upper(): owner for owner in full} | {owner: owner for owner in full}
    streams = {keyword[1:3] for keyword in keywords if keyword.startswith("F")}
    columns: dict[str, int] = {}
    for position, (keyword, owner) in enumerate(zip(keywords, owners, strict=True)):
        if keyword not in KEYWORDS and not is_user_defined(keyword):
            continue
        if keyword.startswith("F"):
            columns.setdefault(keyword, position)
        elif keyword[0] in "RB":
            if (place := _place(keyword, int(numbers[position]), spec)) in full:
                columns.setdefault(f"{keyword}:{place}", position)
        elif name := spelling.get(owner) or spelling.get(owner.upper()):
            if name == owner or f"{keyword}:{name}" not in columns:
                columns[f"{keyword}:{name}"] = position
        elif keyword.startswith("W") and keyword[1:3] not in streams and owner.strip(":+"):
            columns.setdefault(f"{keyword}:{owner}", position)
    return columns


@cache
def _factor(unit: str, kind: Dimension, system: Units | None, units: Units) -> float:
    """From a vector's own unit, or else the file's system, to the study's."""
    if kind is Dimension.FRACTION:
        return 1.0
    try:
        return unit_size(unit, kind, units)
    except InputError:
        if system is None:
            raise SimulationFailure(f'the summary has "{unit}" for {kind.description}.') from None
        return kind.factor(system, units)


def _start(spec: dict[str, Any]) -> datetime.datetime | None:
    try:
        day, month, year, hour, minute, micro = [*map(int, spec["STARTDAT"]), 0, 0, 0][:6]
        start = datetime.datetime(year, month, day, hour, minute)
    except (KeyError, ValueError):
        return None
    return start + datetime.timedelta(microseconds=micro)


def _rows(files: list[Path], width: int, positions: list[int]) -> tuple[Any, Any]:
    """The chosen vectors at each time step, and whether it ends a report step."""
    rows = []
    reports: list[bool] = []
    for path in files:
        for name, values in records(path):
            if name == "SEQHDR" and reports:
                reports[-1] = True
            elif name == "PARAMS":
                if len(values) != width:
                    raise SimulationFailure(f"{path.name} is not of the same run as its SMSPEC.")
                rows.append(values[positions])
                reports.append(False)
    table = np.array(rows, dtype=float).reshape(-1, len(positions))
    return table, np.array([*reports[:-1], True] if reports else [], dtype=bool)


def read_summary(root: Path, wanted: Collection[str], units: Units, system: Units) -> Series:
    """Read the summary of the run named `root` into `units`. `system` is the simulator's own."""
    if not (headers := output_files(root, "F?SMSPEC")):
        raise SimulationFailure(f"the simulator wrote no summary ({root.name}.SMSPEC).")
    header = max(headers, key=_written)
    spec = dict(records(header))
    keywords = _texts(spec.get("KEYWORDS", ()))
    if "TIME" not in keywords:
        raise SimulationFailure(f"{header.name} has no TIME vector.")
    labels = _texts(spec.get("UNITS", [""] * len(keywords)))
    own = _SYSTEMS.get(int(spec["INTEHEAD"][0])) if "INTEHEAD" in spec else system
    columns, time = _columns(spec, wanted), keywords.index("TIME")
    files = _data_files(root, formatted=header.suffix.upper() == ".FSMSPEC")
    table, reports = _rows(files, len(keywords), [time, *columns.values()])
    found = {
        name: values * _factor(labels[position], dimension(name), own, units)
        + unit_zero(labels[position], units) * (values != 0)
        for (name, position), values in zip(columns.items(), table.T[1:], strict=True)
    }
    for name in (name for name in wanted if split_name(name)[0][1:] == "GMTR"):
        plain = split_extreme(name)[1]
        free, mobile = (found.get(plain.replace("GMTR", part)) for part in TRAPPED_FROM)
        if free is not None and mobile is not None:
            found[plain] = free - mobile
    return Series(
        days=table[:, 0] / (24 if labels[time].upper().startswith("H") else 1),
        columns=found,
        start=_start(spec),
        reports=reports,
        precision=float(np.finfo(np.float32).eps),
        restarted=any(_texts(spec.get("RESTART", ()))),
    )

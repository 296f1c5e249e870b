"""A realization's history, simulated once and kept in one file for every simulation to start from.

The file is a ZIP archive, whose checksums show any damage. It holds the restart file and the
summary.
"""

import contextlib
import shutil
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import resfo

from hpcopt.formats.drafts import drafting
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.deck.head import HISTORY
from hpcopt.simulators.quantities import rate_of
from hpcopt.simulators.results.series import Series
from hpcopt.simulators.results.summary import output_files

_ENDINGS = ("UNRST", "SMSPEC", "UNSMRY")


def _last_step(file: Path) -> tuple[int, int]:
    """A unified restart file's last report step, and the byte at which it begins."""
    with contextlib.suppress(resfo.ResfoParsingError, ValueError, IndexError):
        marks = (entry for entry in resfo.lazy_read(file) if entry.read_keyword() == "SEQNUM  ")
        return [(int(np.asarray(mark.read_array())[0]), mark.start) for mark in marks][-1]
    raise SimulationFailure(f"{file.name} holds no report step to restart from.")


def restart_step(folder: Path) -> int:
    return _last_step(folder / f"{HISTORY}.UNRST")[0]


def fetch(archive: Path, folder: Path) -> bool:
    """Put the history's files into `folder`. False if it is missing or damaged."""
    faults = OSError, KeyError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error
    with contextlib.suppress(*faults), zipfile.ZipFile(archive) as packed:
        for ending in _ENDINGS:
            with (
                packed.open(ending) as source,
                (folder / f"{HISTORY}.{ending}").open("wb") as target,
            ):
                shutil.copyfileobj(source, target)
        return True
    return False


def keep(root: Path, archive: Path, folder: Path) -> None:
    """Put what the history's run named `root` wrote into `folder`, and into the archive."""
    for ending in _ENDINGS:
        if not (found := output_files(root, ending)):
            raise SimulationFailure(f"the simulator wrote no {root.name}.{ending} for the history.")
        with found[0].open("rb") as source, (folder / f"{HISTORY}.{ending}").open("wb") as target:
            source.seek(_last_step(found[0])[1] if ending == "UNRST" else 0)
            shutil.copyfileobj(source, target)
    try:
        archive.parent.mkdir(exist_ok=True)
        with drafting(archive.parent, ".draft-") as draft:
            with zipfile.ZipFile(draft, "w") as packed:
                for ending in _ENDINGS:
                    packed.write(folder / f"{HISTORY}.{ending}", ending)
            draft.replace(archive)
    except OSError as error:  # this simulation can do without it
        print(f"The history was not kept in {archive.parent}: {error.strerror}.", flush=True)


def joined(history: Series, forecast: Series) -> Series:
    """As one run. A restart carries some cumulatives on, and counts others from zero."""
    later = forecast.days > history.days[-1]
    columns = {}
    for name, column in forecast.columns.items():
        # A well that the forecast defines has no history.
        before, values = history.columns.get(name, np.zeros(len(history.days))), column[later]
        if (rates := forecast.columns.get(rate_of(name) or "")) is not None and later.any():
            first = values[0] - rates[later][0] * (forecast.days[later][0] - history.days[-1])
            values = values + before[-1] * (abs(first) < abs(first - before[-1]))
        columns[name] = np.concatenate([before, values])
    assert history.reports is not None and forecast.reports is not None
    return replace(
        history,
        days=np.concatenate([history.days, forecast.days[later]]),
        columns=columns,
        reports=np.concatenate([history.reports, forecast.reports[later]]),
    )

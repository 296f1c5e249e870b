"""The restart file that a deck starts from."""

from dataclasses import dataclass
from pathlib import Path

from hpcopt.simulators.deck.lexer import Block
from hpcopt.simulators.deck.records import item, number


@dataclass(frozen=True)
class Restart:
    block: Block
    file: Path
    days: float  # after the deck's START


def _days(file: Path, step: int) -> float | None:
    import numpy as np
    import resfo

    current = step  # a file of one report step has no SEQNUM
    for entry in resfo.lazy_read(file):
        name = entry.read_keyword().strip()
        if name == "SEQNUM":
            current = int(np.asarray(entry.read_array())[0])
        elif name == "DOUBHEAD" and current == step:
            return float(np.asarray(entry.read_array())[0])
    return None


def find_restart(block: Block, root: Path) -> Restart:
    """The file and time that the RESTART keyword in `block` points to."""
    step = int(number(item(block.records[0], 1)) or 0)
    for ending in ("UNRST", f"X{step:04}", "FUNRST", f"F{step:04}"):
        file = root.parent.resolve() / f"{root.name}.{ending}"
        try:
            if file.is_file() and (days := _days(file, step)) is not None:
                return Restart(block, file, days)
        except (ValueError, OSError) as error:
            raise block.error(f"cannot read {file}: {error}.") from None
    raise block.error(f"found no restart file of {root} that holds report step {step}.")

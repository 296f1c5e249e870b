"""A whole store from a damaged one, with a checkpoint from which the loop makes up for the rest."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from hpcopt.loop.checkpoint import restore
from hpcopt.loop.rows import Outcome, Request
from hpcopt.store.salvage import Salvage
from hpcopt.store.writer import create_store, open_store

_REQUEST = [field.name for field in fields(Request)]
_ROWS_AT_ONCE = 512


@dataclass
class Repair:
    kept: int = 0
    lost: int = 0
    #: Whether the optimizer begins again, to retrace its path over the simulations that were kept.
    retraces: bool = False


def rebuild(
    damaged: Salvage, target: Path, beginning: Callable[[set[int]], dict[str, Any]]
) -> Repair:
    """Make a store at `target`.

    The optimizer's state refers to simulations by number, so it holds only if each one that is
    gone can be asked for again. If not, `beginning` gives the run's first checkpoint, from the
    numbers of those that were kept.
    """
    repair = Repair(retraces=damaged.state is None or damaged.commit is None)
    lost: dict[int, dict[str, Any]] = {}
    kept: set[int] = set()

    def is_kept(row: dict[str, Any]) -> bool:
        if not all(name in row for name in _REQUEST):
            repair.retraces = True
        elif len(row) == len(damaged.columns) or row.get("outcome", 0) != Outcome.FINISHED:
            lost.pop(int(row["number"]), None)
            kept.add(int(row["number"]))
            return True
        else:
            lost[int(row["number"])] = {name: row[name] for name in _REQUEST}
        repair.lost += 1
        return False

    create_store(target, damaged.record, {})
    with open_store(target) as store:
        if damaged.columns:
            store.add_columns(list(damaged.columns.values()), damaged.labels)
        rows = filter(is_kept, damaged.rows())
        while some := list(itertools.islice(rows, _ROWS_AT_ONCE)):
            store.append(some)
        saved = beginning(kept) if repair.retraces else _owing(damaged.state, list(lost.values()))
        for _ in range(2):  # into both slots
            store.save_state(saved)
        repair.kept = len(store)
    return repair


def _owing(saved: dict[str, Any], lost: list[dict[str, Any]]) -> dict[str, Any]:
    """The checkpoint with what the optimizer has been told of. The rest it asks for by itself."""
    _, state = restore(saved)
    told = state.asked if state.batch is None else state.batch.first
    owed = {int(row["number"]): row for row in (*saved.get("lost", ()), *lost)}
    needed = [row for number, row in owed.items() if 0 <= number < told]
    return saved | {"lost": needed, "finished": False} if needed else saved

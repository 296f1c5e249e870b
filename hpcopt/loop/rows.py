"""The store's rows as the optimizer sees them: what was asked for, and how it ended."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from hpcopt.arrays import Indices, Vector
from hpcopt.optimize.problem import Batch, Role
from hpcopt.store.columns import Column
from hpcopt.store.snapshot import Snapshot


class Outcome(IntEnum):
    """How a simulation ended. The values are stored."""

    FINISHED = 0
    FAILED = 1
    TIMED_OUT = 2
    GIVEN_UP = 3


@dataclass(frozen=True)
class Request:
    """One row of a batch."""

    number: int
    x: Vector
    member: int  # a position among the realizations that are optimized over
    stage: int
    iteration: int
    role: Role

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> "Request":
        whole = {name: int(row[name]) for name in ("number", "member", "stage", "iteration")}
        return cls(x=np.array(row["x"]), role=Role(int(row["role"])), **whole)

    @classmethod
    def in_batch(cls, batch: Batch, i: int) -> "Request":
        row = {"number": batch.first + i, "x": batch.controls[i], "member": batch.realization[i]}
        return cls.of(row | {key: getattr(batch, key)[i] for key in ("stage", "iteration", "role")})


OUTCOMES = {
    "returned": Outcome.FINISHED,
    "raised": Outcome.FAILED,
    "timed out": Outcome.TIMED_OUT,
    "given up": Outcome.GIVEN_UP,
}


def _flags(kind: type[IntEnum]) -> dict[str, Any]:
    message = " ".join(member.name.lower() for member in kind)
    return {"flag_values": [int(member) for member in kind], "flag_meanings": message}


def common_columns(variables: int) -> list[Column]:
    return [
        Column("number", "int64", attributes={"long_name": "order of asking"}),
        Column("stage", "int64"),
        Column("iteration", "int64"),
        Column("role", "int64", attributes=_flags(Role)),
        Column("member", "int64", attributes={"long_name": "position in the ensemble"}),
        Column("realization", "int64"),
        Column("outcome", "int64", attributes=_flags(Outcome)),
        Column("duration", attributes={"units": "s"}),
        Column("x", "float64", (variables,), ("variable",), {"units": "1"}),
    ]


def latest_rows(store: Snapshot) -> dict[int, int]:
    """Each simulation number's row. One that failed and was tried again has its later row."""
    numbers: Indices = store.read("number") if len(store) else np.zeros(0, dtype=np.int64)
    return {number: row for row, number in enumerate(numbers.tolist()) if number >= 0}


def count_outcomes(store: Snapshot) -> tuple[int, int]:
    """How many simulations finished, and how many failed."""
    if not len(store):
        return 0, 0
    outcomes = store.read("outcome")[store.read("role") != Role.HISTORY]
    return int((outcomes == Outcome.FINISHED).sum()), int((outcomes != Outcome.FINISHED).sum())

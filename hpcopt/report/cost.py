"""What a run has cost in machine time."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Vector
from hpcopt.optimize.problem import Role
from hpcopt.runs.view import RunView


@dataclass(frozen=True)
class Cost:
    core_hours: float
    median_seconds: float  # of a simulation
    elapsed_seconds: float  # while a coordinator was running
    most_workers: int
    utilization: float | None  # the share of the connected workers' time spent simulating


def measure(seconds: Vector, ended: Vector, session: Vector, slots: Vector, cores: int) -> Cost:
    """From each stored simulation's duration, its end, its coordinator's start and the workers.

    Workers count from a coordinator's first simulation to its last, so neither the wait in a queue
    nor the time between two coordinators is held against them.
    """
    elapsed = offered = 0.0
    for began in np.unique(session):
        own = session == began
        elapsed += ended[own].max() - began
        first = max(began, (ended[own] - seconds[own]).min())
        offered += np.diff(ended[own], prepend=first).clip(min=0) @ slots[own]
    return Cost(
        core_hours=float(seconds.sum() * cores / 3600),
        median_seconds=float(np.median(seconds)),
        elapsed_seconds=float(elapsed),
        most_workers=int(slots.max()),
        utilization=min(1.0, float(seconds.sum() / offered)) if offered else None,
    )


def cost_of(view: RunView) -> Cost | None:
    if len(view.store) == view.imported:
        return None
    own, names = view.store.read("role") != Role.IMPORTED, ("duration", "ended", "session", "slots")
    seconds, ended, session, slots = (view.store.read(name)[own] for name in names)
    return measure(np.nan_to_num(seconds), ended, session, slots, view.store.record["cores"])

"""What a live coordinator publishes of its progress, and the lines that say it."""

from typing import Any

from hpcopt.execution.jobs import PoolStatus
from hpcopt.formats import display

# JSON: stages (label, state, iteration, simulations, objective, violation, feasible, obstacle),
# finished, failed, workers (a PoolStatus), used (the share of their time), seconds_left (until the
# budget is spent), both null until known, and the addresses dashboard, page and tunnel.
Progress = dict[str, Any]


def address_lines(progress: Progress) -> list[str]:
    """Where to watch the run."""
    labels = {"dashboard": "Dashboard", "page": "Live page", "tunnel": "From your own machine"}
    return [f"{label}: {progress[key]}" for key, label in labels.items() if progress.get(key)]


def best_objective(stage: dict[str, Any]) -> str:
    if stage["objective"] is None or not stage["feasible"]:
        return "-" if stage["objective"] is None else "none feasible"
    if not stage.get("dollars", True):
        return display.plain(stage["objective"])
    return display.money(stage["objective"], stage.get("currency", "$"))


def workers_line(progress: Progress) -> str:
    """The workers, the queue and the time left."""
    workers = PoolStatus(**progress["workers"])
    parts = [f"{workers.busy} of {display.count(workers.slots, 'worker')} busy"]
    if (used := progress.get("used")) is not None and workers.slots:
        parts = [f"{display.count(workers.slots, 'worker')}, busy {used:.0%} of the time"]
    if workers.queued_slots:
        reason = f" ({workers.queue_reason})" if workers.queue_reason else ""
        parts.append(f"{workers.queued_slots} waiting in SLURM's queue{reason}")
    if workers.lost:
        parts.append(f"{display.count(workers.lost, 'lost attempt')} retried")
    if progress["seconds_left"]:
        parts.append(f"about {display.duration(progress['seconds_left'])} left")
    return ", ".join(parts)

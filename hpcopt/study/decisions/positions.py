"""`[[positions]]`: the sites where each well's connections are active and clear of others."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from hpcopt.arrays import Indices, Mask, Matrix
from hpcopt.errors import ErrorList, InputError
from hpcopt.execution.jobs import Job
from hpcopt.execution.supervisor.runners import run_alone
from hpcopt.formats.text import located
from hpcopt.simulators.base import Case, Model, Plan
from hpcopt.simulators.deck.files import load, shown
from hpcopt.simulators.deck.model import DeckModel
from hpcopt.simulators.results.top_view import Grid
from hpcopt.study import settings
from hpcopt.study.context import match_wells
from hpcopt.study.decisions.layout import Layout
from hpcopt.study.definition import Columns, Definition, Position
from hpcopt.study.plan import plan_of
from hpcopt.units import Dimension, amount

Entries = Sequence[tuple[str, settings.Position]]

# A realization's file with one of these may make other cells active.
_DEACTIVATING = re.compile(rb"(?mi)^\s*(ACTNUM|ZCORN|GDFILE|MINPV|MINPORV|PORO|NTG|PORV)\b")


def _moved_wells(entries: Entries, model: DeckModel) -> dict[str, tuple[str, settings.Position]]:
    problems, found = ErrorList(), dict[str, tuple[str, settings.Position]]()
    for place, entry in entries:
        with problems.at(f"{place}.wells"):
            for well in match_wells(entry.wells, model.wells, model.name):
                if well in found:
                    raise InputError(f'"{well}" is moved twice: here and in {found[well][0]}.')
                found[well] = place, entry
    if len(found) > settings.MAX_DECISIONS:
        problems.add(
            "positions", f"moves {len(found)} wells; the limit is {settings.MAX_DECISIONS}."
        )
    problems.raise_any()
    return found


def _grids(model: DeckModel, plan: Plan, case: Case, timeout: float) -> list[Grid]:
    """The first realization's, and those of the others that may differ from it."""
    model.check_runnable()
    own = [
        deck.files.keys() - model.deck.files.keys() - {*deck.binaries.values()}
        for deck in model.decks
    ]
    differ = [
        n for n, files in enumerate(own) if any(_DEACTIVATING.search(load(f)[0]) for f in files)
    ]
    differ += [
        n
        for n, deck in enumerate(model.decks)
        if {*deck.binaries.values()} - model.deck.files.keys()
    ]
    jobs = [
        Job(f"grid-{n}", model.grid_reader(plan, n), (replace(case, realization=n),), timeout)
        for n in {0: 0, **dict.fromkeys(differ)}
    ]
    ended = run_alone(jobs)
    if failed := [done for done in ended if done.outcome != "returned"]:
        raise InputError(
            f"positions: the simulator did not give the deck's grid: {failed[0].message}"
        )
    return [done.value for done in ended]


def _are_active(active: Mask, cells: Indices) -> Mask:
    """`cells` has I, J and K in its last axis."""
    inside = np.asarray(((cells >= 1) & (cells <= active.shape[::-1])).all(axis=-1))
    i, j, k = np.moveaxis(np.where(inside[..., None], cells, 1) - 1, -1, 0)
    return np.asarray(inside & active[k, j, i])


def _region(entry: settings.Position, place: str, active: Mask) -> Indices:
    sides = []
    for key, span, size in (("i", entry.i, active.shape[2]), ("j", entry.j, active.shape[1])):
        first, last = (span[0], span[-1]) if span else (1, size)
        if not first <= last <= size:
            raise InputError(f"{place}.{key}: must rise from 1 to at most {size}; found {span}.")
        sides.append(np.arange(first, last + 1))
    if len(sides[0]) * len(sides[1]) > settings.MAX_SITES:
        raise InputError(
            f"{place}: has over {settings.MAX_SITES:,} columns, the limit. Narrow i and j."
        )
    return np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, 2)


def _resolved(
    entries: Entries, model: DeckModel, plan: Plan, case: Case, timeout: float
) -> tuple[tuple[Position, ...], Columns]:
    """The `plan` names the moved wells, and the `case` has the parameters' initial values."""
    review, grids = model.review(plan), _grids(model, plan, case, timeout)
    timeline, active = review.timeline, np.all([grid.active for grid in grids], axis=0)
    corners = np.stack([grids[0].x, grids[0].y], axis=-1) * Dimension.LENGTH.factor(
        model.deck.units, plan.units
    )
    middles: Matrix = (
        corners[:-1, :-1] + corners[1:, :-1] + corners[:-1, 1:] + corners[1:, 1:]
    ) / 4

    def columns(well: str) -> Indices:
        return np.array(
            list(
                dict.fromkeys(
                    [
                        timeline.columns[well],
                        *(cell[:2] for cell in timeline.connections[well].cells),
                    ]
                )
            )
        )

    def xy(at: Indices) -> Matrix:
        return middles[
            np.clip(at[..., 1], 1, len(middles)) - 1, np.clip(at[..., 0], 1, middles.shape[1]) - 1
        ]

    staying = [
        w for w in review.moments[-1].wells if w in timeline.columns and shown(w) not in plan.moved
    ]
    others = KDTree(np.vstack([np.empty((0, 2)), *(xy(columns(well)) for well in staying)]))
    found = []
    for name, (place, entry) in _moved_wells(entries, model).items():
        well, sites = review.spelling[name], _region(entry, place, active)
        with located(f"{place}.spacing"):
            if (spacing := amount(entry.spacing, Dimension.LENGTH, plan.units)) < 0:
                raise InputError("is negative.")
        cells, head = np.array(timeline.connections[well].cells), np.array(timeline.columns[well])
        # A connection that is inactive where the deck has it may be so anywhere.
        cells = cells[own] if (own := _are_active(active, cells)).any() else cells
        reach, shifts = columns(well) - head, np.pad(sites - head, ((0, 0), (0, 1)))
        inside = (
            (sites[:, None] + reach >= 1) & (sites[:, None] + reach <= active.shape[:0:-1])
        ).all(axis=(1, 2))
        sites = sites[inside & _are_active(active, cells + shifts[:, None]).all(axis=1)]
        is_clear = others.query(xy(sites[:, None] + reach))[0].min(axis=1) >= max(
            spacing * (1 - 1e-9), 1e-6
        )
        if not is_clear.any():
            why = (
                "is clear of the other wells"
                if len(sites)
                else "has all its connections in active cells"
            )
            raise InputError(f'{place}: there is no place in the region where "{name}" {why}.')
        found.append(
            Position(
                well=name, spacing=spacing, sites=sites[is_clear].tolist(), reach=reach.tolist()
            )
        )
    used = np.vstack([np.array(p.sites) + offset for p in found for offset in p.reach])
    (i, j), (last_i, last_j) = used.min(axis=0).tolist(), used.max(axis=0).tolist()
    x, y = np.moveaxis(middles[j - 1 : last_j, i - 1 : last_i].round(6), -1, 0).tolist()
    return tuple(found), Columns(first=(i, j), x=x, y=y)


def with_positions(
    definition: Definition, entries: Entries, model: Model, timeout: float
) -> Definition:
    if not isinstance(model, DeckModel):
        raise InputError(
            "positions: only a deck's wells can be moved. Use [[parameters]] for I and J."
        )
    assert definition.decisions is not None
    plan, layout = plan_of(definition, model), Layout(definition)
    case = Case(
        controls=dict(zip(definition.well_names, definition.initial, strict=True)),
        types={well.name: well.types for well in definition.wells},
        step_days=np.array(definition.step_days),
        realization=0,
        workdir=Path(),
        **vars(layout.choices(layout.start)),
    )
    plan = replace(plan, moved=tuple(_moved_wells(entries, model)))
    case.positions.update({well: model.heads.get(well, (1, 1)) for well in plan.moved})
    positions, columns = _resolved(entries, model, plan, case, timeout)
    decisions = definition.decisions.model_copy(update={"positions": positions, "columns": columns})
    return definition.but(decisions=decisions)

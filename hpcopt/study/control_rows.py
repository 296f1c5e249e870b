"""What each entry of `[[controls]]` acts on: wells, groups, or injectors that alternate."""

from collections.abc import Sequence
from typing import NamedTuple

from hpcopt.errors import ErrorList, InputError
from hpcopt.simulators.base import Model
from hpcopt.simulators.controls import CONTROLS
from hpcopt.study.context import match_wells
from hpcopt.study.settings import Controls

Entries = Sequence[tuple[str, Controls]]

_RATES = {"gas_injection", "water_injection"}


class Row(NamedTuple):
    """The fields of `WellPlan` that say whose controls these are."""

    name: str
    well: str | None = None
    group: str | None = None
    share: str | None = None
    water_first: bool = False


def _subjects(place: str, entry: Controls, model: Model | None, problems: ErrorList) -> list[str]:
    if (entry.wells is None) == (entry.groups is None):
        problems.add(place, "needs `wells` or `groups`, and not both.")
    if entry.groups and not CONTROLS[entry.type].is_rate:
        problems.add(f"{place}.type", f"a group's target is a rate, and {entry.type} is none.")
    if entry.starts_with and entry.type != "gas_share":
        problems.add(f"{place}.starts_with", 'goes with type = "gas_share".')
    names, what = (entry.groups, "group") if entry.groups else (entry.wells or [], "well")
    with problems.at(f"{place}.{what}s"):
        if model is not None:
            known = model.groups if entry.groups and model.wells is not None else model.wells
            names = match_wells(names, known, model.name, what)
    return names


def _check_alternate(wells: list[str], types: dict[str, set[str]], taken: dict[str, Row]) -> None:
    for well in wells:
        if well in taken:
            raise InputError(f'"{well}" has a gas_share already.')
        if not types.get(well) or types[well] - _RATES:
            raise InputError(
                f'"{well}" needs entries of its own for gas_injection, water_injection or both,'
                " and none of another type."
            )
    if lacking := _RATES.difference(*(types[well] for well in wells)):
        raise InputError(f"none of them has a control of type {lacking.pop()} to alternate with.")


def rows_of(entries: Entries, model: Model | None, problems: ErrorList) -> list[list[Row]]:
    """The rows of controls that each entry gives values to."""
    spelling: dict[str, str] = {}
    subjects = [
        [spelling.setdefault(name.casefold(), name) for name in _subjects(*each, model, problems)]
        for each in entries
    ]
    types: dict[str, set[str]] = {}
    for (_, entry), names in zip(entries, subjects, strict=True):
        for name in names if entry.wells and entry.type != "gas_share" else ():
            types.setdefault(name, set()).add(entry.type)
    shares: dict[str, Row] = {}
    for (place, entry), names in zip(entries, subjects, strict=True):
        if entry.type == "gas_share" and names:
            row = Row(f"{'+'.join(names)}:gas_share", water_first=entry.starts_with == "water")
            with problems.at(f"{place}.wells"):
                _check_alternate(names, types, {w: r for w, r in shares.items() if r != row})
            shares |= dict.fromkeys(names, row)

    def row_of(entry: Controls, name: str) -> Row:
        if entry.groups:
            phase = CONTROLS[entry.type].phase.lower()
            return Row(f"{name}:{f'{phase}_injection' if phase else 'production'}", group=name)
        if name not in shares:
            return Row(name)
        if entry.type == "water_injection" and types[name] >= _RATES:
            return Row(f"{name}:water_injection", well=name, share=shares[name].name)
        return Row(name, share=shares[name].name)

    return [
        [shares[name] for name in names[:1]]
        if entry.type == "gas_share"
        else [row_of(entry, name) for name in names]
        for (_, entry), names in zip(entries, subjects, strict=True)
    ]

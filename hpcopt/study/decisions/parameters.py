"""`[[parameters]]`."""

import re
from collections.abc import Collection, Sequence

from hpcopt.errors import ErrorList, InputError, suggestion
from hpcopt.simulators.base import Model
from hpcopt.simulators.quantities import KEYWORDS
from hpcopt.study import settings
from hpcopt.study.definition import Parameter

Value = int | float | str


def _number(value: Value, key: str) -> float:
    try:
        number = float(value)
    except (ValueError, OverflowError):
        number = float("nan")
    if not abs(number) < 1e15:
        raise InputError(
            f'{key}: "{value}" is not a number. It has the unit of the place where it stands.'
        )
    return number


def _of_choices(entry: settings.Parameter, choices: list[Value]) -> Parameter:
    if entry.integer:
        raise InputError("integer: goes with `bounds`, and not with `choices`.")
    for place, choice in enumerate(choices):
        if choice in choices[:place]:
            raise InputError(f"choices: {choice!r} is listed twice.")
        text = str(choice)
        if not (text.strip() and text.isprintable()) or re.search(r"""['"<>]|--""", text):
            raise InputError(
                f"choices: {choice!r} is blank or has a quote, <, > or --, so it is no one value."
            )
    if entry.initial is not None and entry.initial not in choices:
        hint = suggestion(str(entry.initial), map(str, choices))
        raise InputError(f"initial: {entry.initial!r} is none of the choices.{hint}")
    first = 0 if entry.initial is None else choices.index(entry.initial)
    return Parameter(
        name=entry.name,
        low=0,
        high=len(choices) - 1,
        is_whole=True,
        choices=tuple(choices),
        initial=first,
    )


def _of_bounds(entry: settings.Parameter, bounds: list[Value]) -> Parameter:
    low, high = (_number(value, "bounds") for value in bounds)
    if low > high:
        raise InputError(f"bounds: the low bound {low:g} is above the high bound {high:g}.")
    middle = (low + high) // 2 if entry.integer else (low + high) / 2
    initial = middle if entry.initial is None else _number(entry.initial, "initial")
    for key, value in (("bounds", low), ("bounds", high), ("initial", initial)):
        if entry.integer and value % 1:
            raise InputError(f"{key}: {value:g} is not a whole number.")
    if not low <= initial <= high:
        raise InputError(f"initial: {initial:g} is outside the bounds {low:g} to {high:g}.")
    return Parameter(
        name=entry.name, low=low, high=high, is_whole=entry.integer, choices=(), initial=initial
    )


def resolve_parameters(entries: Sequence[tuple[str, settings.Parameter]]) -> tuple[Parameter, ...]:
    if len(entries) > settings.MAX_DECISIONS:
        raise InputError(
            f"parameters: there are {len(entries)}; the limit is {settings.MAX_DECISIONS}."
        )
    problems, found = ErrorList(), dict[str, Parameter]()
    for place, given in entries:
        entry = given.model_copy(
            update={"name": given.name.strip().removeprefix("<").removesuffix(">")}
        )
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,39}", entry.name):
            problems.add(f"{place}.name", "is a letter, then up to 39 letters, digits or _.")
        elif entry.name in found or entry.name in KEYWORDS:
            problems.add(f"{place}.name", f"{entry.name} is taken. Choose another.")
        elif (entry.bounds is None) == (entry.choices is None):
            problems.add(place, "needs `bounds` or `choices`, and not both.")
        else:
            try:
                found[entry.name] = (
                    _of_choices(entry, entry.choices)
                    if entry.choices
                    else _of_bounds(entry, entry.bounds or [])
                )
            except InputError as error:
                problems.add("", f"{place}.{error}")
    problems.raise_any()
    return tuple(found.values())


def check_placed(parameters: Sequence[Parameter], model: Model, read: Collection[str]) -> None:
    """Each stands somewhere, or is `read` by a function, and each placeholder has a parameter."""
    problems, names = ErrorList(), [each.name for each in parameters]
    for name, place in model.placeholders.items():
        if name not in names and model.is_placeholder(name, bool(names)):
            problems.add(
                place, f"<{name}> has no entry in [[parameters]].{suggestion(name, names)}"
            )
    for number, name in enumerate(names):
        if name not in read and not model.uses_parameter(name):
            hint = suggestion(name, model.placeholders)
            problems.add(
                f"parameters[{number}]",
                f"<{name}> stands nowhere in {model.name} or its files.{hint}",
            )
    problems.raise_any()

"""The state as a tree of dicts, lists, scalars and arrays, and back.

Stored runs must keep resuming. So a new field needs a default, and a renamed one says what it is
stored as with `metadata={"stored": NAME}`. A key that no field claims is an error.
"""

from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from hpcopt.errors import InputError
from hpcopt.optimize.methods import METHODS
from hpcopt.optimize.migration import from_first_format, without_retired
from hpcopt.optimize.state import State

VERSION = 2


def to_plain(state: State) -> dict[str, Any]:
    return {"version": VERSION, **_flatten(state)}


def from_plain(tree: dict[str, Any]) -> State:
    """The state that `to_plain` was given. Fields that the tree lacks take their defaults."""
    if tree["version"] > VERSION:
        raise InputError(
            f"the optimizer's state has format {tree['version']}, and this hpcopt reads up to "
            f"{VERSION}. Upgrade hpcopt."
        )
    if tree["version"] == 1:
        tree = from_first_format(tree)
    tree = without_retired(tree)
    return _build(State, {key: value for key, value in tree.items() if key != "version"})


@cache
def stored_fields(kind: type) -> dict[str, tuple[str, Any]]:
    """A dataclass's fields by their stored keys: each one's name and type.

    A stage's `method_state` has a key for each method, of which the others hold None.
    """
    hints = get_type_hints(kind)
    found = {f.metadata.get("stored", f.name): (f.name, hints[f.name]) for f in fields(kind)}
    if found.pop("method_state", None):
        found |= {key: ("method_state", method.state_type) for key, method in METHODS.items()}
    return found


def _flatten(value: Any) -> Any:
    if is_dataclass(value):
        tree = {}
        for key, (name, kind) in stored_fields(value.__class__).items():
            item = getattr(value, name)
            of_another_method = name == "method_state" and not isinstance(item, kind)
            tree[key] = None if of_another_method else _flatten(item)
        return tree
    if isinstance(value, list):
        return [_flatten(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _build(kind: Any, value: Any) -> Any:
    if value is None:
        return None
    if get_origin(kind) in (Union, UnionType):
        kind = next(each for each in get_args(kind) if each is not NoneType)
    if get_origin(kind) is list:
        return [_build(get_args(kind)[0], item) for item in value]
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(**_arguments(kind, value))
    return np.array(value, order="C") if isinstance(value, np.ndarray) else value


def _arguments(kind: type, tree: dict[str, Any]) -> dict[str, Any]:
    known = stored_fields(kind)
    if unknown := sorted(tree.keys() - known.keys()):
        raise InputError(
            f'the optimizer\'s state holds "{unknown[0]}", which this hpcopt does not know, so it '
            "would resume on another path. Upgrade hpcopt."
        )
    arguments: dict[str, Any] = {}
    for key, (name, hint) in known.items():
        if key in tree and arguments.get(name) is None:
            arguments[name] = _build(hint, tree[key])
    return arguments

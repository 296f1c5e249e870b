"""The state as a tree of dicts, lists, scalars and arrays, and back."""

from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from hpcopt.errors import InputError
from hpcopt.optimize.state import State

VERSION = 1
_hints = cache(get_type_hints)


def to_plain(state: State) -> dict[str, Any]:
    return {"version": VERSION, **_flatten(state)}


def from_plain(tree: dict[str, Any]) -> State:
    """The state that `to_plain` was given. Fields that the tree lacks take their defaults."""
    if tree["version"] > VERSION:
        raise InputError(
            f"the optimizer's state has format {tree['version']}, and this hpcopt reads up to "
            f"{VERSION}. Upgrade hpcopt."
        )
    return _build(State, tree)


def _flatten(value: Any) -> Any:
    if is_dataclass(value):
        return {each.name: _flatten(getattr(value, each.name)) for each in fields(value)}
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
        hints = _hints(kind)
        return kind(**{name: _build(hints[name], value[name]) for name in hints if name in value})
    return np.array(value, order="C") if isinstance(value, np.ndarray) else value

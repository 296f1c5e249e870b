"""A TOML file, and its tables as validated records, with errors in the file's own terms."""

import math
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, ValidationError

from hpcopt.errors import InputError, suggestion
from hpcopt.formats.text import read_text

MAX_TOML_BYTES = 16 * 2**20
_TOML_SLIPS = (
    ("[\u2018\u2019\u201c\u201d\u201e]", 'It has curly quotes: use straight ones (").'),
    ("[\u00a0\u202f\u200b]", "It has a no-break or invisible space: type the line again."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point, and no thousands separators."),
    (r"(^|[{,])\s*\w+:[^=\"']*=", 'Put a name with a colon between quotes: "WGIR:I1".'),
    (r'"[^"]*\\', "Write paths with /, or between single quotes."),
    (r"=\s*(?!true|false)([A-Za-z]|[\d.]+\s*[A-Za-z%])", "Put text, or a unit, between quotes."),
)


class TomlTable(BaseModel):
    """A TOML table. Unknown keys are errors; keys may be in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


T = TypeVar("T", bound=BaseModel)


def as_amount(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"needs a finite number, or a string with a unit, not {value!r}")
    return float(value)


def _seconds(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    sizes = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "hour": 3600, "d": 86400}
    sizes |= {"second": 1, "minute": 60, "day": 86400}
    if match := re.fullmatch(r"(\d+\.?\d*)\s*([a-z]+?)s?", value.strip().lower()):
        if match[2] in sizes:
            return float(match[1]) * sizes[match[2]]
    elif match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", value.strip()):
        days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    raise ValueError(f'"{value}" is not a time such as "90 s", "2 h" or "04:00:00"')


# A bare number in the study's units, or a string with its own (see `units.amount`).
Amount = Annotated[float | str, PlainValidator(as_amount)]
# Seconds, or a string such as "90 s", "2 h" or "04:00:00".
Seconds = Annotated[float, BeforeValidator(_seconds)]
# For a Literal of lower-case words: accepts them in any case.
AnyCase = BeforeValidator(lambda v: v.strip().lower() if isinstance(v, str) else v)
# For a list: accepts a single item too.
OneOrMore = BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v])


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)


def _depth(annotation: Any) -> int:
    """How many dictionaries lie inside each other."""
    return (get_origin(annotation) is dict) + max(map(_depth, get_args(annotation)), default=0)


def _fold_keys(model: type[BaseModel] | None, data: Any) -> Any:
    """Lower the case of the keys that `model` and the tables inside it know."""
    if model is not None and isinstance(data, list):
        return [_fold_keys(model, item) for item in data]
    if model is None or not isinstance(data, Mapping):
        return data
    folded: dict[str, Any] = {}
    for key, value in data.items():
        name = key.strip().lower()
        if name in model.model_fields and (name == key or name not in {*data, *folded}):
            folded[name] = _fold_keys(_table_in(model.model_fields[name].annotation), value)
        else:
            folded[key] = value
    return folded


def _describe(model: type[BaseModel], place: str, error: Mapping[str, Any]) -> str:
    table: type[BaseModel] | None = model
    keys: list[str] = []
    named = 0  # so many more parts are keys that the user chose
    for part in error["loc"]:
        if isinstance(part, int):
            place += f"[{part}]"
            continue
        if table is None:  # or else the branch of a union, which means nothing to the user
            place, named = place + f".{part}" * (named > 0), named - 1
            continue
        place += f".{part}" if place else part
        keys = list(table.model_fields)
        field = table.model_fields.get(part)
        table = _table_in(field.annotation) if field else None
        named = _depth(field.annotation) if field else 0
    if error["type"] == "extra_forbidden":
        hint = suggestion(error["loc"][-1], keys) or f" The keys here are {', '.join(keys)}."
        cause = f"unknown key.{hint}"
    elif error["type"] == "missing":
        cause = "is missing."
    elif error["type"] in ("value_error", "assertion_error"):
        cause = str(error["ctx"]["error"]).rstrip(".") + "."
    elif error["type"] in ("model_type", "dict_type"):
        cause = "should be a table."
    else:
        wanted = error["msg"].removeprefix("Input ").split(", unable")[0]
        cause = f"{wanted[0].lower()}{wanted[1:]}; found {error['input']!r:.60}."
    return f"{place}: {cause}" if place else cause


def validate(model: type[T], data: Any, place: str = "") -> T:
    """Build `model` from parsed TOML, or raise one InputError that lists every fault."""
    try:
        return model.model_validate(_fold_keys(model, data))
    except ValidationError as failure:
        causes = [_describe(model, place, error) for error in failure.errors()]
        raise InputError(*dict.fromkeys(causes)) from None


def _toml_hint(text: str, error: Exception) -> str:
    """The line at fault, and its likely cause."""
    if (where := re.search(r"at line (\d+)", str(error))) is None:
        return ""
    line = text.split("\n")[int(where[1]) - 1]
    hints = (hint for pattern, hint in _TOML_SLIPS if re.search(pattern, line))
    return f"\n  {line[:200]}" + next((f"\n  {hint}" for hint in hints), "")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_BYTES)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}.{_toml_hint(text, error)}") from None

"""The user's Jinja templates, and the values that they are given."""

import datetime
import re
import traceback
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import jinja2
from jinja2.sandbox import SandboxedEnvironment

from hpcopt.errors import InputError
from hpcopt.formats.text import read_text
from hpcopt.simulators.base import Case, Plan
from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.deck.records import PLACEHOLDER
from hpcopt.units import Dimension, Units

MAX_TEMPLATE_BYTES = 16 * 2**20
ENDINGS = (".j2", ".jinja", ".jinja2", ".tmpl", ".template")

_JINJA = SandboxedEnvironment(
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
    finalize=lambda value: f"{value:.12g}" if isinstance(value, float) else value,
)


_compiled = lru_cache(maxsize=64)(_JINJA.from_string)


def _with_parameters(text: str, values: dict[str, float | int | str]) -> str:
    def value(name: re.Match[str]) -> str:
        found = values.get(name[1], name[0])
        return found if isinstance(found, str) else f"{found:.12g}"

    return PLACEHOLDER.sub(value, text) if values else text


def render(text: str, values: dict[str, Any], place: str) -> str:
    try:
        return _with_parameters(_compiled(text).render(values), values.get("parameters", {}))
    except jinja2.TemplateSyntaxError as error:
        raise InputError(f"{place}:{error.lineno}: {error.message}") from None
    except Exception as error:  # a template's expressions may raise anything
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f":{frame.lineno}" for frame in frames if frame.filename == "<template>"]
        raise InputError(
            f"{place}{''.join(lines[-1:])}: {error}. A template is given {', '.join(values)}."
        ) from None


def render_file(path: Path, values: dict[str, Any]) -> bytes:
    """A template in a legacy code page stays in it; any other becomes plain UTF-8."""
    text = render(read_text(path, MAX_TEMPLATE_BYTES), values, path.name)
    data = path.read_bytes()
    legacy = b"\0" not in data and data.decode(errors="replace").encode() != data
    return text.encode("cp1252" if legacy else "utf-8", errors="replace")


@dataclass(frozen=True)
class Clock:
    """The control steps' edges in the model's days, and the date of its day 0, if known."""

    edges: tuple[float, ...]
    start: datetime.datetime | None

    def step(self, index: int) -> dict[str, Any]:
        start, end = self.edges[index : index + 2]
        step: dict[str, Any] = {
            "number": index + 1,
            "start": start,
            "end": end,
            "days": end - start,
        }
        if self.start:
            step["start_date"] = self.start + datetime.timedelta(days=start)
            step["end_date"] = self.start + datetime.timedelta(days=end)
        return step


def case_values(plan: Plan, case: Case, clock: Clock, units: Units) -> dict[str, Any]:
    """What a template may use, in the simulator's `units`."""
    pressure = Dimension.PRESSURE.factor(plan.units, units)
    controls = {
        well.name: [
            float(value) * CONTROLS[kind].dimension.factor(plan.units, units)
            for value, kind in zip(case.controls[well.name], well.types, strict=True)
        ]
        for well in plan.wells
    }
    steps = [clock.step(index) for index in range(len(plan.step_days))]
    for index, step in enumerate(steps):
        step["controls"] = {name: values[index] for name, values in controls.items()}
        step["wells"] = [
            {
                "name": well.name,
                "type": well.types[index],
                "value": controls[well.name][index],
                "bhp_limit": None if limit is None else limit * pressure,
            }
            for well in plan.wells
            for limit in [well.bhp_limits[index]]
        ]
    given = {"parameters": plan.parameters, "drilling": plan.drilled, "positions": plan.moved}
    of_the_plan = {name: getattr(case, name) for name, names in given.items() if names}
    return {"steps": steps, "controls": controls, "realization": case.realization, **of_the_plan}

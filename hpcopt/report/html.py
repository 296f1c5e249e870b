"""The pages' templates. Whatever is not Markup is escaped, so that users' text stays text."""

import functools
from typing import Any

import jinja2

from hpcopt.formats import display
from hpcopt.report.progress import best_objective


def _amount(value: float) -> str:
    """Five digits, or a whole number with thousands separators."""
    return f"{value:z,.0f}" if abs(value) >= 1e4 else f"{value:z,.5g}"


def _setting(value: float) -> str:
    return f"{value:z,.0f}" if abs(value) >= 100 else f"{round(value, 3):z.3g}"


def _roughly(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}" if value >= 1e-3 else "under 0.001"


def _tonnes(value: float) -> str:
    return f"{value / 1e6:,.2f} million t" if abs(value) >= 1e6 else f"{value:z,.0f} t"


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:].rstrip(".") + "." if text else ""


def _shown(value: Any) -> Any:
    return display.printable(value) if type(value) is str else value


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hpcopt.report", "pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "amount": _amount,
        "setting": _setting,
        "roughly": _roughly,
        "tonnes": _tonnes,
        "sentence": _sentence,
        "percent": lambda share, digits=1: f"{share:z.{digits}%}",
        "best_objective": best_objective,
        "duration": display.duration,
        "change": display.change,
        "counted": display.count,
    }
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)

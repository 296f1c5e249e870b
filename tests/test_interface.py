"""Programs keep working: whatever a release has let them type is still there.

When you add a name that users can type, `python tests/test_interface.py` adds it to the record.
"""

import importlib
import inspect
from pathlib import Path

import typer

import hpcopt
from hpcopt.cli import app
from hpcopt.execution.settings import ClusterSettings
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.simulators.base import Case
from hpcopt.simulators.darts import description
from hpcopt.study import settings

RECORD = Path(__file__).with_name("interface.txt")


def python_names():
    for name in hpcopt.__all__:
        yield f"hpcopt.{name}"
        if inspect.isfunction(function := getattr(hpcopt, name)):
            for place, argument in enumerate(inspect.signature(function).parameters.values()):
                position = "keyword" if argument.kind is argument.KEYWORD_ONLY else place
                yield f"hpcopt.{name}: {argument.name}, {position}{needed(argument)}"
    given = ("controls", "types", "step_days", "realization", "workdir", "units", "files")
    yield from (f"case.{name}" for name in given if name in Case.__dataclass_fields__)


def needed(argument):
    return ", required" * (argument.default is argument.empty)


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            for word in (*parameter.opts, *parameter.secondary_opts):
                yield f"hpcopt {name} {word}" + ", required" * parameter.required


def keys():
    tables = [ClusterSettings, OptimizerSettings]
    for module in (settings, description):
        own = [c for c in vars(module).values() if getattr(c, "__module__", "") == module.__name__]
        tables += [each for each in own if hasattr(each, "model_fields")]
    for kind in ("flow", "python", "command", "darts"):
        module = importlib.import_module(f"hpcopt.simulators.{kind}.settings")
        tables.append(getattr(module, f"{kind.title()}Settings"))
    for table in tables:
        for key, field in table.model_fields.items():
            yield f"{table.__name__}.{key}" + ", required" * field.is_required()


def recorded():
    return set(RECORD.read_text().splitlines())


def present():
    return {*python_names(), *commands(), *keys()}


def test_no_name_is_gone_or_newly_required():
    now = present()
    assert {
        name for name in recorded() - now if name.removesuffix(", required") not in now
    } == set()


def test_every_name_is_on_record():
    assert present() - recorded() == set()


if __name__ == "__main__":
    RECORD.write_text("".join(f"{name}\n" for name in sorted(recorded() | present())))

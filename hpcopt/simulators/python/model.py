"""`kind = "python"`: finds the function and the files it is made of, without running them."""

import ast
from collections.abc import Iterator, Sequence
from pathlib import Path

from hpcopt.errors import InputError, suggestion
from hpcopt.formats.text import located, missing_file
from hpcopt.simulators.base import Model, Plan, Replacements, Simulator
from hpcopt.simulators.python.settings import PythonSettings
from hpcopt.simulators.python.simulator import PythonSimulator


def parse(path: Path) -> ast.Module:
    try:
        return ast.parse(path.read_bytes(), str(path))
    except SyntaxError as error:
        raise InputError(f"{path}:{error.lineno or 1}: not valid Python: {error.msg}.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}.") from None


def _imported_files(path: Path, root: Path) -> Iterator[Path]:
    """The files under `root` that the import statements of `path` can mean."""
    for node in ast.walk(parse(path)):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        base, prefix = root, ""
        if isinstance(node, ast.ImportFrom):
            base = path.parents[min(node.level, len(path.parents)) - 1] if node.level else root
            prefix = f"{node.module}." if node.module else ""
        for alias in node.names:
            parts = (prefix + alias.name).split(".")
            for depth in range(1, len(parts) + 1):
                stem = base.joinpath(*parts[:depth])
                yield from filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py"))


def source_files(path: Path) -> list[Path]:
    found = [path]
    for source in found:  # grows as it goes
        found += sorted(set(_imported_files(source, path.parent)) - set(found))
    return found


def check_defines(path: Path, function: str) -> None:
    names = set()
    for node in ast.walk(parse(path)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    if function not in names and "*" not in names:
        raise InputError(f'no function "{function}" in {path.name}.' + suggestion(function, names))


class PythonModel(Model):
    can_drill = True

    def __init__(self, path: Path, function: str, files: Sequence[Path]) -> None:
        self.name = path.name
        self.files = tuple(dict.fromkeys(files))
        self._path, self._function = path, function
        self.load_test = PythonSimulator(path, function, ()).load

    def uses_parameter(self, name: str) -> bool:
        return any(
            b"parameters" in path.read_bytes() for path in self.files if path.suffix == ".py"
        )

    def bind(self, plan: Plan) -> Simulator:
        if isinstance(plan.start, float):
            raise InputError("schedule.start: a Python simulator has no history to start after.")
        return PythonSimulator(self._path, self._function, plan.quantities)


def open_model(
    settings: PythonSettings, folder: Path, realizations: Sequence[Replacements]
) -> Model:
    file, function = settings.parts()
    named = [("function", folder / file), *(("files", folder / name) for name in settings.files)]
    if absent := [f"simulator.{k}: {missing_file(p)}" for k, p in named if not p.is_file()]:
        raise InputError(*absent)
    parse(folder / file)  # a fault in it has a place of its own
    with located("simulator.function"):
        check_defines(folder / file, function)
    data = [path for _, path in named[1:]] + [p for r in realizations for p in r.values()]
    return PythonModel(folder / file, function, [*source_files(folder / file), *data])

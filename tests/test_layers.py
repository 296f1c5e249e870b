"""The direction of the imports between the package's parts."""

import ast
from pathlib import Path

import pytest

import hpcopt

PACKAGE = Path(hpcopt.__file__).parent
COMMON = {"__version__", "arrays", "errors", "schema", "tables", "text", "units", "words"}
MAY_IMPORT = {
    "optimize": set(),
    "simulators": set(),
    "store": set(),
    "execution": set(),
    "study": {"optimize", "simulators", "execution"},
}


def imports(folder):
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module:
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_a_part_imports_only_the_parts_below_it(part):
    used = {name[1] for name in imports(PACKAGE / part) if name[0] == "hpcopt" and name[1:]}
    assert used <= COMMON | MAY_IMPORT[part] | {part}


def test_the_optimizer_knows_nothing_of_dask_zarr_or_files():
    used = {name[0] for name in imports(PACKAGE / "optimize")}
    assert not used & {"dask", "distributed", "zarr", "pathlib", "pickle"}

"""The direction of the imports between the package's parts. Lazy imports count too."""

import ast
import graphlib
import re
from collections import defaultdict
from pathlib import Path

import pytest

import hpcopt

PACKAGE = Path(hpcopt.__file__).parent
# From the top. A part may import those of the layers below its own.
LAYERS = [
    {"__init__", "__main__"},
    {"api", "cli"},
    {"commands"},
    {"report", "templates"},
    {"runs", "blackbox"},
    {"loop", "study"},
    {"optimize", "simulators", "execution", "store"},
    {"formats", "units"},
    {"errors", "arrays", "_version"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ((*node.module.split("."), alias.name) for alias in node.names)


def module_of(name):
    found = (name, (*name, "__init__"), name[:-1], (*name[:-1], "__init__"))
    return next(each for each in found if each in MODULES)


IMPORTS = [
    (module, module_of(name[1:]))
    for module, path in MODULES.items()
    for name in imported_names(path)
    if name[0] == "hpcopt"
]


def test_every_part_has_a_layer():
    assert {module[0] for module in MODULES} == LEVEL.keys()


def test_a_part_imports_only_the_layers_below_it():
    upward = [(a, b) for a, b in IMPORTS if a[0] != b[0] and LEVEL[a[0]] >= LEVEL[b[0]]]
    assert upward == []


def test_the_files_and_subfolders_of_a_folder_form_no_cycle():
    graph = defaultdict(set)
    for importer, imported in IMPORTS:
        depth = next(i for i, (a, b) in enumerate(zip(importer, imported, strict=False)) if a != b)
        graph[importer[: depth + 1]].add(imported[: depth + 1])
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100


def test_only_the_list_of_methods_knows_a_method():
    methods = {("optimize", "causal"), ("optimize", "stosag")}
    knowing = {a for a, b in IMPORTS if b[:2] in methods and a[:2] != b[:2]}
    assert knowing == {("optimize", "methods")}
    comparing = [m for m, path in MODULES.items() if re.search(r"method [=!]=", path.read_text())]
    assert comparing == []


def test_the_optimizer_knows_nothing_of_dask_zarr_or_files():
    paths = (path for module, path in MODULES.items() if module[0] == "optimize")
    used = {name[0] for path in paths for name in imported_names(path)}
    assert not used & {"dask", "distributed", "zarr", "pathlib", "pickle"}


@pytest.mark.parametrize(
    ("pattern", "within", "allowed"),
    [
        # The study's own table has SLURM's words, since users type them.
        (r"(?i)slurm", "execution", [("execution", "settings")]),
        # Flow must not see the variables that would make MPI take it for a rank of a job step.
        (
            r"SLURM_|dask_jobqueue|\"s(batch|run|queue|cancel|control|info)\b",
            None,
            [("simulators", "flow", "runner")],
        ),
    ],
    ids=["its name", "its commands and variables"],
)
def test_slurm_is_known_in_one_folder(pattern, within, allowed):
    outside = (m for m in MODULES if m[:2] != ("execution", "batch") and within in (None, m[0]))
    assert [m for m in outside if re.search(pattern, MODULES[m].read_text())] == allowed

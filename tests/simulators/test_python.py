import numpy as np
import pytest
from support.studies import write_study

from hpcopt.simulators.base import SimulationFailure
from hpcopt.study.load import load_study

BASE = '"FWPR": [1, 1, 1], "FGPR": [0, 0, 0], "FGIR": [0, 0, 0]'


def simulate(folder, body):
    path = write_study(folder, more='[[constraints]]\nquantity = "FLPR"\nmax = 9')
    (folder / "model.py").write_text(f"def simulate(case):\n    {body}\n")
    study = load_study(path)
    return study.simulator(study.case(study.definition.initial, 0)).rates


def test_field_rates_are_summed_from_the_wells(tmp_path):
    rates = simulate(tmp_path, f'return {{"WOPR:P1": [1, 2, 3], "wopr:P2": [4, 4, 4], {BASE}}}')
    assert np.array_equal(rates["FOPR"], [5, 6, 7])
    assert np.array_equal(rates["FLPR"], [6, 7, 8])


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("raise SystemExit(3)", "SystemExit"),
        ("return None", "returned NoneType"),
        (f'return {{"FOPR": [1, 2], {BASE}}}', "FOPR has shape"),
        (f'return {{"FOPR": [1, float("inf"), 2], {BASE}}}', "FOPR is inf in step 2"),
        (f"return {{{BASE}}}", "FOPR"),
    ],
)
def test_an_exception_a_nan_or_a_wrong_shape_is_a_failure(tmp_path, body, words):
    with pytest.raises(SimulationFailure, match=words):
        simulate(tmp_path, body)


def test_the_model_is_its_file_and_what_that_imports_from_beside_it(tmp_path):
    path = write_study(tmp_path, extra_code="from rock import layers")
    (tmp_path / "rock").mkdir()
    for name, text in {
        "__init__": "",
        "layers": "from . import sand",
        "sand": "",
        "no": "",
    }.items():
        (tmp_path / "rock" / f"{name}.py").write_text(text)
    names = {file.name for file in load_study(path).model.files}
    assert names == {"model.py", "__init__.py", "layers.py", "sand.py"}

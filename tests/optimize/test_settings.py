import subprocess
import sys

import pytest

from hpcopt.errors import InputError
from hpcopt.formats.toml import validate
from hpcopt.optimize.methods import resolve_auto
from hpcopt.optimize.settings import OptimizerSettings


@pytest.mark.parametrize(
    ("method", "workers", "realizations", "count"),
    [
        ("causal", 64, 1, 55),
        ("stosag", 64, 1, 64),
        ("causal", 1, 1, 10),
        ("causal", 4, 1, 13),
        ("causal", 64, 20, 44),
    ],
)
def test_auto_fills_the_workers_with_a_round(method, workers, realizations, count):
    settings = validate(OptimizerSettings, {"method": method, "perturbations": "Auto"})
    assert resolve_auto(settings, workers, realizations).perturbations == count


@pytest.mark.parametrize(
    ("keys", "realizations", "late"),
    [
        ({}, 1, 62),
        ({"max_simulations": 320}, 1, 0),
        ({}, 5, 0),
        ({"late_perturbations": 0}, 1, 0),
        ({"method": "stosag"}, 1, 0),
    ],
)
def test_auto_lets_perturbations_be_late_only_on_an_ample_budget(keys, realizations, late):
    settings = validate(OptimizerSettings, {"perturbations": "auto"} | keys)
    assert resolve_auto(settings, 32, realizations).late_perturbations == late


def test_a_given_count_does_not_depend_on_the_workers():
    assert resolve_auto(OptimizerSettings(perturbations=7), 64).perturbation_count(20) == 7


@pytest.mark.parametrize(
    "table",
    [
        {"perturbations": 0},
        {"perturbations": "many"},
        {"perturbations": True},
        {"method": "newton"},
        {"seed": -1},
        {"max_simulations": 0},
        {"cut_factor": 1},
    ],
)
def test_a_bad_setting_is_named(table):
    with pytest.raises(InputError, match=f"optimizer.{next(iter(table))}"):
        validate(OptimizerSettings, table, "optimizer")


def test_reading_the_settings_imports_no_solver():
    code = "import sys, hpcopt.optimize.settings; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

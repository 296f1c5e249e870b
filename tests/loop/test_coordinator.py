"""The optimizer's tests drive it without a coordinator. That must not change what it does."""

import numpy as np
import pytest
from support.one_tank import LIQUID_LIMIT, StudyRun, write_study

import hpcopt
from hpcopt.runs.view import RunView


@pytest.mark.parametrize("method", ["causal", "stosag"])
def test_the_loop_of_the_tests_takes_the_path_of_hpcopt_run(tmp_path, method):
    settings = f'[optimizer]\nmethod = "{method}"\nmax_simulations = 30\n'
    study = write_study(tmp_path, more=LIQUID_LIMIT + settings)
    hpcopt.run(study, tmp_path / "run", workers=1)
    stored, asked = RunView(tmp_path / "run").store, StudyRun(study).finish().history.controls
    assert len(stored) > 15
    np.testing.assert_allclose(stored.read("x"), asked[stored.read("number")], atol=1e-9)

"""The storage template on Flow, and what storage adds to a study."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support.studies import hpcopt, status

from hpcopt import InputError, templates
from hpcopt.study.assessment import assess
from hpcopt.study.load import load_study

# The best rates that are constant through the 20 years, by SLSQP on finite differences.
BEST_CONSTANT = np.array([12_746, 710_018, 1_000_000, 111_856, 2000])
LAST_VALUES = ("RGMIP:1", "RGMIP:2", "RGIP:1", "FGMTR", "FGMMO", "FGCDI", "RPR:1", "BPR:1,1,1")


def write(folder, more=""):
    path = templates.write_study(folder, "co2-storage", None)
    terms = "".join(f', last{i} = {{"{name}" = 1}}' for i, name in enumerate(LAST_VALUES))
    text = path.read_text().replace("npctc_stored = 1}", f"npctc_stored = 1}}{terms}")
    path.write_text(text + more)
    return load_study(path)


@pytest.fixture(scope="module")
def constant(tmp_path_factory):
    study = write(folder := tmp_path_factory.mktemp("storage"))
    if study.model.executable:
        pytest.skip("the opm-simulators wheel is not installed")
    definition = study.definition
    controls = np.minimum(BEST_CONSTANT[:, None], definition.high)
    (folder / "work").mkdir()
    rates = study.simulator(replace(study.case(controls, 0), workdir=folder / "work")).rates
    return assess(definition, study.problem(), study.optimizer, controls, [rates])


def test_regions_and_trapping_vectors_account_for_all_that_was_injected(constant):
    last = {name: constant.objectives[f"last{i}"] for i, name in enumerate(LAST_VALUES)}
    kilograms = 1e3 * constant.tonnes[1]
    assert last["RGMIP:1"] + last["RGMIP:2"] == pytest.approx(kilograms, rel=1e-3)
    assert last["FGMTR"] + last["FGMMO"] == pytest.approx(kilograms, rel=1e-3)
    assert last["FGMTR"] == pytest.approx(44.01 * last["FGCDI"], rel=1e-3)
    assert last["RGMIP:1"] == pytest.approx(1.868 * last["RGIP:1"], rel=1e-3)
    assert last["BPR:1,1,1"] == pytest.approx(last["RPR:1"], abs=15)


def test_the_plume_moves_on_while_every_well_is_shut(constant):
    rates = constant.rates[0]
    assert not rates["FGIR"][10:].any() and not rates["FWPR"][10:].any()
    assert rates["max(RGMIP:2)"][-1] > 1.2 * rates["max(RGMIP:2)"][9]


def test_a_short_run_beats_the_best_constant_rates_and_reports_no_oil(constant, tmp_path):
    path = templates.write_study(tmp_path, "co2-storage", None)
    path.write_text(re.sub(r"verify_step_days = \d+", "verify_step_days = 0", path.read_text()))
    hpcopt("run", path, "--workers", 1, "--max-simulations", 24)
    best = status(tmp_path / "run")["stages"][0]["best"]
    assert best["feasible"]
    assert best["objectives"]["value"] > 1.05 * constant.objectives["value"] > 3.05e8
    page = (tmp_path / "run" / "report.html").read_text().lower()
    assert all(word in page for word in ("tonnes", "pressure", "plume", "monitoring"))
    assert not re.search(r"\boil\b", re.sub(r"base64,[^\"]*", "", page))


def test_monitoring_keeps_the_limits_that_shut_wells_can_meet(tmp_path):
    more = """
        [[constraints]]
        quantity = "FGIR"
        min = "0.5 Mt/year"
        max = "2 Mt/year"
        [[linear_constraints]]
        kind = "change"
        wells = "I1"
        max = 1e5"""
    definition = write(tmp_path, more).definition
    assert [len(limit.steps) for limit in definition.limits] == [12, 12, 10, 12]
    assert definition.limits[2].values[0] == pytest.approx(0.5e9 / 1.868 / 365)
    assert len(definition.linear) == 9


def test_only_co2_is_limited_in_tonnes(tmp_path):
    with pytest.raises(InputError, match='"t/d" is not a known unit of a liquid rate'):
        write(tmp_path, '[[constraints]]\nquantity = "FWPR"\nmax = "5 t/d"')

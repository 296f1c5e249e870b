"""What `init --deck` writes gives the deck's volumes, and says by how much where it does not."""

import json

import numpy as np
import pytest
from support.deck_studies import assert_is_the_deck, initial_rates, study_of
from support.decks import (
    PLAIN,
    WELLS,
    deck_text,
    needs_flow,
    needs_wheel,
    run_flow,
    without_oil,
    write_deck,
)
from support.schedules import RUNSPEC, random_schedule
from support.studies import hpcopt

MONTHS = "TSTEP\n 4*30 /\n"


@needs_flow
@pytest.mark.parametrize("seed", range(20))
def test_a_random_schedule_gives_the_volumes_of_flow_run_directly(tmp_path, seed):
    deck = write_deck(tmp_path, random_schedule(seed), runspec=RUNSPEC)
    assert_is_the_deck(study_of(deck, tmp_path, flow=True), deck)


@needs_flow
@pytest.mark.parametrize("reports", ["1e-5 1e-5 30", "30 1e-5 1e-5 30", "30.00001 29.99998"])
def test_report_steps_of_a_second_gain_no_others(tmp_path, reports):
    deck = write_deck(tmp_path, PLAIN.replace("4*30", f"{reports} 30 30"))
    study = study_of(deck, tmp_path, flow=True)
    assert_is_the_deck(study, deck)
    logs = (tmp_path / "MODEL.PRT", next(tmp_path.glob("study/*/CASE.PRT")))
    own, ours = (log.read_text().count("\nReport step ") for log in logs)
    assert own == ours > 3


@needs_wheel
def test_evaluate_compares_with_the_deck_and_says_by_how_much_it_differs(tmp_path):
    schedule = f"{WELLS}WCONPROD\n P1 OPEN ORAT 400 4* 1000 /\n/\n{MONTHS}"
    path = study_of(write_deck(tmp_path, schedule), tmp_path).path
    assert "The study is the deck" in hpcopt("evaluate", path, "--compare").stdout
    path.write_text(path.read_text().replace("initial = 400", "initial = 300"))
    found = json.loads(hpcopt("evaluate", path, "--compare", "--json").stdout)["comparison"]
    assert not found["agrees"]
    expected = {"deck": 48000, "study": 36000, "difference": -0.25}
    assert found["volumes"]["FOPT"] == pytest.approx(expected, rel=1e-4)


@needs_flow
@needs_wheel
def test_placeholder_rates_get_bounds_that_do_something_in_every_step(tmp_path):
    schedule = f"{WELLS}WCONPROD\n P1 OPEN ORAT 1E6 4* 2700 /\n/\n"
    schedule += f"WCONINJE\n I1 WATER OPEN RATE 1E6 1* 3400 /\n/\n{MONTHS}"
    deck = write_deck(tmp_path, schedule)
    study = study_of(deck, tmp_path, simulate=None, flow=True)
    assert_is_the_deck(study, deck)
    definition = study.definition
    rates = initial_rates(study)
    achieved = np.array([rates["WOPR:P1"], rates["WWIR:I1"]])
    assert (definition.low < 0.6 * achieved).all()
    assert (achieved < definition.high).all()
    assert (definition.high < 5 * achieved).all()
    assert "P1, I1: a target that was far out of reach" in study.path.read_text().replace("\n#", "")


@needs_wheel
def test_a_defaulted_pressure_that_a_well_never_nears_is_moved_up(tmp_path):
    schedule = f"{WELLS}WCONPROD\n P1 OPEN GRUP /\n/\nUDQ\n ASSIGN FUOIL 300 /\n/\n"
    schedule += f"GCONPROD\n FIELD ORAT FUOIL 3* RATE /\n/\n{MONTHS}"
    study = study_of(write_deck(tmp_path, schedule), tmp_path, simulate=None)
    rates, (low,), (high,) = initial_rates(study), study.definition.low, study.definition.high
    assert rates["FOPR"] == pytest.approx(300, rel=1e-3)
    assert (low > 0.8 * rates["WBHP:P1"]).all()
    assert (high > rates["WBHP:P1"]).all()


def test_a_deck_that_cannot_be_simulated_still_gets_a_study_that_says_so(tmp_path):
    deck = write_deck(tmp_path, perm="PERMX\n 3*100 /\n")
    text = study_of(deck, tmp_path, simulate=True).path.read_text()
    assert "The bounds come from the deck alone" in text


def test_wells_on_defaulted_pressures_are_run_by_their_rates_or_their_group(tmp_path):
    schedule = f"{WELLS}WCONPROD\n P1 OPEN GRUP /\n/\nGCONPROD\n FIELD ORAT 300 3* RATE /\n/\n"
    schedule += f"WCONPROD\n P2 OPEN BHP 200 /\n/\n{MONTHS}"
    rows = study_of(write_deck(tmp_path, schedule), tmp_path).definition.wells
    found = [(row.name, row.types[0], row.initial[0]) for row in rows]
    assert found == [("P2", "oil_rate", 200), ("FIELD:production", "oil_rate", 300)]


@needs_wheel
def test_a_gas_field_with_a_history_goes_on_at_its_gas_rates_in_the_wheel(tmp_path, monkeypatch):
    schedule = f"{WELLS}WCONHIST\n P1 OPEN RESV 0 1 900 /\n P2 OPEN GRAT 2* 500 /\n/\n{MONTHS}"
    (deck := tmp_path / "GAS.DATA").write_text(without_oil(deck_text(schedule)))
    monkeypatch.setenv("PATH", "")
    study = study_of(deck, tmp_path)
    assert [well.types[0] for well in study.plan.wells] == ["gas_rate"] * 2
    assert study.definition.prices.gas_price[0] == 3
    assert initial_rates(study)["FGPR"][0] == pytest.approx(1400, rel=1e-4)


@needs_flow
def test_a_run_on_the_decks_own_controls_gains_and_its_export_gives_the_same(tmp_path):
    schedule = f"{WELLS}WCONPROD\n P1 OPEN GRUP 5* 1500 /\n P2 OPEN GRAT 2* 150 2* 1500 /\n/\n"
    schedule += "WCONINJE\n I1 WATER OPEN RESV 1* 500 5000 /\n/\nWECON\n P2 10 /\n/\n"
    schedule += "GCONPROD\n NORTH LRAT 3* 500 RATE /\n/\nTSTEP\n 2*60 /\n"
    deck = write_deck(tmp_path, schedule)
    path = study_of(deck, tmp_path, flow=True).path
    path.write_text(path.read_text().replace('= "auto"', '= 4\nverify_step_days = "off"'))
    hpcopt("run", path, "--max-simulations", 8, "--workers", 1, "--no-report")
    hpcopt("export", path.with_name("run"))
    status = json.loads(hpcopt("status", path.with_name("run"), "--json").stdout)
    best = status["stages"][0]["best"]["controls"]
    exported = run_flow(path.with_name("run") / "export" / "npv.DATA")
    assert exported["FOPT"][-1] > 1.02 * run_flow(deck)["FOPT"][-1]
    for row, name in {"P2": "WGPT:P2", "I1": "WVIT:I1", "NORTH:production": "GLPT:NORTH"}.items():
        assert exported[name][-1] == pytest.approx(60 * sum(best[row]), rel=5e-3), row

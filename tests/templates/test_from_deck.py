import datetime
import json
import tomllib
from dataclasses import replace

import pytest
from support.deck_studies import assert_is_the_deck, initial_rates, study_of
from support.decks import (
    CONTROLS,
    FT,
    MSCF,
    PLAIN,
    PSI,
    PUBLIC,
    STB,
    WELLS,
    needs_flow,
    needs_public,
    needs_wheel,
    run_flow,
    write_deck,
)
from support.studies import hpcopt

from hpcopt.errors import InputError
from hpcopt.study.load import load_study
from hpcopt.templates import write_study

MONTH = "TSTEP\n 30 /\n"
HISTORY = (
    f"{WELLS}WCONHIST\n 'P*' OPEN LRAT 500 20 250 /\n/\n"
    "WCONINJE\n I1 GAS OPEN RATE 1900 1* 6000 /\n/\n"
    f"{MONTH}WCONHIST\n P1 OPEN ORAT 650 25 320 /\n/\n{MONTH}"
)
SCHEDULES = {
    "changing targets": PLAIN + "WELTARG\n P1 ORAT 300 /\n P2 BHP 2600 /\n/\nTSTEP\n 7.5 50 /\n",
    "alternating": PLAIN
    + f"WCONINJE\n I1 WATER OPEN RATE 500 1* 6000 /\n/\n{MONTH}{CONTROLS}{MONTH}",
    "shut and converted": PLAIN
    + f"WELOPEN\n P2 SHUT /\n/\n{MONTH}WCONINJE\n P2 WAT OPEN RATE 200 1* 5000 /\n/\n{MONTH}",
    "late well": PLAIN
    + "WELSPECS\n 'P\"3' NORTH 3 3 1* OIL /\n/\nCOMPDAT\n 'P\"3' 2* 1 1 OPEN 2* 0.5 /\n/\n"
    + f"WCONPROD\n 'P\"3' OPEN LRAT 3* 200 1* 1500 /\n/\n{MONTH}",
    "history": HISTORY + CONTROLS + MONTH * 3,
    "group control": f"{WELLS}{CONTROLS}WCONPROD\n 'P*' OPEN GRUP 5* 1500 /\n/\n"
    + f"GCONPROD\n FIELD ORAT 900 3* RATE /\n/\n{MONTH * 3}",
    "a mode with no control type": "UDQ\n ASSIGN FUOIL 700 /\n/\n"
    + PLAIN.replace("'ORAT' 800", "'ORAT' FUOIL"),
}


@needs_flow
@pytest.mark.parametrize("schedule", SCHEDULES.values(), ids=SCHEDULES)
def test_the_initial_controls_reproduce_the_deck(tmp_path, schedule):
    deck = write_deck(tmp_path, schedule)
    assert_is_the_deck(study_of(deck, tmp_path, flow=True), deck)


def test_the_study_starts_after_the_history(tmp_path):
    study = study_of(write_deck(tmp_path, SCHEDULES["history"]), tmp_path)
    assert (study.plan.start, study.plan.step_days) == (datetime.date(2030, 3, 2), (30, 30, 30))
    assert [well.initial[0] for well in study.definition.wells] == [800, 2800, 2000]


def test_a_history_alone_is_continued_at_its_last_rates(tmp_path):
    study = study_of(write_deck(tmp_path, HISTORY), tmp_path)
    assert (study.plan.start, sum(study.plan.step_days)) == (datetime.date(2030, 3, 2), 3600)
    found = [(well.types[0], well.initial[0]) for well in study.definition.wells]
    assert found == [("oil_rate", 650), ("liquid_rate", 520), ("gas_injection", 1900)]


def test_a_well_that_is_left_out_is_named(tmp_path):
    study = study_of(write_deck(tmp_path, SCHEDULES["a mode with no control type"]), tmp_path)
    assert [well.name for well in study.plan.wells] == ["P2", "I1"]
    assert '"P1" is left to the deck: no control type restates its ORAT' in study.path.read_text()


def test_daily_changes_are_averaged_over_fewer_steps(tmp_path):
    days = "".join(
        f"WELTARG\n P1 ORAT {400 + 200 * (d % 2)} /\n/\nTSTEP\n 1 /\n" for d in range(400)
    )
    study = study_of(write_deck(tmp_path, WELLS + CONTROLS + days), tmp_path)
    assert study.definition.wells[0].initial == (500,) * 20
    assert "only approximate" in study.path.read_text()


def test_a_deck_without_controls_gets_its_producers(tmp_path):
    study = study_of(write_deck(tmp_path, WELLS), tmp_path)
    assert [(well.name, well.types[0]) for well in study.plan.wells] == [
        ("P1", "bhp"),
        ("P2", "bhp"),
    ]


def test_a_deck_without_wells_is_refused(tmp_path):
    with pytest.raises(InputError, match="found no well"):
        study_of(write_deck(tmp_path, MONTH), tmp_path)


def test_prices_are_in_the_decks_units(tmp_path):
    study = study_of(write_deck(tmp_path, metric=True), tmp_path)
    table = tomllib.loads(study.path.read_text())
    assert table["units"] == "metric"
    assert table["economics"]["oil_price"] == pytest.approx(82 * 6.28981, rel=1e-5)


@needs_wheel
def test_one_model_in_field_and_in_metric_has_one_npv_and_carbon_credit(tmp_path):
    metric = PLAIN
    for field, size in {
        "0.5": FT,
        "800": STB,
        "1500": PSI,
        "2800": PSI,
        "2000": MSCF,
        "6000": PSI,
    }.items():
        metric = metric.replace(f" {field} ", f" {float(field) * size} ")
    points = []
    for deck in (
        write_deck(tmp_path / "field"),
        write_deck(tmp_path / "metric", metric, metric=True),
    ):
        hpcopt("init", deck.parent, "--deck", deck, "--no-simulate")
        points.append(json.loads(hpcopt("evaluate", deck.with_name("study.toml"), "--json").stdout))
    for name in ("npv", "npctc", "npctc_stored"):
        assert points[1][name] == pytest.approx(points[0][name], rel=1e-3)
    credit = 2000 * 0.0526 * 35 * sum(1.1 ** (-(day + 0.5) / 365) for day in range(120))
    assert points[0]["npctc"] == pytest.approx(credit, rel=1e-3)


@needs_public
@pytest.mark.parametrize(
    ("deck", "wells", "days", "co2"),
    [
        ("spe1/SPE1CASE1.DATA", 2, 3650, None),
        ("spe1/SPE1CASE2.DATA", 2, 3650, None),
        ("spe5/SPE5CASE1.DATA", 3, 8034, ("FNIR", "FNPR")),
        ("egg/EGG_MODEL_FLOW.DATA", 12, 3600, None),
        ("brugge/BRUGGE_CO2.DATA", 30, 3600, ("FGIR", "FGPR")),
    ],
)
def test_the_public_decks_give_valid_studies(tmp_path, deck, wells, days, co2):
    study = study_of(PUBLIC / deck, tmp_path)
    assert (len(study.plan.wells), sum(study.plan.step_days)) == (wells, days)
    assert study.model.co2_rates == co2


@needs_flow
@needs_public
def test_spe1_gives_the_oil_of_flow_run_directly(tmp_path):
    study = study_of(PUBLIC / "spe1/SPE1CASE1.DATA", tmp_path)
    (tmp_path / "SPE1.DATA").write_bytes((PUBLIC / "spe1/SPE1CASE1.DATA").read_bytes())
    oil = initial_rates(study)["FOPR"] @ study.plan.step_days
    assert oil == pytest.approx(run_flow(tmp_path / "SPE1.DATA")["WOPT:PROD"][-1], rel=5e-3)


@needs_flow
@needs_public
def test_egg_injects_water_on_a_realization(tmp_path):
    path = write_study(tmp_path, None, PUBLIC / "egg/EGG_MODEL_FLOW.DATA", simulate=False)
    text = path.read_text().replace("steps = 20\nstep_days = 180", "steps = 1\nstep_days = 1")
    path.write_text(f'{text}[realizations]\nfolders = "{PUBLIC}/egg/realizations/*"\n')
    rates = initial_rates(load_study(path))
    assert (rates["FWIR"], rates["FGPR"]) == pytest.approx((8 * 79.5, 0), rel=1e-4)


OBSERVED = f"{WELLS}WCONHIST\n 'P*' OPEN ORAT 500 /\n/\nWCONINJH\n I1 GAS OPEN 900 /\n/\n{MONTH}"
PREDICTED = "WCONPROD\n {} OPEN ORAT 400 4* 1500 /\n/\n"
AGAIN = "WCONHIST\n 'P*' OPEN ORAT 450 /\n/\n"


@pytest.mark.parametrize(
    ("rest", "start"),
    [
        (AGAIN + PREDICTED.format("'P*'") + MONTH * 3, 30),
        (AGAIN + PREDICTED.format("P1") + MONTH * 3, 30),
        (AGAIN + MONTH + PREDICTED.format("P1") + MONTH * 3, 60),
        (PREDICTED.format("P1") + MONTH + AGAIN + MONTH + PREDICTED.format("'P*'") + MONTH, 90),
        (PREDICTED.format("'P*'") + MONTH + "WCONHIST\n P2 SHUT ORAT 0 /\n/\n" + MONTH, 30),
        (AGAIN + MONTH * 2, 90),
        (AGAIN, 30),
    ],
)
def test_the_forecast_starts_where_no_more_rates_are_observed(tmp_path, rest, start):
    study = study_of(write_deck(tmp_path, OBSERVED + rest), tmp_path)
    assert study.plan.start == datetime.date(2030, 1, 1) + datetime.timedelta(days=start)
    assert "replace observed" not in " ".join(study.model.notes(study.plan))
    earlier = replace(study.plan, start=start - 10.0)
    assert "replace observed" in " ".join(study.model.notes(earlier))


def test_a_well_whose_connections_were_all_shut_is_left_out(tmp_path):
    plug = "COMPDAT\n P2 2* 1 2 {} /\n/\n" + MONTH
    study = study_of(
        write_deck(tmp_path, OBSERVED + plug.format("SHUT") + plug.format("OPEN")), tmp_path
    )
    assert [well.name for well in study.plan.wells] == ["P1", "I1"]


def test_a_study_near_its_deck_can_be_moved_with_it(tmp_path):
    study = study_of(write_deck(tmp_path / "field" / "model"), tmp_path / "field")
    assert tomllib.loads(study.path.read_text())["simulator"]["deck"] == "../model/MODEL.DATA"

"""Every run of a deck compares itself with the untouched deck, and says which Flow it used."""

import json
import sys

import pytest
from support.deck_studies import differences, study_of, write_deck_study
from support.decks import PLAIN, PUBLIC, needs_flow, needs_public, needs_wheel, write_deck
from support.schedules import NETWORK, RUNSPEC, wider_schedule
from support.studies import hpcopt, status

from benchmarks.population.problems import write_problem
from hpcopt import open_run
from hpcopt.simulators.base import run_case
from hpcopt.simulators.flow import wheel
from hpcopt.study.load import load_study

pytestmark = needs_wheel

STUDY = """[schedule]
steps = 2
step_days = 60
[[controls]]
wells = ["P1"]
type = "oil_rate"
bounds = [100, 900]
"""
# A simulator that reads our WELTARG as if it were for the other producer, and counts its runs.
MISREADER = f"""
echo run >> "$(dirname "$0")/calls.txt"
sed -i "s/'P1' 'ORAT' \\([0-9.]*\\) \\//'P2' 'BHP' 2900 \\//" CASE.DATA
exec {sys.executable} {wheel.__file__} BlackOilSimulator CASE.DATA
"""


@pytest.mark.parametrize("seed", range(8))
def test_a_random_schedule_raises_no_alarm(tmp_path, seed):
    schedule = wider_schedule(seed).replace(NETWORK, "")  # Flow fails on its wells without tables
    deck = write_deck(tmp_path, schedule, runspec=RUNSPEC)
    assert differences(study_of(deck, tmp_path)) == []


@needs_public
@needs_flow
@pytest.mark.parametrize("name", ["spe1/SPE1CASE2", "spe3-cycling/CYCLE", "egg-coarse/EGG_COARSE"])
def test_a_public_deck_raises_no_alarm(tmp_path, name):
    assert differences(study_of(PUBLIC / f"{name}.DATA", tmp_path)) == []


@pytest.mark.parametrize("name", ["gas-field-11", "storage-11"])
def test_the_simulators_own_whims_raise_no_alarm(tmp_path, name):
    """Nudged, Flow cuts the first's long steps otherwise, and keeps a well of the second."""
    assert differences(load_study(write_problem(name, PUBLIC, tmp_path))) == []


def test_a_comparison_that_is_cut_short_claims_no_agreement(tmp_path):
    study = write_problem("storage-11", PUBLIC, tmp_path)
    run = hpcopt("run", study, "--max-simulations", 3, "--workers", 1, "--no-report", code=3)
    for said in (run.stdout, hpcopt("evaluate", study, "--compare").stdout):
        assert "are not compared from" in said
        assert "as hpcopt writes them, give" not in said
    found = json.loads(hpcopt("evaluate", study, "--compare", "--json").stdout)["comparison"]
    assert not found["agrees"] and "are not compared from" in found["caveats"][0]


def test_a_rate_that_is_three_in_a_hundred_off_is_found(tmp_path):
    study = load_study(write_deck_study(tmp_path, PLAIN, STUDY))
    check = study.model.self_check(study.plan, 0)
    own = run_case(tmp_path, check.untouched, study.case(study.definition.initial, 0)).rates
    [said] = check.judge(own, own | {"WGIR:I1": 1.03 * own["WGIR:I1"]}).differences
    assert said.startswith("gas injected (WGIR) of well I1")


def test_a_misread_deck_is_said_everywhere_with_the_well_the_date_and_the_quantity(tmp_path):
    study = write_deck_study(tmp_path, PLAIN, STUDY)
    (tmp_path / "misread.sh").write_text(MISREADER)
    study.write_text(
        study.read_text().replace('"flow"', '"command"\ncommand = ["sh", "misread.sh"]')
    )
    said = hpcopt("run", study, "--max-simulations", 5, "--workers", 2).stdout
    run = tmp_path / "run"
    found = status(run)
    assert found["simulations"]["finished"] == found["stages"][0]["simulations"] == 5
    assert len((tmp_path / "calls.txt").read_text().split()) == 5
    assert open_run(run).sizes["simulation"] == 3
    first_screen = (run / "report.html").read_text().partition('id="result"')[0]
    for text in (said, (run / "hpcopt.log").read_text(), found["cautions"][0], first_screen):
        assert "not the deck" in text
        assert "of well P2" in text
        assert "2030-03-02" in text
    assert "not the deck" in hpcopt("evaluate", study, "--compare").stdout


@needs_flow
def test_a_run_names_its_flow_and_what_that_ignores_and_takes_no_other(tmp_path):
    schedule = PLAIN.replace("TSTEP", "WCYCLE\n P2 10 10 /\n/\nTSTEP")
    study = write_deck_study(tmp_path, schedule, f'executable = "flow"\n{STUDY}')
    hpcopt("run", study, "--max-simulations", 4, "--workers", 1, "--no-report")
    found = status(tmp_path / "run")
    assert found["simulator"].startswith("Flow 20")
    if "2022" in found["simulator"]:
        assert "ignores WCYCLE" in found["warnings"][0]
        study.write_text(study.read_text().replace('executable = "flow"', ""))
        hpcopt("resume", tmp_path / "run", "--max-simulations", 5, "--no-report")
        assert status(tmp_path / "run")["simulator"] == found["simulator"]
        hpcopt(
            "run", study, "--out", run := tmp_path / "wheel", "--max-simulations", 1, "--no-report"
        )
        study.write_text(study.read_text().replace("[schedule]", 'executable = "flow"\n[schedule]'))
        refused = hpcopt("resume", run, "--max-simulations", 9, code=1)
        assert "Flow 2022.10 gave the last" in refused.stderr
        assert status(run)["simulations"] == {"finished": 1, "failed": 0}


def test_the_deck_and_a_simulations_folder_can_be_seen(tmp_path):
    study = write_deck_study(tmp_path, PLAIN, STUDY)
    hpcopt("check", study, "--write", tmp_path / "deck")
    assert "'P1' 'ORAT' 500 /" in (tmp_path / "deck" / "INITIAL.SCH").read_text()
    found = json.loads(hpcopt("evaluate", study, "--json", "--keep", tmp_path / "kept").stdout)
    assert "wheel" in found["simulator"]
    assert (tmp_path / "kept" / "realization-0" / "CASE.UNSMRY").is_file()
    assert "not empty" in hpcopt("evaluate", study, "--keep", tmp_path / "kept", code=2).stderr

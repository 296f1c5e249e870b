"""Runs of a deck with a history, and of an ensemble as ERT leaves it."""

import json
import shutil
import sys

import pytest
from support.deck_studies import write_deck_study
from support.decks import CONTROLS, PLAIN, WELLS, deck_text, needs_wheel
from support.studies import hpcopt, start, status, wait_until

from hpcopt.simulators.flow import wheel
from hpcopt.study.load import load_study

pytestmark = needs_wheel

HISTORY = f"{WELLS}WCONHIST\n 'P*' OPEN ORAT 300 15 150 /\n/\nTSTEP\n 12*30 /\n{CONTROLS}"
HISTORY += "TSTEP\n 12*10 /\n"  # in longer steps, those that a restart takes would show
STUDY = """[schedule]
start = 360
steps = 2
step_days = 60
[[controls]]
wells = ["P1"]
type = "oil_rate"
bounds = [100, 900]
[realizations]
files = "perm*.inc"
replaces = "perm0.inc"
"""
# It notes what kind each run is. With a file `forgets`, it injects less after a restart.
COUNTING = f"""
here=$(dirname "$0"); kind=unbroken
grep -q RPTRST CASE.DATA && kind=history
grep -q SKIPREST CASE.DATA && kind=restart
echo $kind >> "$here/calls.txt"
[ $kind = restart -a -e "$here/forgets" ] && sed -i "s/ 2000 1/ 1900 1/" CASE.DATA
exec {sys.executable} {wheel.__file__} BlackOilSimulator CASE.DATA
"""


def counting_study(folder):
    study = write_deck_study(folder, HISTORY, STUDY, perm="INCLUDE\n 'perm0.inc' /\n")
    for number in range(2):
        (folder / f"perm{number}.inc").write_text(f"PERMX\n 40*{60 + 30 * number} /\n")
    (folder / "count.sh").write_text(COUNTING)
    study.write_text(study.read_text().replace('"flow"', '"command"\ncommand = ["sh", "count.sh"]'))
    return study


def calls(folder, kind):
    path = folder / "calls.txt"
    return path.read_text().split().count(kind) if path.exists() else 0


def test_each_history_is_simulated_once_through_a_kill_a_loss_and_a_new_run(tmp_path):
    study, run = counting_study(tmp_path), tmp_path / "run"
    assert (
        "12 report steps, about 52% of a simulation; simulated once"
        in hpcopt("check", study).stdout
    )
    with start("run", study, "--max-simulations", 9, "--workers", 2, "--no-report") as first:
        wait_until(lambda: len(list(run.glob("histories/*.zip"))) == 2)
        first.kill()
    hpcopt("resume", run, "--no-report")
    found = status(run)
    assert (found["history"], found["cautions"]) == ("once", [])
    assert found["simulations"] == {"finished": 9, "failed": 0}
    assert calls(tmp_path, "history") == 2
    hpcopt(
        "run",
        study,
        "--from",
        run,
        "--out",
        tmp_path / "next",
        "--max-simulations",
        4,
        "--no-report",
    )
    assert (calls(tmp_path, "history"), status(tmp_path / "next")["history"]) == (2, "once")
    shutil.rmtree(run / "histories")
    hpcopt("resume", run, "--max-simulations", 13, "--workers", 1, "--no-report")
    assert (calls(tmp_path, "history"), status(run)["simulations"]["failed"]) == (4, 0)
    hpcopt("export", run)
    unbroken = hpcopt("evaluate", study, "--controls", run / "export/npv_controls.csv", "--json")
    best = status(run)["stages"][0]["best"]
    assert json.loads(unbroken.stdout)["npv"] == pytest.approx(best["npv"], rel=5e-3)


def test_a_restart_that_loses_state_is_not_used_and_the_run_says_why(tmp_path):
    study = counting_study(tmp_path)
    (tmp_path / "forgets").touch()
    said = hpcopt("run", study, "--max-simulations", 9, "--workers", 2, "--no-report").stdout
    assert "Every simulation includes the history, since after a restart the" in said
    assert (calls(tmp_path, "restart"), status(tmp_path / "run")["history"]) == (1, "each_time")


def test_init_takes_an_ensemble_whose_main_files_are_numbered(tmp_path):
    for number, contact in {0: "6045", 2: "6030", 10: "6030"}.items():
        model = tmp_path / f"realization-{number}/iter-0/eclipse/model"
        model.mkdir(parents=True)
        (model.parent / "perm.inc").write_text("PERMX\n 40*70 /\n")
        text = deck_text(perm="INCLUDE\n '../perm.inc' /\n").replace("6045", contact)
        (model / f"NORTH-{number}.DATA").write_text(text)
    pattern = tmp_path / "realization-*/iter-0/eclipse/model/NORTH-*.DATA"
    hpcopt("init", study := tmp_path / "study", "--deck", pattern, "--no-simulate")
    done = hpcopt("evaluate", study, "--json")
    first, second, third = (each["npv"] for each in json.loads(done.stdout)["realizations"])
    assert first > 1.01 * second == 1.01 * third
    assert "NORTH-10.DATA) give the same results" in done.stderr
    other = model / "NORTH-10.DATA"
    other.write_text(other.read_text().replace("'P2'", "'P3'"))
    assert (
        'NORTH-10.DATA differs from the first: controls: no well "P2"'
        in hpcopt("check", study, code=2).stderr
    )


def test_a_short_history_or_each_time_leaves_the_deck_unbroken(tmp_path):
    text = STUDY.partition("[realizations]")[0]
    study = write_deck_study(tmp_path, HISTORY, f'history = "each_time"\n{text}')
    assert (
        'simulated each time, as the study has history = "each_time"'
        in hpcopt("check", study).stdout
    )
    study = write_deck_study(tmp_path, PLAIN, text.replace("360", "30"))
    assert load_study(study).model.history_share(load_study(study).plan) == (
        1,
        pytest.approx(0.2, abs=0.05),
    )

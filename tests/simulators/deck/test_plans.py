"""Drilling, positions and parameters in a deck, against Flow on a deck that was edited by hand."""

import json
import re

import numpy as np
import pytest
from support.deck_studies import write_deck_study
from support.decks import (
    CONTROLS,
    PLAIN,
    PUBLIC,
    WELLS,
    assert_same_volumes,
    make_plan,
    needs_flow,
    needs_public,
    needs_wheel,
    open_deck,
    run_flow,
    simulate,
    write_deck,
)
from support.studies import hpcopt, status

from hpcopt import open_run
from hpcopt.errors import InputError
from hpcopt.simulators.deck.lines import with_values
from hpcopt.study.load import load_study

LATE = (
    "WELSPECS\n P3 NORTH 3 3 1* OIL /\n/\nCOMPDAT\n P3 2* 1 1 OPEN 2* 0.5"
    " /\n/\nWEFAC\n P3 0.5 /\n/\n"
)
LATE += "WPIMULT\n P3 2 /\n/\nWCONPROD\n P3 OPEN ORAT 200 4* 1500 /\n/\n"
STEPS = "[schedule]\nsteps = 2\nstep_days = 60\n"


@needs_wheel
@pytest.mark.parametrize("limit", ["", "WECON\n 'P*' 1 /\n/\n"])
def test_a_well_opens_on_its_day_whenever_the_deck_drills_it(tmp_path, limit):
    schedule = f"{WELLS}{CONTROLS}{limit}TSTEP\n 3*30 /\n{LATE}TSTEP\n 30 /\n"
    plan = make_plan({"P1": "oil_rate"}, drilled=("P1", "P3", "I1"))
    model = open_deck(write_deck(tmp_path, schedule))
    rates = simulate(model, plan, {"P1": [300, 400]}, tmp_path, drilling={"P3": 15.0, "P1": 70.5})
    assert rates["WOPR:P3"] == pytest.approx([0.5 * 200 * 45 / 60, 0.5 * 200], rel=1e-4)
    assert rates["WOPR:P1"] == pytest.approx([0, 400 * 49.5 / 60], rel=1e-4)
    assert not rates["WGIR:I1"].any()


@needs_wheel
def test_a_well_that_is_drilled_after_a_history_opens_after_a_restart_too(tmp_path):
    model = open_deck(write_deck(tmp_path, f"{PLAIN}{LATE}"))
    plan = make_plan({}, drilled=("P3",), start=100.0)
    rates = simulate(model, plan, {}, tmp_path, drilling={"P3": 60.0}, histories=tmp_path / "kept")
    assert rates["WOPR:P3"] == pytest.approx([0, 100], rel=1e-4)
    with pytest.raises(InputError, match='"P1" flows before the first step'):
        model.bind(make_plan({}, drilled=("P1",), start=100.0))


@needs_flow
def test_a_slanted_well_moves_with_its_connections_and_gets_their_new_factors(tmp_path):
    def schedule(i, j, factor):
        own = (
            f"WELSPECS\n P3 NORTH {i} {j} 1* OIL /\n/\nCOMPDAT\n P3 2* 1 1 OPEN 1* {factor} 0.5 /\n"
        )
        own += (
            f" P3 {i + 1} {j} 2 2 OPEN 1* {factor} 0.5 /\n/\nWCONPROD\n P3 OPEN BHP 5* 2500 /\n/\n"
        )
        return f"{WELLS}{CONTROLS}{own}TSTEP\n 2*60 /\n"

    perm = "PERMX\n 10*20 10*200 10*30 10*300 /\n"
    model = open_deck(write_deck(tmp_path, schedule(2, 2, 3.5), perm=perm), executable="flow")
    for head, factor in (((3, 3), "1*"), ((2, 2), 3.5)):
        rates = simulate(model, make_plan({}, moved=("P3",)), {}, tmp_path, positions={"P3": head})
        direct = run_flow(write_deck(tmp_path / str(head[0]), schedule(*head, factor), perm=perm))
        assert_same_volumes(rates, direct, rel=1e-5)


@needs_flow
@needs_public
@pytest.mark.slow
def test_a_field_in_which_nothing_flows_at_first_is_simulated_in_short_steps(tmp_path):
    folder = PUBLIC / "egg-coarse"
    own = {path.name: path for path in (folder / "realizations/realization-0").iterdir()}
    options = ("--linear-solver=ilu0", "--initial-time-step-in-days=30")
    model = open_deck(folder / "EGG_COARSE.DATA", [own], executable="flow", options=options)
    plan = make_plan({}, days=(180,), units="metric", drilled=tuple(model.wells))
    opens = {"INJECT1": 120.0, "PROD4": 120.0}
    rates = simulate(model, plan, {}, tmp_path, drilling=opens, longest_time_step=10.0)
    assert rates["FWIT"][0] == pytest.approx(60 * rates["WWIR:INJECT1"][0] * 3, rel=1e-4)
    assert rates["FOPT"][0] > 0


def test_a_well_with_segments_is_refused_by_name(tmp_path):
    segments = "WELSEGS\n P1 6000 0 1* INC /\n 2 2 1 1 10 10 0.2 1E-4 /\n/\n"
    with pytest.raises(InputError, match=r'"P1" cannot be moved: it has segments'):
        open_deck(write_deck(tmp_path, WELLS + segments + CONTROLS)).bind(
            make_plan({}, moved=("P1",))
        )


@pytest.mark.parametrize(
    ("line", "value", "expected"),
    [
        (" P1 3*<X> / <X>", 0.5, " P1 3*0.5 / <X>"),
        (" P1 <X> -- <X>", "SHUT", " P1 'SHUT' -- <X>"),
        ("<X>", "END", "'END'"),
        (" 'W_<X>' <X> /", "a / b", " 'W_a / b' 'a / b' /"),
        (" DEFINE FUA 1-<X> / <X> /", -2, " DEFINE FUA 1+2 / -2 /"),
    ],
)
def test_a_value_stays_a_value(line, value, expected):
    assert with_values(f"{line}\n".encode(), {"X": value}).decode() == f"{expected}\n"


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["SKIN", "SIZE"], r"parameters\[1\]: <SIZE> stands nowhere"),
        (["SKN"], r"MODEL.DATA:\d+: <SKIN> has no entry"),
    ],
)
def test_a_parameter_or_a_placeholder_without_the_other_is_refused(tmp_path, names, words):
    entries = "".join(f'[[parameters]]\nname = "{name}"\nbounds = [0, 1]\n' for name in names)
    schedule = PLAIN.replace("2* 0.5 /", "2* 0.5 1* <SKIN> / -- not <SIZE>")
    with pytest.raises(InputError, match=words):
        load_study(write_deck_study(tmp_path, schedule, STEPS + entries))


TOGETHER = """[drilling]
wells = ["P1", "P2"]
days = 20
cost = {P1 = 100, P2 = 1e7}
optional = "P2"
[[positions]]
wells = "P1"
i = [2, 5]
spacing = 900
[[parameters]]
name = "SKIN"
bounds = [0, 8]
integer = true
[[controls]]
wells = "P1"
type = "bhp"
bounds = [2000, 2900]
"""


@needs_flow
@pytest.mark.slow
def test_all_decisions_together_give_a_plan_that_flow_and_evaluate_reproduce(tmp_path):
    schedule = f"{WELLS}{CONTROLS}TSTEP\n 2*60 /\n".replace("2* 0.5 /", "2* 0.5 1* <SKIN> /")
    text = f'executable = "flow"\n{STEPS}{TOGETHER}'
    hole = "ACTNUM\n 12*1 0 27*1 /\nPERMX\n 20*100 20*40 /\n"
    study, run = write_deck_study(tmp_path, schedule, text, perm=hole), tmp_path / "run"
    hpcopt("run", study, "--max-simulations", 28, "--workers", 2)
    best, data = status(run)["stages"][0]["best"], open_run(run)
    assert best["drilling"] == [{"well": "P1", "opens_day": 20.0}]
    assert (best["off_target"], best["shut"]) == ([], [])
    assert best["controls"]["P1"] == pytest.approx([2000, 2000], abs=100)
    i, j = (data[axis].sel(well="P1").values for axis in "ij")
    assert not ((i == 3) & (j == 3)).any()
    for other in ((1, 1), (5, 1)):
        assert np.hypot(400 * (i - other[0]), 500 * (j - other[1])).min() >= 900
    hpcopt("export", run)
    again = hpcopt("evaluate", study, "--controls", run / "export/npv_controls.csv", "--json")
    assert json.loads(again.stdout)["npv"] == best["npv"]
    assert run_flow(run / "export/npv.DATA")["FOPT"][-1] - 100 == pytest.approx(
        best["npv"], rel=5e-3
    )
    page = (run / "report.html").read_text()
    assert re.search(r"<td>P2</td><td>Left out</td>\s*<td class=\"number\">-\$(9\.9|10\.0)", page)
    assert "opens 2030-01-21" in page

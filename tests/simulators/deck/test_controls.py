"""Each type of control, wells that must stay shut, and cycles of water and gas, in both Flows."""

from dataclasses import replace

import numpy as np
import pytest
from support.decks import (
    CONTROLS,
    WELLS,
    assert_same_volumes,
    make_case,
    make_plan,
    needs_flow,
    needs_wheel,
    open_deck,
    run_flow,
    simulate,
    write_deck,
)
from support.schedules import RUNSPEC, TUBING, action

from hpcopt.errors import InputError
from hpcopt.simulators.controls import WellPlan

both_flows = pytest.mark.parametrize(
    "executable", [pytest.param(None, marks=needs_wheel), pytest.param("flow", marks=needs_flow)]
)
MONTH = "TSTEP\n 30 /\n"
ON_TUBING = f"""{TUBING}{WELLS}WCONPROD
 P1 OPEN ORAT 800 4* 1000 1* 1 /
/
WCONINJE
 I1 GAS OPEN RATE 2000 1* 6000 1* 1 /
/
"""
# Without, and with something that lets the simulator shut the wells.
LIMITS = ["", "WECON\n P1 1 /\n/\nWELOPEN\n I1 SHUT 0 0 2 /\n/\n"]
# For each well: a type, the summary name that shows it, and two values.
TARGETS = {
    "P1": [
        ("gas_rate", "WGPR", 300, 200),
        ("water_rate", "WWPR", 15, 10),
        ("reservoir_rate", "WVPR", 700, 900),
        ("bhp", "WBHP", 2500, 2400),
    ],
    "I1": [
        ("gas_injection_reservoir_rate", "WVIR", 900, 600),
        ("gas_injection_bhp", "WBHP", 3300, 3400),
        ("water_injection_reservoir_rate", "WVIR", 500, 700),
        ("water_injection_bhp", "WBHP", 3700, 3900),
    ],
}


def model_of(folder, schedule, executable):
    return open_deck(write_deck(folder, schedule, runspec=RUNSPEC), executable=executable)


@both_flows
@pytest.mark.parametrize("limit", LIMITS)
def test_each_type_meets_its_target_in_each_step(tmp_path, executable, limit):
    types = {w: tuple(kind for kind, *_ in rows for _ in "12") for w, rows in TARGETS.items()}
    controls = {w: [value for row in rows for value in row[2:]] for w, rows in TARGETS.items()}
    model = model_of(tmp_path, ON_TUBING + limit, executable)
    rates = simulate(model, make_plan(types, days=[10] * 8), controls, tmp_path)
    for well, rows in TARGETS.items():
        found = [rates[f"{rows[step // 2][1]}:{well}"][step] for step in range(8)]
        assert found == pytest.approx(controls[well], rel=0.01), well


@both_flows
@pytest.mark.parametrize("limit", LIMITS)
def test_tubing_head_pressures_are_met_in_each_step(tmp_path, executable, limit):
    plan = make_plan({"P1": "thp", "I1": "gas_injection_thp"}, days=[10] * 3)
    controls = {"P1": [900, 800, 850], "I1": [3100, 3300, 3200]}
    rates = simulate(model_of(tmp_path, ON_TUBING + limit, executable), plan, controls, tmp_path)
    for well, values in controls.items():
        assert rates[f"WTHP:{well}"] == pytest.approx(values, rel=1e-4)


def test_a_tubing_head_pressure_needs_a_table(tmp_path):
    with pytest.raises(InputError, match=r'"P1" is on tubing-head pressure, but .* no VFP table'):
        open_deck(write_deck(tmp_path)).bind(make_plan({"P1": "thp"}))


@both_flows
def test_groups_meet_their_targets_and_keep_their_other_limits(tmp_path, executable):
    schedule = f"{WELLS}WCONPROD\n 'P*' OPEN GRUP 5* 1500 /\n/\n"
    schedule += "WCONINJE\n I1 WATER OPEN GRUP 2* 6000 /\n/\n"
    schedule += f"GCONPROD\n FIELD ORAT 900 2* 1000 RATE /\n/\n{MONTH * 3}"
    rows = (
        WellPlan("oil", ("oil_rate",) * 3, (None,) * 3, group="FIELD"),
        WellPlan("water", ("water_injection",) * 3, (None,) * 3, group="INJ"),
    )
    plan = replace(make_plan({}, days=[30] * 3), wells=rows)
    controls = {"oil": [600, 900, 2000], "water": [800, 400, 1200]}
    rates = simulate(model_of(tmp_path, schedule, executable), plan, controls, tmp_path)
    assert [*rates["FOPR"][:2], rates["FLPR"][2]] == pytest.approx([600, 900, 1000], rel=1e-3)
    assert rates["GWIR:INJ"] == pytest.approx(controls["water"], rel=1e-3)


PLUG = "COMPDAT\n P1 2* 1 2 {} 2* 0.5 /\n/\nTSTEP\n 15 /\n"
OBSERVED = f"{WELLS}WCONHIST\n P1 OPEN ORAT 800 /\n/\n"
# Each closes P1 within 30 days, and leaves nothing that would close it again.
CLOSED = {
    "economic limit": f"{WELLS}{CONTROLS}WECON\n P1 5000 /\n/\n{MONTH}WECON\n P1 0 /\n/\n",
    "action": WELLS + CONTROLS + action(1, 100, "P1") + MONTH,
    "action in a history": OBSERVED + action(1, 100, "P1") + MONTH,
    "connections": WELLS + CONTROLS + PLUG.format("SHUT") + PLUG.format("OPEN"),
    "connections in a history": OBSERVED + PLUG.format("SHUT") + PLUG.format("OPEN"),
    "connections one by one": f"{OBSERVED}WELOPEN\n P1 SHUT 5 4 1 /\n P1 SHUT 0 0 2 /\n/\n{MONTH}"
    "WELOPEN\n P1 OPEN 0 0 0 /\n/\n",
}


@both_flows
@pytest.mark.parametrize("schedule", CLOSED.values(), ids=CLOSED)
def test_a_well_that_was_closed_before_the_first_step_stays_closed(tmp_path, executable, schedule):
    plan = make_plan({"P1": "oil_rate"}, start=35.0)
    model = model_of(tmp_path, schedule + MONTH * 5, executable)
    assert not simulate(model, plan, {"P1": [700, 900]}, tmp_path)["WOPR:P1"].any()


@both_flows
@pytest.mark.parametrize(("oil", "liquid"), [(100, [0, 0]), (1e9, [700, 900])])
def test_another_type_than_the_decks_reopens_nothing(tmp_path, executable, oil, liquid):
    model = model_of(tmp_path, WELLS + CONTROLS + action(1, oil, "P1") + MONTH * 5, executable)
    plan = make_plan({"P1": "liquid_rate"}, start=30.0)
    rates = simulate(model, plan, {"P1": [700, 900]}, tmp_path)
    assert rates["WLPR:P1"] == pytest.approx(liquid, rel=1e-4)


@both_flows
def test_a_well_on_observed_rates_that_no_action_shut_takes_its_controls(tmp_path, executable):
    model = model_of(tmp_path, OBSERVED + action(1, 1e9, "P1") + MONTH, executable)
    plan = make_plan({"P1": "oil_rate"}, days=[20] * 3, start=30.0, limit=2000)
    rates = simulate(model, plan, {"P1": [700, 500, 9000]}, tmp_path)
    assert [*rates["WOPR:P1"][:2], rates["WBHP:P1"][2]] == pytest.approx([700, 500, 2000], rel=1e-4)


@both_flows
@pytest.mark.parametrize("wells", [{"P1": "oil_rate"}, {"P2": "oil_rate"}])
def test_a_stopped_well_gives_nothing_until_it_is_opened(tmp_path, executable, wells):
    schedule = f"{WELLS}WCONPROD\n 'P*' OPEN ORAT 300 /\n/\n{MONTH}WELOPEN\n P2 STOP /\n/\n"
    schedule += f"{MONTH}WELTARG\n P2 ORAT 300 /\n/\n{MONTH}WELOPEN\n P2 OPEN /\n/\n{MONTH}"
    plan, controls = make_plan(wells, days=[30] * 4), dict.fromkeys(wells, 300)
    rates = simulate(model_of(tmp_path, schedule, executable), plan, controls, tmp_path)
    assert rates["FOPR"] == pytest.approx([600, 300, 300, 600], rel=1e-3)


@needs_flow
def test_a_well_that_could_not_flow_is_tried_again_only_with_a_new_target(tmp_path):
    schedule = f"{WELLS}WCONPROD\n P1 OPEN BHP 5* 3100 /\n/\n"
    schedule += f"WCONINJE\n I1 WATER OPEN RATE 900 1* 6000 /\n/\n{MONTH * 4}"
    model, plan = model_of(tmp_path, schedule, "flow"), make_plan({"P1": "bhp"})
    assert run_flow(tmp_path / "MODEL.DATA")["FOPT"][-1] == 0
    assert not simulate(model, plan, {"P1": 3100}, tmp_path)["FOPR"].any()
    assert simulate(model, plan, {"P1": [3100, 3101]}, tmp_path)["FOPR"][1] > 100


def cycles(water_well, water_first):
    def row(name, kind, **others):
        return WellPlan(name, (kind,) * 3, (None,) * 3, **others)

    rows = (
        row("I1", "gas_injection", share="share"),
        row("water", "water_injection", well=water_well, share="share"),
        row("share", "gas_share", water_first=water_first),
    )
    return replace(make_plan({}, days=[40] * 3), wells=rows)


@needs_flow
@pytest.mark.parametrize(("water_well", "water_first"), [("I1", False), ("P2", True)])
def test_a_cycle_is_split_at_its_share_here_and_in_the_export(tmp_path, water_well, water_first):
    def inject(phase, rate, days):
        well, other = ("I1", water_well) if phase == "GAS" else (water_well, "I1")
        shut = f"WELOPEN\n {other} SHUT /\n/\n"
        return f"{shut}WCONINJE\n {well} {phase} OPEN RATE {rate} 1* 6000 /\n/\nTSTEP\n {days} /\n"

    start = f"{WELLS}WCONPROD\n P1 OPEN ORAT 800 4* 1500 /\n/\n"
    start += f"WCONINJE\n {water_well} WATER SHUT RATE 1 1* 6000 /\n/\n"
    model = model_of(tmp_path, start + inject("GAS", 1, "25 95"), "flow")
    plan = cycles(water_well, water_first)
    controls = {"I1": [2000, 1000, 1500], "water": [300, 400, 500], "share": [0.25, 1, 0]}
    rates = simulate(model, plan, controls, tmp_path)
    assert rates["FGIR"] == pytest.approx([500, 1000, 0], rel=1e-4, abs=1e-3)
    assert rates["FWIR"] == pytest.approx([225, 0, 500], rel=1e-4, abs=1e-3)
    first = inject("GAS", 2000, 10) + inject("WATER", 300, "15 15")
    if water_first:
        first = inject("WATER", 300, "25 5") + inject("GAS", 2000, 10)
    by_hand = start + first + inject("GAS", 1000, 40) + inject("WATER", 500, 40)
    exported = run_flow(model.export(plan, make_case(plan, controls, tmp_path), "NPV")[1])
    direct = run_flow(write_deck(tmp_path / "by hand", by_hand))
    assert_same_volumes(rates, exported, rel=1e-6)
    assert_same_volumes(rates, direct)
    days = [10, 30, 40]
    gas = [np.interp(days, each["TIME"], each["FGIT"]) for each in (exported, direct)]
    assert gas[0] == pytest.approx(gas[1], abs=1)


@needs_wheel
def test_cycles_pause_while_the_deck_shuts_their_wells(tmp_path):
    schedule = f"{WELLS}{CONTROLS}TSTEP\n 40 /\nWELOPEN\n I1 SHUT /\n/\nTSTEP\n 50 /\n"
    model = model_of(tmp_path, f"{schedule}WELOPEN\n I1 OPEN /\n/\n{MONTH}", None)
    rates = simulate(model, cycles("I1", False), {"I1": 1000, "water": 400, "share": 0.5}, tmp_path)
    assert [*rates["FGIR"], *rates["FWIR"]] == pytest.approx([500, 0, 250, 200, 0, 200], rel=1e-4)

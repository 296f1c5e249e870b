"""The study's controls in a deck's schedule, against Flow on a deck that was edited by hand."""

import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.decks import (
    CONTROLS,
    OWN,
    PLAIN,
    TYPES,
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
    written,
)

from hpcopt.errors import InputError

MONTH = "TSTEP\n 30 /\n"
FIRST = WELLS + CONTROLS + MONTH
REST = "TSTEP\n 3*30 /\n"
LATE = "WELSPECS\n P3 NORTH 3 3 1* OIL /\n/\nCOMPDAT\n P3 2* 1 1 OPEN 2* 0.5 /\n/\n"
LATE_OPEN = "WCONPROD\n P3 OPEN ORAT {} 4* 1500 /\n/\n"
HISTORY = (
    f"{WELLS}WCONHIST\n 'P*' OPEN ORAT 500 20 250 /\n/\nWCONINJH\n I1 GAS OPEN 900 /\n/\n"
    "DATES\n 1 FEB 2030 /\n/\nWCONHIST\n P1 OPEN RESV 650 25 320 /\n/\nDATES\n 1 MAR 2030 /\n/\n"
)
ACTION = "ACTIONX\n A 1 /\n WOPT 'P1' > 20000 /\n/\n{}\n/\nENDACTIO\n"
ACTDIMS = "UNIFOUT\nACTDIMS\n 4 /\n"

# Schedules in which P1 has a target of 800, which the study replaces.
KEPT = {
    "late well": FIRST + LATE + LATE_OPEN.format(300) + REST,
    "shut and opened": FIRST + f"WELOPEN\n P1 SHUT /\n/\n{MONTH * 2}WELOPEN\n 'P*' /\n/\n{MONTH}",
    "later limit": FIRST.replace("4* 1500", "2* 5000 1* 1500")
    + "WELTARG\n 'P*' LRAT 400 /\n/\n"
    + REST,
    "later pressure limit": FIRST + "WCONPROD\n 'P*' OPEN ORAT 800 4* 2700 /\n/\n" + REST,
    "multiplied limit": FIRST + "WTMULT\n P1 BHP 1.8 /\n/\n" + REST,
    "well list": FIRST + "WLIST\n '*L' NEW P1 P2 /\n/\nWELTARG\n '*L' BHP 2750 /\n/\n" + REST,
    "shut connection": FIRST + "WELOPEN\n P1 SHUT 0 0 2 /\n/\n" + REST,
    "group limit": FIRST + "GCONPROD\n FIELD ORAT 500 3* RATE /\n/\n" + REST,
    "efficiency": FIRST + "WEFAC\n P1 0.5 /\n/\n" + REST,
    "economic limit": FIRST + f"WECON\n P1 5000 /\n/\n{MONTH}WECON\n P1 0 /\n/\n{MONTH * 2}",
    "tested well": FIRST
    + f"WECON\n P1 5000 /\n/\nWTEST\n P1 40 E /\n/\n{MONTH}WECON\n P1 0 /\n/\n{MONTH * 2}",
    "shutting action": WELLS + CONTROLS + ACTION.format("WELOPEN\n '?' SHUT /") + MONTH + REST,
    "report times off the steps": WELLS
    + CONTROLS
    + "TSTEP\n 45 /\nWEFAC\n P2 .5 /\n/\nTSTEP\n 15 60 /\n",
}


@needs_flow
@pytest.mark.parametrize("schedule", KEPT.values(), ids=KEPT)
def test_all_else_in_the_schedule_stays_at_its_date(tmp_path, schedule):
    model = open_deck(write_deck(tmp_path, schedule, runspec=ACTDIMS), executable="flow")
    rates = simulate(model, make_plan({"P1": "oil_rate"}), {"P1": 700}, tmp_path)
    edited = schedule.replace("'ORAT' 800", "'ORAT' 700").replace(
        "'P*' OPEN ORAT 800 4* 2700", "P1 OPEN ORAT 700 4* 2700 /\n P2 OPEN ORAT 800 4* 2700"
    )
    assert_same_volumes(rates, run_flow(write_deck(tmp_path / "by hand", edited, runspec=ACTDIMS)))


@needs_wheel
@pytest.mark.parametrize("name", ["economic limit", "shutting action"])
def test_the_next_step_does_not_reopen_a_well_that_the_simulator_shut(tmp_path, name):
    model = open_deck(write_deck(tmp_path, KEPT[name], runspec=ACTDIMS))
    rates = simulate(model, make_plan(TYPES), OWN | {"P1": [700, 900]}, tmp_path)
    assert rates["WOPR:P1"][0] > 300
    assert rates["WOPR:P1"][1] == 0


@needs_flow
@pytest.mark.parametrize("executable", [None, "flow"])
@pytest.mark.parametrize("extra", ["", "WECON\n 'P*' 1 /\n/\nWELOPEN\n I1 SHUT 0 0 2 /\n/\n"])
def test_a_rate_of_zero_shuts_a_well_for_that_step(tmp_path, executable, extra):
    model = open_deck(write_deck(tmp_path, WELLS + CONTROLS + extra), executable=executable)
    controls = {"P1": [0, 500, 0, 300], "P2": 2700, "I1": [1000, 0, 0, 1500]}
    rates = simulate(model, make_plan(TYPES, days=[20] * 4), controls, tmp_path)
    assert rates["WOPR:P1"] == pytest.approx(controls["P1"], rel=1e-4)
    assert rates["WGIR:I1"] == pytest.approx(controls["I1"], rel=1e-4)


@needs_wheel
def test_each_control_type_is_achieved_and_a_well_may_alternate(tmp_path):
    types = {
        "P1": ("liquid_rate", "oil_rate", "bhp"),
        "I1": ("water_injection", "gas_injection", "water_injection"),
    }
    plan = make_plan(types, days=[10.25, 47, 100])
    rates = simulate(
        open_deck(write_deck(tmp_path)),
        plan,
        {"P1": [600, 900, 1200], "I1": [400, 1500, 300]},
        tmp_path,
    )
    achieved = [rates["WLPR:P1"][0], rates["WOPR:P1"][1], rates["WBHP:P1"][2]]
    assert achieved == pytest.approx([600, 900, 1200], rel=1e-4)
    assert rates["WOPR:P1"][2] > 900  # the deck's target of 800 is gone
    assert rates["FWIR"] == pytest.approx([400, 0, 300], rel=1e-4, abs=1e-3)
    assert rates["FGIR"] == pytest.approx([0, 1500, 0], rel=1e-4, abs=1e-3)


@needs_wheel
def test_a_well_held_back_by_its_pressure_limit_gives_what_it_achieved(tmp_path):
    plan = make_plan({"I1": "gas_injection"}, limit=3200)
    rates = simulate(open_deck(write_deck(tmp_path)), plan, {"I1": 50_000}, tmp_path)
    assert rates["WBHP:I1"] == pytest.approx(3200, rel=1e-5)
    assert (rates["FGIR"] < 10_000).all()


@needs_flow
@pytest.mark.parametrize("start", [datetime.date(2030, 3, 1), 59.0])
def test_the_controls_follow_a_history(tmp_path, start):
    model = open_deck(write_deck(tmp_path, HISTORY), executable="flow")
    plan = make_plan({"P1": "oil_rate", "I1": "gas_injection"}, start=start, days=[30, 30])
    rates = simulate(model, plan, {"P1": 700, "I1": 1200}, tmp_path)
    prediction = "WCONPROD\n P1 OPEN ORAT 700 /\n/\nWCONINJE\n I1 GAS OPEN RATE 1200 /\n/\n"
    direct = run_flow(write_deck(tmp_path / "by hand", HISTORY + prediction + MONTH * 2))
    assert_same_volumes(rates, direct)
    assert rates["FOPR"] == pytest.approx([1200, 1200], rel=1e-4)


@needs_wheel
def test_a_producer_may_be_converted_after_its_history(tmp_path):
    plan = make_plan({"P2": "gas_injection"}, start=59.0, limit=5000)
    model = open_deck(write_deck(tmp_path, HISTORY))
    assert simulate(model, plan, {"P2": 400}, tmp_path)["FGIR"] == pytest.approx(1300, rel=1e-4)
    assert "P2: converted from the deck's producer to the study's injector." in model.notes(plan)


@needs_wheel
def test_a_late_well_takes_its_control_from_the_day_the_deck_opens_it(tmp_path):
    schedule = FIRST + LATE + "TSTEP\n 15 /\n" + LATE_OPEN.format(900) + REST
    plan = make_plan({"P3": "oil_rate"}, days=[20, 40, 60])
    rates = simulate(open_deck(write_deck(tmp_path, schedule)), plan, {"P3": 200}, tmp_path)
    assert rates["WOPR:P3"] == pytest.approx([0, 200 * 15 / 40, 200], rel=1e-4)


@needs_flow
def test_wells_that_the_deck_gives_no_control_are_opened(tmp_path):
    model = open_deck(write_deck(tmp_path, WELLS), executable="flow")
    rates = simulate(model, make_plan(TYPES, days=[30] * 4), OWN, tmp_path)
    assert_same_volumes(rates, run_flow(write_deck(tmp_path / "by hand")))


@needs_wheel
def test_wells_with_no_control_in_the_deck_keep_its_dates_too(tmp_path):
    schedule = WELLS + MONTH + "WELOPEN\n P1 SHUT /\n P2 OPEN /\n/\n" + REST
    plan = make_plan({"P1": "oil_rate", "P2": "oil_rate"})
    rates = simulate(
        open_deck(write_deck(tmp_path, schedule)), plan, {"P1": 80, "P2": 20}, tmp_path
    )
    assert [*rates["WOPR:P1"], *rates["WOPR:P2"]] == pytest.approx([40, 0, 10, 20], rel=1e-4)


@needs_flow
def test_a_keyword_that_needs_an_injector_still_finds_one(tmp_path):
    schedule = WELLS + CONTROLS + "WINJTEMP\n I1 1* 80 /\n/\nWTEMP\n I1 80 /\n/\n" + REST
    model = open_deck(write_deck(tmp_path, schedule), executable="flow")
    rates = simulate(model, make_plan({"I1": "gas_injection"}), {"I1": 900}, tmp_path)
    assert rates["FGIR"] == pytest.approx(900, rel=1e-4)


@pytest.mark.parametrize(
    ("schedule", "wells", "changes", "words"),
    [
        (PLAIN + LATE, {"P3": "bhp"}, {}, r'defines the well "P3" on 2030-05-01'),
        (FIRST + LATE + REST + LATE_OPEN.format(1), {"P3": "bhp"}, {}, 'opens "P3" on 2030-05-01'),
        (PLAIN, {"I1": "bhp"}, {}, 'makes "I1" an injector on 2030-01-01'),
        (
            FIRST + "WCONINJE\n P2 WATER OPEN RATE 9 /\n/\n" + REST,
            TYPES,
            {},
            '"P2" an injector on 2030-01-31',
        ),
        (
            FIRST + ACTION.format("WELTARG\n '?' ORAT 9 /"),
            TYPES,
            {},
            r'DATA:\d+: an action sets the controls of "P1"',
        ),
        (PLAIN, TYPES, {"start": datetime.date(2029, 1, 1)}, "before MODEL.DATA starts, on 2030"),
        (PLAIN, TYPES, {"days": [1e7]}, "after the year"),
        (PLAIN, TYPES, {"quantities": ["GOPR:NORT"]}, 'no group "NORT" .* "NORTH"'),
        (PLAIN, TYPES, {"quantities": ["FUPR"]}, "no UDQ"),
        (
            PLAIN.replace("'P", "'PRODUCER"),
            {"PRODUCER1": "bhp"},
            {},
            'cannot tell "PRODUCER1" from',
        ),
    ],
)
def test_what_cannot_be_kept_is_refused_by_name(tmp_path, schedule, wells, changes, words):
    with pytest.raises(InputError, match=words):
        open_deck(write_deck(tmp_path, schedule)).bind(make_plan(wells, **changes))


def test_a_record_for_an_unknown_well_is_named_and_left_for_the_simulator_to_judge(tmp_path):
    model = open_deck(write_deck(tmp_path, PLAIN.replace("'P2' 'OPEN'", "'P22' 'OPEN'")))
    plan = make_plan({"P1": "oil_rate"})
    assert "WCONPROD names 'P22', which is no well by then." in "".join(model.notes(plan))
    assert "'P22' 'OPEN' 'BHP'" in written(model, plan, OWN, tmp_path)


def test_check_tells_of_a_target_that_flow_may_take_in_other_units(tmp_path):
    model = open_deck(write_deck(tmp_path, FIRST + "WELTARG\n 'P*' ORAT 400 /\n/\n" + REST))
    notes = [note for note in model.notes(make_plan(TYPES)) if "METRIC" in note]
    assert [note.partition(":")[0] for note in notes] == ["P2"]


def test_check_tells_what_becomes_of_the_schedule(tmp_path):
    model = open_deck(write_deck(tmp_path, KEPT["group limit"]))
    notes = "\n".join(model.notes(make_plan({"P1": "bhp"}, days=[40])))
    assert "goes on to 2030-05-01 (day 120)" in notes
    assert "P1: the study's bhp replaces the deck's ORAT target." in notes
    assert "P2, I1: not optimized" in notes
    assert "(GCONPROD) stay" in notes


@needs_wheel
@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(
    reports=st.lists(st.tuples(st.integers(1, 40), st.booleans(), st.integers(0, 3)), max_size=8),
    start=st.integers(0, 60),
    steps=st.lists(st.tuples(st.integers(1, 50), st.integers(1, 999)), min_size=1, max_size=5),
)
def test_opm_reads_the_right_control_and_limit_on_every_day(
    reports, start, steps, tmp_path_factory
):
    from opm.io.ecl_state import EclipseState
    from opm.io.parser import Parser
    from opm.io.schedule import Schedule

    origin, schedule, day = datetime.datetime(2030, 1, 1), WELLS + CONTROLS, 0
    limits, statuses = np.full(999, 1500), np.full(999, "OPEN")
    for length, as_date, event in reports:
        day += length
        date = f"{origin + datetime.timedelta(days=day):%d %b %Y}".upper()
        schedule += f"DATES\n {date} /\n/\n" if as_date else f"TSTEP\n {length} /\n"
        if event == 1:
            schedule += f"WELTARG\n 'P*' BHP {1000 + day} /\n/\n"
            limits[day:] = 1000 + day
        elif event and day > start:
            statuses[day:] = "OPEN" if event == 2 else "SHUT"
            schedule += f"WELOPEN\n P1 {statuses[day]} /\n/\n"
    days, values = zip(*steps, strict=True)
    rates = np.repeat([800, *values], [start, *days])
    folder, plan = tmp_path_factory.mktemp("deck"), make_plan({"P1": "oil_rate"}, days, start=start)
    simulator = open_deck(write_deck(folder, schedule)).bind(plan)
    deck = Parser().parse(str(simulator.write(make_case(plan, {"P1": values}, folder))))
    read = Schedule(deck, EclipseState(deck))
    times = [
        round((date - read.reportsteps[0]) / datetime.timedelta(days=1))
        for date in read.reportsteps
    ]
    own = {t for t in np.cumsum([length for length, *_ in reports]) if t < len(rates)}
    assert times == sorted({0, *own, *np.cumsum([start, *days])})
    for step, day in enumerate(times[:-1]):
        control = read.get_production_properties("P1", step)
        assert (control["oil_rate"], control["bhp_target"]) == pytest.approx(
            (rates[day], limits[day])
        )
        assert read.get_well("P1", step).status() == statuses[day]

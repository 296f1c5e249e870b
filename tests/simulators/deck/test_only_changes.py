"""By Flow's own reading of the deck, a study changes its controls and nothing else."""

from dataclasses import replace

import numpy as np
import pytest
from support.deck_studies import study_of
from support.decks import (
    CONTROLS,
    WELLS,
    make_case,
    make_plan,
    needs_wheel,
    open_deck,
    simulate,
    write_deck,
    written,
)
from support.schedules import RUNSPEC, TUBING, group, wider_schedule

from hpcopt.errors import InputError
from hpcopt.simulators.controls import CONTROLS as KINDS
from hpcopt.simulators.controls import WellPlan

pytestmark = needs_wheel

ITEMS = {"ORAT": "oil_rate", "WRAT": "water_rate", "GRAT": "gas_rate", "LRAT": "liquid_rate"}
ITEMS |= {"RESV": "resv_rate", "BHP": "bhp_target", "THP": "thp_target", "RATE": "surf_inj_rate"}
TARGETS = {"ORAT": "OIL_TARGET", "GRAT": "GAS_TARGET", "LRAT": "LIQUID_TARGET"}
TARGETS |= {"RATE": "SURFACE_TARGET"}
MONTHS = "TSTEP\n 2*30 /\n"


def as_flow_reads(path):
    """By day and well: what it is, and its properties."""
    from opm.io.ecl_state import EclipseState
    from opm.io.parser import Parser
    from opm.io.schedule import Schedule

    deck = Parser().parse(str(path))
    schedule, found = Schedule(deck, EclipseState(deck)), {}
    for step, date in enumerate(schedule.reportsteps[:-1]):
        for well in schedule.get_wells(step):
            read = (
                schedule.get_injection_properties
                if well.isinjector()
                else schedule.get_production_properties
            )
            connections = [(each.pos, each.state, each.cf) for each in well.connections()]
            state = (
                well.status(),
                well.isinjector(),
                well.group(),
                well.available_gctrl(),
                connections,
            )
            found[(date - schedule.reportsteps[0]).days, well.name] = state, read(well.name, step)
    return found


def groups_as_flow_parses(path):
    """By day, keyword, group and phase, the items of the record in force.

    Flow's `Schedule` gives Python no group's controls, so these are its parser's.
    """
    from opm.io.parser import Parser

    day, in_force, found = 0.0, {}, {}
    for keyword in Parser().parse(str(path)):
        if keyword.name == "TSTEP":
            for days in keyword[0][0].get_raw_data_list():
                found |= {(round(day), *key): items for key, items in in_force.items()}
                day += days
        for record in keyword if keyword.name in ("GCONPROD", "GCONINJE") else ():
            items = {item.name(): item_value(item) for item in record}
            in_force[keyword.name, items["GROUP"], items.get("PHASE")] = items
    return found


def item_value(item):
    if item.__defaulted(0):
        return None
    if item.is_uda():
        return item.get_uda(0).get_double()
    return item.get_str(0) if item.is_string() else item.get_data_list()[0]


@pytest.mark.parametrize("seed", range(12))
def test_all_but_a_groups_controlled_target_is_as_the_deck_has_it(tmp_path, seed):
    random = np.random.default_rng(seed)
    parts = wider_schedule(seed).split("TSTEP")
    kept = "WCONPROD\n 'P*' OPEN GRUP 5* 1500 /\n/\nGCONPROD\n FIELD LRAT 1* 90 1* 800 RATE /\n/\n"
    added = [group(random) + kept * (seed % 2) for _ in parts[1:]]
    schedule = "".join(f"{a}{b}TSTEP" for a, b in zip(parts, added, strict=False)) + parts[-1]
    deck = write_deck(tmp_path, schedule, runspec=RUNSPEC)
    study = study_of(deck, tmp_path)
    case = study.case(1.01 * study.definition.initial, 0)
    path = study.simulator.write(make_case(study.plan, case.controls, tmp_path))
    own, ours = groups_as_flow_parses(deck), groups_as_flow_parses(path)
    assert own
    assert any(row.group for row in study.plan.wells) or not seed % 2
    for (day, keyword, name, phase), items in own.items():
        step = (study.simulator.edges <= day).sum() - 1
        for row in (row for row in study.plan.wells if row.group == name and step >= 0):
            if (kind := KINDS[row.types[step]]).phase == (phase or ""):
                items = items | {TARGETS[kind.mode]: case.controls[row.name][step]}
        assert ours[day, keyword, name, phase] == pytest.approx(items), (day, name)
    assert own.keys() == ours.keys()


@pytest.mark.parametrize("seed", range(40))
def test_all_but_the_controlled_item_is_as_the_deck_has_it(tmp_path, seed):
    deck = write_deck(tmp_path, wider_schedule(seed), runspec=RUNSPEC)
    study = study_of(deck, tmp_path)
    case = study.case(1.01 * study.definition.initial, 0)
    path = study.simulator.write(make_case(study.plan, case.controls, tmp_path))
    own, ours = as_flow_reads(deck), as_flow_reads(path)
    edges, rows = study.simulator.edges, {row.name: row for row in study.plan.wells}
    shuttable = study.model.timeline.shuttable
    assert own.keys() == ours.keys()
    for (day, name), (state, properties) in own.items():
        step, (our_state, our_properties) = (edges <= day).sum() - 1, ours[day, name]
        assert our_state == state, (day, name)
        if state[0] != "OPEN":
            continue
        well = study.model.timeline.between(day, day + 1)[0].wells[name]
        # Flow keeps an injector's last figure for an item that is defaulted, and does not use it.
        names = ITEMS | {"RESV": "resv_inj_rate"} if state[1] else ITEMS
        free = {
            names[mode] for mode in ("RATE", "RESV", "THP") if state[1] and not well.value(mode)
        }
        if name in rows and step >= 0:
            free.add(item := names[KINDS[rows[name].types[step]].mode])
            if name not in shuttable and item in properties:  # or else its target is a UDQ
                assert our_properties[item] == pytest.approx(case.controls[name][step]), (day, name)
        if name in rows and name in shuttable:  # it has room for its other targets
            free |= {
                item
                for item in (names[KINDS[kind].mode] for kind in rows[name].types)
                if not properties.get(item) or our_properties[item] in (0, 1e10) or "bhp" in item
            }
        properties |= {item: our_properties[item] for item in free if item in properties}
        assert our_properties == pytest.approx(properties), (day, name)


def test_a_target_of_the_decks_own_mode_takes_no_record_of_ours(tmp_path):
    text = written(
        open_deck(write_deck(tmp_path)), make_plan({"P1": "oil_rate"}), {"P1": 700}, tmp_path
    )
    assert CONTROLS in text
    assert text.count("WCONPROD") == 1
    assert "'P1' 'ORAT' 700 /" in text


def test_a_list_is_not_one_whose_name_ends_alike(tmp_path):
    schedule = f"{WELLS}WLIST\n '*PROD' NEW P1 /\n '*NEWPROD' NEW P2 /\n/\nWCONPROD\n"
    schedule += " '*NEWPROD' OPEN ORAT 20 4* 2000 /\n '*PROD' OPEN BHP 5* 3500 /\n/\n"
    model = open_deck(write_deck(tmp_path, schedule + MONTHS, runspec=RUNSPEC))
    rates = simulate(model, make_plan({"P2": "oil_rate"}), {"P2": 30}, tmp_path)
    assert rates["FOPR"] == pytest.approx(30, rel=1e-4)


@pytest.mark.parametrize(
    "condition",
    ["( WOPT 'P*' > 9000 ) /", "(WOPT P1 > 9000) /", "FOPR > 0 AND /\n ( WOPT P1 > 9000 ) /"],
)
def test_a_well_that_an_action_shuts_stays_shut_whatever_the_condition(tmp_path, condition):
    action = f"ACTIONX\n A 1 /\n {condition}\n/\nWELOPEN\n '?' SHUT /\n/\nENDACTIO\n"
    model = open_deck(write_deck(tmp_path, WELLS + CONTROLS + action + MONTHS, runspec=RUNSPEC))
    assert "P1" in model.timeline.shut_by_action


def test_a_historys_table_and_lift_gas_go_on(tmp_path):
    lifted = TUBING.replace("THP ' ' FIELD", "THP GRAT FIELD")
    schedule = f"{lifted}{WELLS}WCONHIST\n P1 OPEN ORAT 300 15 150 1 200 /\n/\nTSTEP\n 30 /\n"
    schedule += "WCONHIST\n P1 OPEN ORAT 310 15 150 /\n/\nTSTEP\n 30 /\n"
    model = open_deck(write_deck(tmp_path, schedule, runspec=RUNSPEC))
    plan = make_plan({"P1": ("oil_rate", "thp")}, quantities=["WGLIR:P1"], start=60.0)
    rates = simulate(model, plan, {"P1": [400, 900]}, tmp_path)
    assert [*rates["WGLIR:P1"], rates["WTHP:P1"][1]] == pytest.approx([200, 200, 900], rel=1e-3)


def test_each_phase_keeps_its_own_pressure_limit(tmp_path):
    schedule = f"{WELLS}WCONINJE\n I1 WATER OPEN RATE 9 1* 5000 /\n/\n{MONTHS}"
    schedule += f"WCONINJE\n I1 GAS OPEN RATE 9 1* 3200 /\n/\n{MONTHS}"
    plan = make_plan({"I1": ("gas_injection", "water_injection")})
    rates = simulate(open_deck(write_deck(tmp_path, schedule)), plan, {"I1": 5e4}, tmp_path)
    assert rates["WBHP:I1"] == pytest.approx([3200, 5000], rel=1e-3)


def test_a_groups_figures_that_are_off_stay_off(tmp_path):
    schedule = (
        f"{WELLS}WCONPROD\n P1 OPEN GRUP 5* 1500 /\n/\nGCONPROD\n NORTH ORAT"
        " 500 1* 10 1* NONE /\n/\n"
    )
    row = WellPlan("north", ("liquid_rate",) * 2, (None,) * 2, group="NORTH")
    plan = replace(make_plan({}), wells=(row,))
    rates = simulate(
        open_deck(write_deck(tmp_path, schedule + MONTHS)), plan, {"north": 400}, tmp_path
    )
    assert rates["FLPR"] == pytest.approx(400, rel=1e-3)


def test_no_line_of_ours_passes_column_132(tmp_path):
    items = " 1.000000000E+04" * 5 + "\n 1.500000000E+03 1.000000000E+02 1 1.000000000E+02"
    model = open_deck(
        write_deck(
            tmp_path, f"{TUBING}{WELLS}WCONPROD\n P1 OPEN ORAT\n{items} /\n/\n", runspec=RUNSPEC
        )
    )
    text = written(model, make_plan({"P1": "liquid_rate"}), {"P1": 1234.56789012}, tmp_path)
    assert max(map(len, text.splitlines())) <= 132
    assert "1234.56789012" in text.split()


def test_the_decks_own_room_for_udqs_is_widened(tmp_path):
    runspec = "UDQDIMS\n 3* 2 /\nUDADIMS\n 1 /\n"
    model = open_deck(
        write_deck(tmp_path, f"{WELLS}{CONTROLS}WECON\n 'P*' 1 /\n/\n", runspec=runspec)
    )
    plan = make_plan({"P1": "oil_rate", "P2": "bhp"})
    _, deck, _ = model.export(plan, make_case(plan, {"P1": 7, "P2": 2000}, tmp_path), "NPV")
    assert "UDQDIMS\n 1* 1* 1* 4 /\nUDADIMS\n 3 1* 102 /" in deck.read_text()


def test_a_control_that_can_do_nothing_is_named_and_open_runs_the_well(tmp_path):
    schedule = f"{TUBING}{WELLS}{CONTROLS}WCONPROD\n P2 OPEN THP 5* 1000 900 1 /\n/\n"
    schedule += (
        f"GRUPNET\n FIELD 200 /\n SOUTH 1* 9999 /\n/\n{MONTHS}WELOPEN\n P1 SHUT /\n/\n{MONTHS}"
    )
    model = open_deck(write_deck(tmp_path, schedule, runspec=RUNSPEC))
    dead = model.dead_controls(make_plan({"P1": "oil_rate", "P2": "thp"}))
    assert [(each.row, each.steps) for each in dead] == [("P1", (1,)), ("P2", (0, 1))]
    assert "network" in dead[1].cause
    row = WellPlan("P1", ("oil_rate",) * 2, (None,) * 2, opens=(0, 1))
    plan = replace(make_plan({}), wells=(row,))
    model = open_deck(
        write_deck(tmp_path, f"{WELLS}{CONTROLS}{MONTHS}WELOPEN\n P1 SHUT /\n/\n{MONTHS}")
    )
    assert not model.dead_controls(plan)
    assert simulate(model, plan, {"P1": [300, 200]}, tmp_path)["WOPR:P1"] == pytest.approx(
        [300, 200]
    )


def test_a_quantity_that_flow_leaves_at_zero_is_refused(tmp_path):
    with pytest.raises(InputError, match="FPRH: Flow does not work this quantity out"):
        open_deck(write_deck(tmp_path)).bind(make_plan({}, quantities=["max(FPRH)"]))

"""A deck's files, units, realizations, maps and export, run with Flow."""

import os
import pickle
import shutil

import numpy as np
import pytest
import resfo
from support.decks import (
    CONTROLS,
    FT,
    MSCF,
    OWN,
    PERM,
    PLAIN,
    PSI,
    PUBLIC,
    STB,
    SUMMARY,
    TYPES,
    WELLS,
    assert_same_volumes,
    deck_text,
    make_case,
    make_plan,
    needs_flow,
    needs_public,
    needs_wheel,
    open_deck,
    run_flow,
    simulate,
    write_deck,
    written,
)

from hpcopt.errors import InputError
from hpcopt.simulators.base import SimulationFailure

PLAN = make_plan(TYPES)
INCLUDED = "INCLUDE\n 'rock/PERM.INC' /\n"
PADDING = "".join(f"-- {os.urandom(40).hex()}\n" for _ in range(5000))


@pytest.fixture(scope="module")
def direct(tmp_path_factory):
    return run_flow(write_deck(tmp_path_factory.mktemp("direct")))


def put(path, text, **how):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, **how)
    return path


@needs_flow
@pytest.mark.parametrize(
    "changes",
    [
        {"summary": ""},
        {"summary": "SUMMARY\nRPTONLY\nSUMTHIN\n 500 /\nALL\n"},
        {"runspec": "FMTOUT\n"},
        {"schedule": PLAIN + "END\nnotes that nobody deleted\n"},
    ],
    ids=["no summary", "thinned summary", "formatted and not unified", "text after END"],
)
def test_the_decks_own_output_does_not_matter(tmp_path, direct, changes):
    model = open_deck(write_deck(tmp_path, **changes), executable="flow")
    assert_same_volumes(simulate(model, PLAN, OWN, tmp_path), direct)


@needs_flow
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_a_deck_in_nested_files_as_windows_saves_them_is_run_and_left_alone(
    tmp_path, direct, encoding
):
    folder = tmp_path / 'Bj\xf8rn\'s $HOME "model"'
    how = {"encoding": encoding, "newline": "\r\n"}
    put(folder / "rock/PERM.INC", "-- m\xe5lt\n" + PERM.strip(), **how)
    put(folder / "sch dir/wells.sch", WELLS.replace("P1", "BR\xd8NN") + "ENDINC\nnot read", **how)
    put(folder / "sch dir/all.sch", f"{SUMMARY}schedule\ninclude\n '$S/wells.sch' /\n", **how)
    rest = "INCLUDE\n '$S/all.sch' /\n" + PLAIN.removeprefix(WELLS).replace("P1", "BR\xd8NN")
    text = deck_text(rest, summary="", perm=INCLUDED, runspec="PATHS\n S 'sch dir' /\n/\n")
    deck = put(folder / "my model.data", text.replace("SCHEDULE\n", ""), **how)
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    plan = make_plan({"BR\xd8NN": "oil_rate"})
    rates = simulate(open_deck(deck, executable="flow"), plan, {"BR\xd8NN": 800}, tmp_path)
    assert_same_volumes(rates, direct)
    assert rates["WOPR:BR\xd8NN"] == pytest.approx(800, rel=1e-4)
    assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@needs_flow
@pytest.mark.parametrize("executable", [None, "flow"])
def test_a_long_well_name_is_found_in_the_summary(tmp_path, executable):
    model = open_deck(
        write_deck(tmp_path, PLAIN.replace("P1", "NORTH-PROD-1")), executable=executable
    )
    rates = simulate(model, make_plan({"NORTH-PROD-1": "oil_rate"}), {"NORTH-PROD-1": 70}, tmp_path)
    assert rates["WOPR:NORTH-PROD-1"] == pytest.approx(70, rel=1e-4)


@needs_flow
@pytest.mark.parametrize(
    "nested", ["", "INCLUDE\n 'rock/NTG.INC' /\n", "INCLUDE\n '$UP/NTG.INC' /\n"]
)
def test_large_includes_are_neither_copied_nor_carried(tmp_path, nested):
    put(tmp_path / "deck/rock/PERM.INC", PADDING + PERM + "INIT\n" + nested)
    for path in ("deck/rock/NTG.INC", "NTG.INC"):
        put(tmp_path / path, "NTG\n 40*1 /\n")
    put(
        tmp_path / "deck/history.sch",
        f"{WELLS}{CONTROLS}{PADDING}RPTRST\n BASIC=2 /\nTSTEP\n 29 /\n",
    )
    schedule = "INCLUDE\n history.sch /\nTSTEP\n 1 3*30 /\n"
    deck = write_deck(tmp_path / "deck", schedule, perm=INCLUDED, runspec="PATHS\n UP '..' /\n/\n")
    plan = make_plan(TYPES, days=[30, 60], start=30.0)
    simulator, case = open_deck(deck, executable="flow").bind(plan), make_case(plan, OWN, tmp_path)
    assert len(pickle.dumps(simulator)) < 10_000
    rates = simulator(case).rates
    plain = f"{WELLS}{CONTROLS}TSTEP\n 29 1 3*30 /\n"
    assert_same_volumes(rates, run_flow(write_deck(tmp_path / "plain", plain)))
    inputs = [path for path in case.workdir.rglob("*") if path.suffix in (".DATA", ".INC", ".sch")]
    assert sum(path.lstat().st_size for path in inputs) < 10_000


def test_a_large_main_file_is_read_where_it_lies_and_must_not_change(tmp_path):
    deck = write_deck(tmp_path, perm=PADDING + PERM)
    simulator = open_deck(deck).bind(PLAN)
    assert len(pickle.dumps(simulator)) < 10_000
    assert PADDING in simulator.write(make_case(PLAN, OWN, tmp_path)).read_text()
    write_deck(tmp_path, perm=PADDING + PERM.replace("40", "41"))
    with pytest.raises(SimulationFailure, match="has changed"):
        simulator.write(make_case(PLAN, OWN, tmp_path))


@needs_flow
def test_binary_grid_and_property_files_are_found(tmp_path, direct):
    run_flow(write_deck(tmp_path / "first"))
    resfo.write(tmp_path / "first/PERM.BIN", [("PERMX   ", np.repeat([100, 40], 20).astype(">f4"))])
    text = deck_text(perm="IMPORT\n '../first/PERM.BIN' /\n")
    text = (
        text[: text.index("DX\n")]
        + "GDFILE\n '../first/MODEL.EGRID' /\n"
        + text[text.index("PORO") :]
    )
    model = open_deck(put(tmp_path / "second/MODEL.DATA", text), executable="flow")
    assert_same_volumes(simulate(model, PLAN, OWN, tmp_path), direct)
    assert [path.name for path in model.files] == ["MODEL.DATA", "MODEL.EGRID", "PERM.BIN"]


@needs_flow
@pytest.mark.parametrize("executable", [None, "flow"])
def test_a_restarted_deck_begins_at_its_restart(tmp_path, executable):
    dates = "DATES\n 31 JAN 2030 /\n 2 MAR 2030 /\n 1 APR 2030 /\n 1 MAY 2030 /\n/\n"
    schedule = f"RPTRST\n BASIC=2 /\n{WELLS}{CONTROLS}{dates}"
    base = run_flow(write_deck(tmp_path / "base", schedule))
    text = deck_text("SKIPREST\n" + schedule, runspec="UNIFOUT\nUNIFIN\n")
    text = (
        text[: text.index("EQUIL\n")]
        + "RESTART\n 'base/MODEL' 2 /\n"
        + text[text.index("SUMMARY") :]
    )
    model = open_deck(put(tmp_path / "NEXT.DATA", text), executable=executable)
    rates = simulate(model, make_plan(TYPES, days=[30, 30]), OWN, tmp_path)
    volumes = np.diff(np.interp([60, 90, 120], base["TIME"], base["FOPT"]))
    assert rates["FOPT"][-1] == pytest.approx(base["FOPT"][-1], rel=5e-3)
    assert rates["FOPR"] == pytest.approx(volumes / 30, rel=0.01)
    with pytest.raises(InputError, match="restarts, on 2030-03-02"):
        model.bind(make_plan(TYPES, start=30.0))


@needs_wheel
def test_a_model_gives_the_same_in_either_units_of_deck_and_study(tmp_path):
    names = {"FOPR": STB, "FGPR": MSCF, "FGIT": MSCF, "FPR": PSI, "FGOR": MSCF / STB, "FWCT": 1}
    found = []
    for metric in (False, True):
        wells = WELLS.replace("0.5", str(0.5 * FT)) if metric else WELLS
        model = open_deck(write_deck(tmp_path, wells, metric=metric))
        for units, (stb, psi, mscf) in {"field": (1, 1, 1), "metric": (STB, PSI, MSCF)}.items():
            plan = make_plan(
                {"P1": "oil_rate", "I1": "gas_injection"},
                quantities=names,
                units=units,
                limit=2900 * psi,
            )
            rates = simulate(model, plan, {"P1": 150 * stb, "I1": 2000 * mscf}, tmp_path)
            found.append(
                [rates[n] * (size if units == "field" else 1) for n, size in names.items()]
            )
    for other in found[1:]:
        np.testing.assert_allclose(other, found[0], rtol=1e-3, atol=1e-6)


@needs_flow
def test_field_group_and_well_quantities_and_peaks_are_flows_own(tmp_path):
    summary = "SUMMARY\nFOPR\nFPR\nGOPT\n SOUTH /\nWBHP\n P1 /\nFUSE\n"
    schedule = "UDQ\n DEFINE FUSE FOPR / 2 /\n/\n" + PLAIN
    deck = write_deck(
        tmp_path, schedule, summary=summary, runspec="UNIFOUT\nUDQDIMS\n 9 9 9 9 9 9 9 9 9 9 /\n"
    )
    names = ["FPR", "GOPR:south", "max(FOPR)", "min(WBHP:P1)", "FUSE", "FNPR"]
    plan = make_plan(TYPES, quantities=names)
    rates, own = simulate(open_deck(deck, executable="flow"), plan, OWN, tmp_path), run_flow(deck)
    first, lengths = own["TIME"] <= 60, np.diff(own["TIME"], prepend=0)
    expected = [
        own["FPR"][first] @ lengths[first] / 60,
        own["GOPT:SOUTH"][first][-1] / 60,
        own["FOPR"][first].max(),
        own["WBHP:P1"][first].min(),
        own["FOPR"][first] @ lengths[first] / 120,
        0,
    ]
    assert [rates[name][0] for name in names] == pytest.approx(expected, rel=1e-5)


@needs_flow
@needs_public
def test_solvent_alternates_with_water_in_one_well(tmp_path):
    model = open_deck(PUBLIC / "spe5/SPE5CASE1.DATA")
    types = {"INJW": ("gas_injection", "water_injection", "gas_injection")}
    plan = make_plan(types, days=[31, 28, 31], start=730.0, quantities=["FNIR", "FWIR"])
    rates = simulate(model, plan, {"INJW": [5000, 3000, 4000]}, tmp_path)
    assert model.co2_rates == ("FNIR", "FNPR")
    assert rates["FNIR"] == pytest.approx([5000, 0, 4000], rel=1e-4, abs=1e-2)
    assert rates["WGIR:INJW"] == pytest.approx([5000, 0, 4000], rel=1e-4, abs=1e-2)
    assert rates["FWIR"] == pytest.approx([0, 3000, 0], rel=1e-4, abs=1e-2)


@needs_flow
def test_each_realization_runs_with_its_own_files(tmp_path, direct):
    tight = PERM.replace("100", "20")
    realizations = [
        {"PERM.INC": put(tmp_path / "0/PERM.INC", tight), "README": tmp_path},
        {"rock/PERM.INC": put(tmp_path / "1/rock/PERM.INC", PERM)},
    ]
    model = open_deck(write_deck(tmp_path, perm=INCLUDED), realizations, executable="flow")
    for number, own in enumerate([run_flow(write_deck(tmp_path / "tight", perm=tight)), direct]):
        assert_same_volumes(simulate(model, PLAN, OWN, tmp_path, realization=number), own)
    assert set(model.files) == {
        tmp_path / name for name in ("MODEL.DATA", "0/PERM.INC", "1/rock/PERM.INC")
    }


def test_a_realization_may_replace_a_part_of_the_schedule(tmp_path):
    deck = write_deck(tmp_path, "INCLUDE\n wells.sch /\n")
    limits = [
        {"wells.sch": put(tmp_path / f"{p}.sch", PLAIN.replace("1500", p))}
        for p in ("1400", "1600")
    ]
    text = written(open_deck(deck, limits), PLAN, OWN, tmp_path, realization=1)
    assert ("1600 /" in text, "1400" in text) == (True, False)


def test_a_file_goes_to_its_own_path_before_its_namesake_and_strays_are_told(tmp_path):
    ours, namesake, other = (put(tmp_path / d / "PERM.INC", PERM) for d in (".", "rock", "r1"))
    deck = write_deck(tmp_path, perm=INCLUDED + "INCLUDE\n PERM.INC /\n")
    model = open_deck(deck, [{"PERM.INC": other, "PROO.INC": ours}])
    assert model.files == (deck, namesake, other)
    assert any("replace nothing: PROO.INC." in note for note in model.notes(PLAN))


def test_a_realization_may_bring_its_own_main_file(tmp_path):
    files = [{"MODEL.DATA": write_deck(tmp_path / "r1", perm=PERM.replace("100", "123"))}]
    assert "20*123" in written(open_deck(write_deck(tmp_path), files), PLAN, OWN, tmp_path)


def test_a_large_ensemble_keeps_the_simulator_small(tmp_path):
    files = [{"PERM.INC": put(tmp_path / f"r/{i}.inc", PERM)} for i in range(200)]
    simulator = open_deck(write_deck(tmp_path, perm=INCLUDED), files).bind(PLAN)
    assert len(pickle.dumps(simulator)) < 15_000


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ([[], []], "`count` alone"),
        ([["PREM.INC"]], r'realization of .*PERM.INC replaces no file .* "rock/PERM.INC"'),
        ([["a/PERM.INC", "b/PERM.INC"]], "more than one file is named PERM.INC"),
    ],
)
def test_a_realization_must_replace_one_definite_file(tmp_path, keys, words):
    path = put(tmp_path / "rock/PERM.INC", PERM)
    with pytest.raises(InputError, match=words):
        open_deck(write_deck(tmp_path, perm=INCLUDED), [dict.fromkeys(k, path) for k in keys])


@needs_flow
@pytest.mark.parametrize("executable", [None, "flow"])
def test_the_top_view_is_the_pore_volume_mean_of_the_last_saturation(tmp_path, executable):
    rock = PERM + "PORO\n 20*0.1 20*0.3 /\nACTNUM\n 2*1 0 19*1 0 17*1 /\n"
    deck = write_deck(tmp_path, "RPTRST\n BASIC=2 /\n" + PLAIN, perm=rock)
    case = make_case(
        plan := make_plan(TYPES, units="metric"),
        {"P1": 800 * STB, "P2": 2800 * PSI, "I1": 2000 * MSCF},
        tmp_path,
        want_map=True,
    )
    view = open_deck(deck, executable=executable).bind(plan)(case).top_view
    run_flow(deck)
    gas = [v for name, v in resfo.read(tmp_path / "MODEL.UNRST") if name == "SGAS    "][-1]
    assert view.values[0, 0] == pytest.approx(0.25 * gas[0] + 0.75 * gas[19], rel=0.02)
    assert np.argwhere(np.isnan(view.values)).tolist() == [[0, 2]]
    assert (view.x[-1, -1], view.y[-1, -1]) == pytest.approx((2000 * FT, 2000 * FT))
    assert view.wells["P2"] == pytest.approx((1800 * FT, 250 * FT))


@needs_flow
def test_the_exported_schedule_gives_the_same_volumes_in_flow(tmp_path):
    put(tmp_path / "rock/PERM.INC", PERM)
    model = open_deck(write_deck(tmp_path, perm=INCLUDED, summary=""), executable="flow")
    plan, controls = make_plan(TYPES, days=[25, 70], start=40.0), OWN | {"P1": [612.5, 950]}
    rates = simulate(model, plan, controls, tmp_path)
    schedule, deck, _ = model.export(plan, case := make_case(plan, controls, tmp_path), "NPV")
    moved = shutil.move(case.workdir, tmp_path / "handed over")
    assert_same_volumes(rates, run_flow(moved / deck.name), rel=1e-6)
    by_hand = write_deck(moved, f"INCLUDE\n '{schedule.name}' /\n")
    assert_same_volumes(rates, run_flow(by_hand), rel=1e-6)


@needs_flow
@pytest.mark.parametrize(
    ("limit", "status"), [("", "SHUT"), ("WECON\n P2 0 0 0.99 /\n/\n", "OPEN")]
)
def test_export_shuts_a_well_that_did_not_flow_only_where_it_will_reopen(tmp_path, limit, status):
    model = open_deck(write_deck(tmp_path, WELLS + CONTROLS + limit))
    case = make_case(PLAN, OWN | {"P2": [5000, 2500]}, tmp_path, not_flowing=frozenset({("P2", 0)}))
    schedule, deck, _ = model.export(PLAN, case, "NPV")
    assert ("'P2' 'SHUT'" in schedule.read_text()) == (status == "SHUT")
    assert ("SHUT" in schedule.read_text()) == (status == "SHUT")
    if status == "SHUT":
        own = run_flow(deck)
        assert (own["WOPT:P2"][own["TIME"] <= 60] == 0).all()
        assert own["WBHP:P2"][-1] == pytest.approx(2500)


@needs_flow
def test_a_region_that_the_deck_lacks_is_named(tmp_path):
    text = deck_text().replace("TABDIMS\n/", "TABDIMS\n 4* 2 /")
    deck = put(
        tmp_path / "A.DATA", text.replace("SOLUTION", "REGIONS\nFIPNUM\n 20*1 20*2 /\nSOLUTION")
    )
    rates = simulate(open_deck(deck), make_plan(TYPES, quantities=["ROIP:2"]), OWN, tmp_path)
    assert (rates["ROIP:2"] > 1e6).all()
    with pytest.raises(SimulationFailure, match="the deck has no region 3"):
        simulate(open_deck(deck), make_plan(TYPES, quantities=["max(RPR:3)"]), OWN, tmp_path)

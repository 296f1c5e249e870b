"""A history that is simulated once, and the user's own restart decks."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import resfo
from support.deck_studies import initial_rates, study_of, write_deck_study
from support.decks import (
    CONTROLS,
    SUMMARY,
    TOTALS,
    WELLS,
    deck_text,
    make_case,
    make_plan,
    needs_flow,
    needs_wheel,
    open_deck,
    run_flow,
    simulate,
    write_deck,
)
from support.schedules import RUNSPEC, random_schedule

from hpcopt.errors import InputError
from hpcopt.simulators.deck.comparison import lost_by_restart
from hpcopt.study.load import load_study

HISTORY = (
    f"{WELLS}WCONHIST\n 'P*' OPEN ORAT 300 15 150 /\n/\nWCONINJH\n I1 GAS OPEN"
    " 900 /\n/\nTSTEP\n 6*30 /\n"
)
both_flows = pytest.mark.parametrize(
    "executable", [pytest.param(None, marks=needs_wheel), pytest.param("flow", marks=needs_flow)]
)


def times(case):
    rows = resfo.read(case.workdir / "CASE.UNSMRY")
    return np.array([row[0] for name, row in rows if name == "PARAMS  "])


@both_flows
@pytest.mark.parametrize("limit", ["", "WECON\n P1 1 /\n/\n"])
@pytest.mark.parametrize("fixed", [0, 1])
def test_a_restart_gives_what_the_unbroken_deck_does(tmp_path, executable, limit, fixed):
    model = open_deck(write_deck(tmp_path, HISTORY + CONTROLS + limit), executable=executable)
    plan = make_plan({"P1": "oil_rate"}, days=[60] * 3, start=180.0, fixed_steps=fixed)
    for rate in (700, 400):
        case = make_case(plan, {"P1": [500, rate, 600]}, tmp_path, histories=tmp_path / "kept")
        rates = model.bind(plan)(case).rates
    assert rates["WOPR:P1"] == pytest.approx([500, 400, 600], rel=1e-4)
    assert times(case)[0] > 180 + 60 * fixed
    assert not (case.workdir / "history").exists()
    unbroken = simulate(model, plan, case.controls, tmp_path)
    for name in TOTALS:
        assert rates[name] == pytest.approx(unbroken[name], rel=5e-3), name


@needs_wheel
def test_a_damaged_restart_file_is_made_again(tmp_path):
    model = open_deck(write_deck(tmp_path, HISTORY + CONTROLS))
    plan = make_plan({"P1": "oil_rate"}, start=180.0)

    def oil():
        case = make_case(plan, {"P1": 500}, tmp_path, histories=tmp_path / "kept")
        return model.bind(plan)(case).rates["FOPT"].tolist()

    first, (archive,) = oil(), (tmp_path / "kept").iterdir()
    data = bytearray(archive.read_bytes())
    data[len(data) // 2] ^= 1
    archive.write_bytes(data)
    assert oil() == first
    assert archive.read_bytes() != data


@needs_wheel
@pytest.mark.parametrize("options", [(), ("--enable-tuning=true",)])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_verification_refines_the_forecast_and_only_that(tmp_path, options, restarts):
    schedule = f"TUNING\n 30 30 /\n/\n/\n{HISTORY}{CONTROLS}"
    model = open_deck(write_deck(tmp_path, schedule), options=options)
    plan = make_plan({"P1": "oil_rate"}, start=180.0)
    case = make_case(plan, {"P1": 500}, tmp_path, longest_time_step=7.0)
    model.bind(plan)(case := replace(case, histories=tmp_path / "kept" if restarts else None))
    days = times(case)
    assert np.diff(days[days >= 180]).max() < 7.01
    assert restarts or np.diff(days[days <= 180]).max() == 30


def test_steps_that_are_short_already_are_verified_in_shorter_ones(tmp_path):
    (tmp_path / "flow.param").write_text("# ours\nSolverMaxTimeStepInDays = 8\n")
    model = open_deck(write_deck(tmp_path), options=("--parameter-file=flow.param",))
    assert model.verification_step(make_plan({})) == 4
    weekly = open_deck(write_deck(tmp_path, f"{WELLS}{CONTROLS}TSTEP\n 20*6 /\n"))
    assert weekly.verification_step(make_plan({})) == 3


@needs_wheel
@pytest.mark.parametrize("seed", range(3))
def test_a_random_schedule_is_the_same_after_a_restart_or_is_said_not_to_be(tmp_path, seed):
    study = study_of(write_deck(tmp_path, random_schedule(seed), runspec=RUNSPEC), tmp_path)
    plan = replace(study.plan, fixed_steps=2, quantities=TOTALS)
    controls = study.case(1.01 * study.definition.initial, 0).controls
    unbroken = simulate(study.model, plan, controls, tmp_path)
    restarted = simulate(study.model, plan, controls, tmp_path, histories=tmp_path / "kept")
    assert restarted["FOPT"][:2] == pytest.approx(unbroken["FOPT"][:2], rel=1e-5)
    if lost_by_restart(unbroken, restarted, plan) is None:
        assert restarted["FOPT"] == pytest.approx(unbroken["FOPT"], rel=5e-3)
    more = unbroken | {"FOPR": 1.006 * unbroken["FOPR"] + 10}
    assert "oil produced" in lost_by_restart(unbroken, more, plan)


def restart_deck(folder, schedule, base=CONTROLS, **changes):
    """A base run of 60 days, and a deck that goes on from it."""
    run_flow(write_deck(folder, f"RPTRST\n BASIC=2 /\n{WELLS}{base}TSTEP\n 60 /\n", **changes))
    text = deck_text(
        schedule, runspec="UNIFOUT\nUNIFIN\n", summary=f"{SUMMARY}WOPT\n/\nWGIT\n/\n", **changes
    )
    (folder / "NEXT.DATA").write_text(text.replace("SOLUTION\n", "SOLUTION\nRESTART\n MODEL 1 /\n"))
    return folder / "NEXT.DATA"


@needs_flow
@pytest.mark.parametrize("skipped", ["", "SKIPREST\nDATES\n 2 MAR 2030 /\n/\n"])
def test_a_deck_of_the_forecast_alone_has_the_restart_files_wells(tmp_path, skipped):
    deck = restart_deck(tmp_path, f"{skipped}TSTEP\n 2*30 /\n")
    study = study_of(deck, tmp_path, flow=True)
    rows = {row.name: (row.types[0], row.initial[0]) for row in study.definition.wells}
    assert rows == {"P1": ("oil_rate", 800), "P2": ("bhp", 2800), "I1": ("gas_injection", 2000)}
    direct = run_flow(deck)
    oil = direct["FOPT"][-1] - run_flow(tmp_path / "MODEL.DATA")["FOPT"][-1]
    assert initial_rates(study)["FOPR"] @ study.plan.step_days == pytest.approx(oil, rel=5e-3)


@needs_flow
def test_a_control_that_only_the_skipped_part_has_is_still_set(tmp_path):
    skipped = f"SKIPREST\n{WELLS}{CONTROLS.replace('800', '300')}DATES\n 2 MAR 2030 /\n/\n"
    model = open_deck(restart_deck(tmp_path, skipped), executable="flow")
    rates = simulate(model, make_plan({"P1": "oil_rate"}), {"P1": 300}, tmp_path)
    assert rates["WOPR:P1"] == pytest.approx(300, rel=1e-4)


@needs_flow
def test_each_realization_starts_from_its_own_restart_file_or_is_refused(tmp_path):
    for number, base in enumerate((CONTROLS, CONTROLS.replace("800", "100"))):
        restart_deck(tmp_path / f"r{number}", "TSTEP\n 60 /\n", base)
    text = '[schedule]\nstep_days = [30, 30]\n[realizations]\nfolders = "r*"\n[[controls]]\n'
    path = write_deck_study(
        tmp_path, "", f'{text}wells = "P2"\ntype = "bhp"\nbounds = [2000, 2800]\n'
    )
    path.write_text(path.read_text().replace("MODEL.DATA", "r0/NEXT.DATA"))
    decks = load_study(path).model.decks
    assert [deck.restart.file.parent.name for deck in decks] == ["r0", "r1"]
    (tmp_path / "r1" / "MODEL.UNRST").unlink()
    with pytest.raises(InputError, match=r"r1.* has no restart file MODEL\.UNRST"):
        load_study(path)


@needs_flow
def test_the_export_moves_and_its_controls_fit_another_realization(tmp_path):
    (rock := tmp_path / "rock.inc").write_text("PERMX\n 40*80 /\n")
    model = open_deck(
        write_deck(tmp_path / "a", HISTORY, perm=f"INCLUDE\n '{rock}' /\n"), executable="flow"
    )
    plan = make_plan({"P1": "oil_rate", "P2": "bhp", "I1": "gas_injection"}, start=180.0)
    controls = {"P1": [500, 0], "P2": [2500, 2600], "I1": [700, 1200]}
    rates = simulate(model, plan, controls, tmp_path)
    _, main, alone = model.export(plan, case := make_case(plan, controls, tmp_path), "NPV")
    rock.unlink()
    moved = shutil.move(case.workdir, tmp_path / "moved")
    assert run_flow(moved / main.name)["FOPT"][-1] == pytest.approx(rates["FOPT"][-1], rel=1e-5)
    assert "COMPDAT" not in (moved / alone.name).read_text()
    other = write_deck(moved, f"{HISTORY}INCLUDE\n '{alone.name}' /\n")
    expected = simulate(
        open_deck(write_deck(tmp_path / "b", HISTORY), executable="flow"), plan, controls, tmp_path
    )
    assert run_flow(other)["FOPT"][-1] == pytest.approx(expected["FOPT"][-1], rel=1e-4)

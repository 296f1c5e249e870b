import os
import shutil
import sys

import pytest
from support.decks import (
    PERM,
    PLAIN,
    WELLS,
    deck_text,
    make_plan,
    needs_flow,
    needs_wheel,
    open_deck,
    simulate,
    write_deck,
)

from hpcopt.errors import InputError
from hpcopt.formats.toml import validate
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.flow import model as flow_model
from hpcopt.simulators.flow.settings import FlowSettings

PLAN = make_plan({"P1": "oil_rate"})


def run(tmp_path, deck=None, **settings):
    return simulate(
        open_deck(deck or write_deck(tmp_path), **settings), PLAN, {"P1": 700}, tmp_path
    )


def program(path, text):
    path.write_text(f"#!{sys.executable}\nimport os, subprocess, sys\n{text}\n")
    path.chmod(0o755)
    return f"./{path.name}"


@needs_wheel
def test_the_wheel_alone_runs_a_black_oil_deck_and_logs_it(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("PATH", "")
    assert run(tmp_path)["WOPR:P1"] == pytest.approx(700, rel=1e-5)
    assert "Report step" in capfd.readouterr().out


@needs_flow
@pytest.mark.parametrize("executable", [None, "flow"])
def test_options_reach_flow(tmp_path, capfd, executable):
    run(tmp_path, executable=executable, options=["--initial-time-step-in-days=7.25"])
    log = capfd.readouterr().out
    assert ("stepsize 7.25 days" in log, "did not accept" in log) == (True, False)


@needs_flow
@needs_wheel
def test_a_deck_that_only_the_wheel_refuses_goes_to_flow(tmp_path, monkeypatch):
    deck = tmp_path / "MODEL.DATA"  # rounding makes its critical oil saturation negative
    deck.write_text(deck_text().replace(" 0.6 0.6 0 0\n", ""))
    assert run(tmp_path, deck)["WOPR:P1"] == pytest.approx(700, rel=1e-5)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(SimulationFailure, match=r"(?s)your own `flow`.*consistency"):
        run(tmp_path, deck)


@needs_flow
@pytest.mark.parametrize("executable", [None, "flow"])
def test_a_failure_quotes_flow(tmp_path, executable):
    deck = write_deck(tmp_path, perm=PERM.replace("20*40", "19*40"))
    with pytest.raises(SimulationFailure, match=r"(?s)Flow said:.*PERMX"):
        run(tmp_path, deck, executable=executable)


@needs_flow
def test_a_run_that_ends_early_with_status_0_is_a_failure(tmp_path):
    stop = "ACTIONX\n STOP /\n FOPT > 10 /\n/\nEXIT\n 0 /\nENDACTIO\n"
    deck = write_deck(tmp_path, PLAIN.replace(WELLS, WELLS + stop), runspec="ACTDIMS\n 2 /\n")
    with pytest.raises(SimulationFailure, match="stopped early"):
        run(tmp_path, deck, executable="flow")


@pytest.mark.parametrize(
    ("text", "words"), [("", "wrote no summary"), ("os.abort()", r"Flow was ended \(Abort")]
)
def test_a_program_that_gives_nothing_is_a_failure(tmp_path, text, words):
    with pytest.raises(SimulationFailure, match=words):
        run(tmp_path, executable=program(tmp_path / "not flow", text))


@pytest.mark.parametrize(
    ("edit", "settings", "words"),
    [
        (("GAS\nDISGAS\n", ""), {}, "only decks of gas and water.*apt install"),
        (("DISGAS\n", "DISGAS\nSOLVENT\n"), {}, "cannot run SOLVENT.*apt install"),
        (("", ""), {"ranks": 2}, "has no MPI"),
        (("", ""), {"executable": "bin/flow"}, "simulator.executable: found no program"),
        (("", ""), {"executable": sys.executable, "ranks": 2}, 'no program "mpirun"'),
    ],
)
def test_a_missing_program_is_named_with_how_to_get_it(
    tmp_path, monkeypatch, edit, settings, words
):
    (tmp_path / "MODEL.DATA").write_text(deck_text().replace(*edit))
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match=words):
        open_deck(tmp_path / "MODEL.DATA", **settings).check_runnable()


def test_with_neither_flow_both_ways_to_get_one_are_given(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(flow_model, "_wheel_version", lambda: None)
    with pytest.raises(InputError, match=r"pip install opm-simulators.*apt install"):
        open_deck(write_deck(tmp_path)).check_runnable()


@needs_flow
def test_ranks_go_to_the_launcher(tmp_path, capfd):
    text = "print('launching', sys.argv[1:], flush=True)\nos.execvp(sys.argv[2], sys.argv[2:])"
    program(tmp_path / "launch", text)
    rates = run(tmp_path, ranks=3, launcher=[str(tmp_path / "launch"), "--ntasks={ranks}"])
    assert "launching ['--ntasks=3', 'flow', 'CASE.DATA']" in capfd.readouterr().out
    assert rates["WOPR:P1"] == pytest.approx(700, rel=1e-5)


@needs_flow
@pytest.mark.skipif(not shutil.which("mpirun") or os.cpu_count() < 2, reason="needs MPI, 2 cores")
@pytest.mark.skipif(os.geteuid() == 0, reason="mpirun refuses to run as root")
def test_two_ranks_give_the_serial_result(tmp_path):
    assert run(tmp_path, ranks=2)["FOPT"] == pytest.approx(run(tmp_path)["FOPT"], rel=5e-3)


@pytest.mark.parametrize("option", ["--output-dir=x", "tolerance-mb=1", "--a=1 --b=2"])
def test_an_option_that_would_not_work_is_refused(option):
    with pytest.raises(InputError, match=r"simulator\.options"):
        validate(FlowSettings, {"kind": "flow", "deck": "A", "options": [option]}, "simulator")


def test_only_what_decides_the_results_is_part_of_the_identity():
    here = FlowSettings(kind="flow", deck="a/A.DATA", options=["--tolerance-mb=1e-7"])
    there = {"deck": "b/A.DATA", "executable": "/opt/flow", "ranks": 4, "timeout": 5}
    assert here.model_copy(update=there).identity() == here.identity()
    assert here.model_copy(update={"options": ()}).identity() != here.identity()


def test_a_stream_that_the_deck_lacks_cannot_be_its_co2(tmp_path):
    with pytest.raises(InputError, match=r"simulator\.co2: .* has no SOLVENT"):
        open_deck(write_deck(tmp_path), co2="solvent")

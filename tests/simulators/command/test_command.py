import datetime
import json
import sys

import pytest
from support.decks import (
    MSCF,
    OWN,
    PERM,
    PSI,
    STB,
    TYPES,
    WELLS,
    assert_same_volumes,
    deck_text,
    make_case,
    make_plan,
    needs_flow,
    run_flow,
    simulate,
    write_deck,
)

from hpcopt.errors import InputError
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.kinds import open_model, simulator_settings

SCHEDULE = """\
{% for step in steps %}
WCONPROD
 'P1' 'OPEN' 'ORAT' {{ step.controls.P1 }} 4* 1500 /
 'P2' 'OPEN' 'BHP' 5* {{ controls["P2"][loop.index0] }} /
/
WCONINJE
  {% for well in step.wells if well.type == "gas_injection" %}
 '{{ well.name }}' 'GAS' 'OPEN' 'RATE' {{ well.value }} 1* {{ well.bhp_limit }} /
  {% endfor %}
/
DATES
 {{ step.end_date.strftime("%d %b %Y") | upper }} /
/
{% endfor %}
"""
# Gives each step's control back as the oil rate, after failing as often as `busy` says.
ECHO = """\
import json, pathlib, sys
busy = pathlib.Path(__file__).with_name("busy")
if busy.exists() and (left := int(busy.read_text())):
    busy.write_text(str(left - 1))
    pathlib.Path("lock").touch(exist_ok=False)
    print("Error: no licence is free")
    sys.exit(7)
print(sys.argv[1:])
rows = json.loads(pathlib.Path("input.json").read_text())
pathlib.Path("out.csv").write_text("TIME,FOPR\\n" + "".join(f"{t},{q}\\n" for t, q in rows))
"""
ROWS = "[{% for s in steps %}[{{ s.end }}, {{ s.controls.P1 }}]{{ ',' * (not loop.last) }}"
ROWS += "{% endfor %}]"
PLAN = make_plan({"P1": "oil_rate"}, quantities=["FOPR"])


def open_command(folder, realizations=(), **table):
    return open_model(simulator_settings({"kind": "command", **table}), folder, realizations)


def echo(folder, *arguments, rows=ROWS, **table):
    (folder / "echo.py").write_text(ECHO)
    (folder / "input.json.j2").write_text(rows)
    usual = {"command": [sys.executable, "echo.py", *arguments], "results": "out.csv"}
    return open_command(folder, **usual | {"templates": ["input.json.j2"]} | table)


@needs_flow
@pytest.mark.parametrize("runspec", ["UNIFOUT\n", "FMTOUT\n"])
def test_flow_as_a_foreign_program_gives_its_own_volumes(tmp_path, runspec):
    include = "INCLUDE\n 'rock/PERM.INC' /\n"
    (tmp_path / "rock").mkdir()
    (tmp_path / "rock/PERM.INC").write_text(PERM + "-- padding\n" * 200_000)
    (tmp_path / "RUN.DATA.j2").write_text(
        deck_text(WELLS + SCHEDULE, perm=include, runspec=runspec)
    )
    model = open_command(
        tmp_path,
        command=["flow", "RUN.DATA"],
        templates="RUN.DATA.j2",
        files=["rock"],
        results="RUN.SMSPEC",
        units="field",
        start_date=datetime.date(2030, 1, 1),
    )
    plan = make_plan(TYPES, days=[30] * 4, units="metric", limit=6000 * PSI)
    case = make_case(plan, {"P1": 800 * STB, "P2": 2800 * PSI, "I1": 2000 * MSCF}, tmp_path)
    rates = model.bind(plan)(case).rates
    field = {name: values / (MSCF if name[1] == "G" else STB) for name, values in rates.items()}
    assert_same_volumes(field, run_flow(write_deck(tmp_path / "direct")))
    assert (case.workdir / "rock/PERM.INC").is_symlink()


@needs_flow
def test_a_deck_needs_no_template(tmp_path):
    direct = run_flow(write_deck(tmp_path))
    model = open_command(tmp_path, command=["flow", "{{ deck }}"], deck="MODEL.DATA")
    assert_same_volumes(simulate(model, make_plan(TYPES), OWN, tmp_path), direct)
    with pytest.raises(InputError, match="must name the deck"):
        open_command(tmp_path, command=["flow", "MODEL.DATA"], deck="MODEL.DATA").bind(PLAN)


def test_arguments_reach_the_program_as_text(tmp_path, capfd):
    model = echo(tmp_path, "$HOME; touch x", "*", "{{ realization }}", realizations=[{}, {}])
    assert simulate(model, PLAN, {"P1": [1 / 3, 5]}, tmp_path, realization=1)[
        "FOPR"
    ] == pytest.approx([1 / 3, 5])
    assert "['$HOME; touch x', '*', '1']" in capfd.readouterr().out
    assert set(model.files) == {tmp_path / "echo.py", tmp_path / "input.json.j2"}


def test_the_steps_begin_at_the_schedules_start(tmp_path):
    model = echo(tmp_path, start_date=datetime.date(2030, 1, 1))
    plan = make_plan({"P1": "oil_rate"}, quantities=["FOPR"], start=datetime.date(2030, 2, 1))
    case = make_case(plan, {"P1": [3, 5]}, tmp_path)
    assert model.bind(plan)(case).rates["FOPR"] == pytest.approx([3, 5])
    [exported] = model.export(plan, case, "best")
    assert (exported.name, json.loads(exported.read_text())) == (
        "best.input.json",
        [[91, 3], [151, 5]],
    )


def test_a_listed_exit_code_is_retried_in_a_clean_folder(tmp_path):
    (tmp_path / "busy").write_text("2")
    model = echo(tmp_path, retry_exit_codes=[7], retries=2, retry_wait=0)
    assert simulate(model, PLAN, {"P1": 4}, tmp_path)["FOPR"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("codes", "left", "words"), [([7], "2", "each of 3 attempts"), ([8], "4", "status 7")]
)
def test_a_failure_quotes_the_program(tmp_path, codes, left, words):
    (tmp_path / "busy").write_text("5")
    model = echo(tmp_path, retry_exit_codes=codes, retries=2, retry_wait=0)
    with pytest.raises(SimulationFailure, match=f"(?s){words}.*no licence is free"):
        simulate(model, PLAN, {"P1": 4}, tmp_path)
    assert (tmp_path / "busy").read_text() == left


def test_results_that_were_not_written_are_a_failure(tmp_path):
    with pytest.raises(SimulationFailure, match=r"no file output\.csv"):
        simulate(echo(tmp_path, results="output.csv"), PLAN, {"P1": 4}, tmp_path)


def test_a_realization_replaces_a_template(tmp_path):
    (tmp_path / "other").write_text(ROWS.replace(".P1", ".P1 * 2"))
    files = [{"input.json.j2": tmp_path / "input.json.j2"}, {"input.json": tmp_path / "other"}]
    model = echo(tmp_path, realizations=files)
    assert simulate(model, PLAN, {"P1": 4}, tmp_path, realization=1)["FOPR"] == pytest.approx(8)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"command": "flow A.DATA"}, "without a shell"),
        ({"command": ["no-such-simulator"]}, 'no program "no-such-simulator"'),
        ({"command": ["./echo.py"]}, "not executable"),
        ({"results": None}, "needs `results`"),
        ({"results": "../out.csv"}, "inside the folder"),
        ({"files": ["grid.inc"]}, r"no file .*grid\.inc"),
        ({"columns": {"FOPTT": "Oil"}}, 'Did you mean "FOPT'),
        ({"rows": "\n{% for %}"}, r"input\.json\.j2:2: "),
        ({"rows": "\n\n{{ steps[0].control }}"}, r"input\.json\.j2:3: .*'control'"),
        ({"rows": "[]"}, "no template uses the controls of P1"),
        ({"realizations": [{}, {}]}, "all are the same"),
        ({"realizations": [{"PERM.INC": None}]}, "replaces none"),
    ],
)
def test_a_fault_is_named_before_anything_runs(tmp_path, table, words):
    table = {
        k: [dict.fromkeys(r, tmp_path) for r in v] if k == "realizations" else v
        for k, v in table.items()
    }
    with pytest.raises(InputError, match=words):
        model = echo(tmp_path, **table)
        model.check_runnable()
        model.bind(PLAN)


def test_the_results_may_be_named_by_the_realization(tmp_path):
    model = echo(tmp_path, results="out-{{ realization }}.csv")
    (tmp_path / "echo.py").write_text(ECHO.replace("out.csv", "out-3.csv"))
    assert simulate(model, PLAN, {"P1": 7}, tmp_path, realization=3)["FOPR"] == pytest.approx(7)
    with pytest.raises(InputError, match=r"simulator\.results.*realisation"):
        echo(tmp_path, results="out-{{ realisation }}.csv").bind(PLAN)


@pytest.mark.parametrize("column", ["FOPR", "FOPT", "WOPR:P1"])
def test_negative_production_is_refused(tmp_path, column):
    model = echo(tmp_path, rows=ROWS.replace("{{ s.controls", "-{{ s.controls"))
    (tmp_path / "echo.py").write_text(ECHO.replace("FOPR", column))
    with pytest.raises(SimulationFailure, match="OPR is negative"):
        simulate(model, PLAN, {"P1": [7, 9]}, tmp_path)

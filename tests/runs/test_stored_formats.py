"""Runs stored by earlier releases. Never make these archives again: add one for a new format."""

import csv
import io
import json
import tarfile
from pathlib import Path

import pytest
from support.compositional import needs_darts
from support.decks import needs_wheel

from hpcopt import minimize, open_run
from hpcopt.commands.export import export_run
from hpcopt.commands.run import Options, resume_run
from hpcopt.report.status import status_json
from hpcopt.runs.view import RunView
from hpcopt.store.snapshot import FORMAT_VERSION

STORED = Path(__file__).with_name("stored")
# Sentences for people, which a release may word otherwise.
IN_WORDS = {"detail", "reason", "violated", "off_target"}


def unpack(name, folder):
    with tarfile.open(STORED / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")


def assert_holds_all_of(now, then):
    if isinstance(then, dict):
        assert then.keys() <= now.keys()
        for key in then.keys() - IN_WORDS:
            assert_holds_all_of(now[key], then[key])
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds_all_of(*pair)
    else:
        assert now == (pytest.approx(then, rel=1e-12) if isinstance(then, float) else then)


def header(path):
    return next(csv.reader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    ("archive", "folder"),
    [
        ("1", "causal"),
        ("1", "stosag"),
        # In the wells' rates, after a check in finer time steps.
        pytest.param("1-verified", "verified", marks=needs_wheel),
        # Begun from another run, with held controls, its own objectives and a front of points.
        ("1-front", "front"),
        # Drilling, a position, a parameter and controls, on a deck whose history is simulated once.
        pytest.param(str(FORMAT_VERSION), "plan", marks=needs_wheel),
    ],
)
def test_an_interrupted_run_of_each_format_opens_whole_and_resumes(tmp_path, archive, folder):
    unpack(f"format-{archive}", tmp_path)
    run = tmp_path / folder / "run"
    then, now = json.loads(run.with_name("status.json").read_text()), status_json(RunView(run))
    assert (now["state"], now["simulations"]) == ("interrupted", then["simulations"])
    for stage, stored in zip(now["stages"], then["stages"], strict=True):
        assert (stage["rounds"], stage["simulations"]) == (stored["rounds"], stored["simulations"])
        for key in ("npv", "npctc", "feasible", "controls"):
            assert stage["best"][key] == stored["best"][key]
    before = open_run(run)

    view = resume_run(run, None, Options(workers=1, report=False), io.StringIO())
    after = open_run(run).set_index(simulation="number")
    assert (view.standing[0], view.feasible) == ("finished", True)
    assert after.sizes["simulation"] > before.sizes["simulation"]
    assert (after.FOPR.sel(simulation=before.number.values).values == before.FOPR.values).all()


@pytest.mark.parametrize(
    "kind",
    ["command", pytest.param("flow", marks=needs_wheel), pytest.param("darts", marks=needs_darts)],
)
def test_a_finished_run_of_each_kind_reads_as_it_did_and_extends(tmp_path, kind):
    unpack("format-1-kinds", tmp_path)
    folder, run = tmp_path / kind, tmp_path / kind / "run"
    then = json.loads((folder / "status.json").read_text())
    assert_holds_all_of(status_json(RunView(run)), then)

    export_run(run, None, None)
    tables = sorted((folder / "export").iterdir())
    assert len(tables) >= 5
    for table in tables:
        assert set(header(table)) <= set(header(run / "export" / table.name))

    budget = then["simulations"]["finished"] + (2 if kind == "flow" else 1)  # two realizations
    view = resume_run(run, None, Options(1, budget, report=False), io.StringIO())
    assert (view.finished, view.failed) == (budget, 0)


def test_a_store_of_minimize_goes_on_without_repeating_itself(tmp_path):
    unpack("format-1-kinds", tmp_path)
    asked = []

    def fun(x):
        asked.append(x.tolist())
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2, [2 - x[0] - x[1]]

    result = minimize(fun, [0, 0], [(-5, 5), (-5, 5)], 200, store=tmp_path / "minimize")
    assert result.x == pytest.approx([0.5, 1.5], abs=5e-3)
    assert (result.nfev - len(asked), [0, 0] in asked) == (5, False)


with tarfile.open(STORED / "format-1-phases.tar.xz") as phases:
    PHASES = sorted({name.partition("/")[0] for name in phases.getnames()})


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=() if n.startswith(("field", "stalled", "tank")) else needs_wheel)
        for n in PHASES
    ],
)
def test_a_run_of_the_first_state_format_resumes_from_any_phase(tmp_path, name):
    unpack("format-1-phases", tmp_path)
    run = tmp_path / name / "run"
    before = RunView(run)
    kept = before.store.read("x").copy() if len(before.store) else None
    asked = max(stage.simulations for stage in before.stages)
    budget = min(before.settings.max_simulations, asked + 12 * (1 + name.startswith("tank")))
    view = resume_run(run, None, Options(1, budget, report=False), io.StringIO())
    assert view.standing[0] == "finished"
    assert kept is None or (view.store.read("x")[: len(kept)] == kept).all()
    assert len(set(view.store.read("number"))) == len(view.store) > len(before.store)
    assert all(stage.simulations <= view.settings.max_simulations for stage in view.stages)
    assert view.feasible or name.startswith(("stalled", "field"))  # their budgets are too short
    if name.startswith("flow"):
        assert view.stages[0].verdict.limits_hold

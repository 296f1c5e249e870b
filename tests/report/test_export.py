import json
import resource
import shutil

import numpy as np
import pytest
from support.decks import needs_flow, needs_wheel, run_flow
from support.reported_runs import rows, run_on_a_deck
from support.studies import hpcopt, status, write_study

from hpcopt.commands.export import export_run
from hpcopt.errors import InputError
from hpcopt.runs.create import create_run
from hpcopt.study.load import load_study


def npv_by_hand(days, oil, water, injected, produced):
    """Of each step's volumes, at the tiny study's prices."""
    cash = 82 * oil - 5 * water - 0.0526 * (10 * injected + 47 * produced)
    return (cash / 1.1 ** (days / 365)).sum()


def column(table, name):
    return np.array([float(row[name]) for row in table])


def evaluated(run, controls):
    return json.loads(hpcopt("evaluate", run.parent, "--controls", controls, "--json").stdout)


@pytest.fixture(scope="module")
def exported(sweep, tmp_path_factory):
    out = tmp_path_factory.mktemp("exported") / "new" / "folder"
    assert "front.csv" in hpcopt("export", sweep, "--out", out).stdout
    return out


def test_the_front_and_the_history_agree_with_status(sweep, exported):
    run, front = status(sweep), rows(exported / "front.csv")
    assert [row["stage"] for row in front] == ["npv", "npctc_gamma_0p99", "npctc_gamma_0p9"]
    for name in ("npv", "npctc", "co2_stored_tonnes"):
        assert column(front, name).tolist() == [stage["best"][name] for stage in run["stages"]]
    history = rows(exported / "history.csv")
    assert column(history, "simulation").tolist() == sorted(column(history, "simulation"))
    assert (len(history), history[0]["role"]) == (run["simulations"]["finished"], "start")
    first = [row for row in rows(exported / "convergence.csv") if row["stage"] == "npv"]
    assert first[-1]["best_feasible"] == front[0]["npv"]


def test_exported_controls_evaluate_to_the_reported_npv(sweep, exported):
    point = evaluated(sweep, exported / "npctc_gamma_0p9_controls.csv")
    assert point["npv"] == pytest.approx(status(sweep)["stages"][2]["best"]["npv"], rel=1e-12)


def test_exported_rates_give_the_reported_npv_by_hand(sweep, exported):
    table = rows(exported / "npv_rates.csv")
    names = ("FOPR (stb/d)", "FWPR (stb/d)", "FGIR (Mscf/d)", "FGPR (Mscf/d)")
    npv = npv_by_hand(column(table, "end_day"), *(180 * column(table, name) for name in names))
    assert npv == pytest.approx(status(sweep)["stages"][0]["best"]["npv"])


def test_no_cell_is_a_formula(exported):
    wells = {row["well"] for row in rows(exported / "npv_controls.csv")}
    assert wells == {"$x$", "<script>", "'=1+1"}
    for path in exported.glob("*.csv"):
        cells = [cell for row in rows(path) for cell in (*row, *row.values())]
        assert not any(cell.startswith(("=", "+", "@")) for cell in cells)


def test_an_ensemble_exports_each_realization_its_bands_and_those_missing(ensemble, tmp_path):
    assert "npv lacks realizations 1." in export_run(ensemble, tmp_path, None)
    assert rows(tmp_path / "front.csv")[0]["missing_realizations"] == "1"
    each = [row for row in rows(tmp_path / "realizations.csv") if row["stage"] == "npv"]
    assert [row["simulated"] for row in each] == ["true", "false", "true", "true", "true"]
    assert each[1]["npv"] == ""
    oil = column([r for r in rows(tmp_path / "npv_rates.csv") if r["step"] == "2"], "FOPR (stb/d)")
    bands = {(row["quantity"], row["step"]): row for row in rows(tmp_path / "npv_bands.csv")}
    found = [float(bands["FOPR", "2"][name]) for name in ("mean", "p10", "p50", "p90")]
    assert found == pytest.approx([oil.mean(), *np.percentile(oil, [10, 50, 90], method="hazen")])


def test_a_run_with_no_simulation_exports_empty_tables_into_its_own_folder(tmp_path):
    run = create_run(load_study(write_study(tmp_path)), tmp_path / "run").path
    assert "no optimum to export" in export_run(run, None, None)[-1]
    assert rows(run / "export" / "history.csv") == []


def test_on_a_full_disk_the_path_is_named_and_an_earlier_export_stays(sweep, tmp_path):
    (tmp_path / "front.csv").write_text("earlier")
    small = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))}
    said = hpcopt("export", sweep, "--out", tmp_path, code=75, **small).stderr
    assert f"at {tmp_path}" in said and "resume" not in said
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_file_as_the_folder_is_refused(sweep, tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match="not a folder"):
        export_run(sweep, tmp_path / "notes", None)


@needs_flow
def test_the_exported_schedule_run_by_flow_gives_the_reported_npv(tmp_path_factory, tmp_path):
    """By the Flow that made the run, since another release takes other time steps."""
    deck_run = run_on_a_deck(tmp_path_factory.mktemp("deck"), 'executable = "flow"')
    assert f"flow {tmp_path / 'npv.DATA'}" in "\n".join(export_run(deck_run, tmp_path, None))
    direct = run_flow(tmp_path / "npv.DATA")
    ends = np.isin(direct["TIME"], [40, 80, 120])
    totals = (direct[name][ends] for name in ("FOPT", "FWPT", "FGIT", "FGPT"))
    npv = npv_by_hand(np.array([40, 80, 120]), *(np.diff(total, prepend=0) for total in totals))
    reported = status(deck_run)["stages"][0]["best"]["npv"]
    assert reported > 1.01 * column(rows(tmp_path / "history.csv"), "npv")[0]
    assert npv == pytest.approx(reported, rel=1e-5)
    assert evaluated(deck_run, tmp_path / "npv_controls.csv")["npv"] == pytest.approx(reported)


@needs_wheel
def test_with_a_changed_study_the_tables_are_written_and_the_rest_is_named(deck_run, tmp_path):
    folder = shutil.copytree(deck_run.parent, tmp_path / "copy")
    (folder / "MODEL.DATA").unlink()
    lines = export_run(folder / "run", tmp_path / "out", None)
    assert "schedule files were left out" in lines[-1] and "MODEL.DATA" in lines[-1]
    assert {path.suffix for path in (tmp_path / "out").iterdir()} == {".csv"}
    export_run(folder / "run", tmp_path / "out", deck_run.with_name("study.toml"))
    assert "WCONINJE" in (tmp_path / "out" / "npv.SCH").read_text()


@needs_wheel
def test_an_export_never_writes_over_the_studys_own_deck(deck_run, tmp_path):
    deck = shutil.copyfile(deck_run.with_name("MODEL.DATA"), tmp_path / "npv.DATA")
    text = deck_run.with_name("study.toml").read_text().replace("MODEL.DATA", "npv.DATA")
    (tmp_path / "study.toml").write_text(text)
    hpcopt("run", tmp_path, "--workers", 1, "--max-simulations", 1, "--no-report")
    with pytest.raises(InputError, match="part of the study"):
        export_run(tmp_path / "run", tmp_path, None)
    assert deck.read_bytes() == deck_run.with_name("MODEL.DATA").read_bytes()

"""Damage to a store costs only what it touched."""

import io
import os
import shutil
import tarfile
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support.studies import calls, hpcopt, write_study

from hpcopt import InputError, RunError, minimize, open_run
from hpcopt.commands.export import export_run
from hpcopt.commands.repair import repair_run
from hpcopt.commands.run import Options, resume_run
from hpcopt.report.document import write_report
from hpcopt.report.live.painter import Painter
from hpcopt.report.status import status_json, status_text
from hpcopt.runs.create import create_run
from hpcopt.runs.view import RunView
from hpcopt.store.columns import Column
from hpcopt.store.snapshot import Snapshot, state_node
from hpcopt.store.writer import open_store
from hpcopt.study.load import load_study

pytestmark = pytest.mark.xdist_group("repair")
QUIET = ("--no-report", "--workers", "1")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    hpcopt("run", write_study(folder), *QUIET)
    return folder


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "project") / "run"


def flip(file, offset):
    data = bytearray(file.read_bytes())
    data[offset] ^= 1
    file.write_bytes(data)


def contents(path):
    store = Snapshot(path)
    order = np.argsort(store.read("number"))
    return [store.read(name)[order].tobytes() for name in ("number", "x", "controls", "rates")]


def resume(run):
    """The number of simulations that it took."""
    before = len(calls(run))
    resume_run(run, None, Options(workers=1, report=False), io.StringIO())
    return len(calls(run)) - before


def assert_same(run, finished):
    assert status_json(RunView(run)) == status_json(RunView(finished / "run"))
    assert contents(run / "store.zarr") == contents(finished / "run" / "store.zarr")


def test_one_wrong_bit_costs_one_simulation(run, finished):
    store = Snapshot(run / "store.zarr")
    flip(run / "store.zarr" / "rates" / "c.0.0.0", 7 * store.columns["rates"].row_bytes)
    assert "hpcopt repair" in hpcopt("resume", run, code=1).stderr
    assert f"Kept {len(store) - 1} simulations; 1 could" in hpcopt("repair", run).stdout
    assert RunView(run).standing[0] == "interrupted"

    run.with_name("broken").touch()
    with pytest.raises(RunError, match=r"lost to damage, and now fails.*no licence"):
        resume(run)
    run.with_name("broken").unlink()
    assert resume(run) == 1
    assert status_json(RunView(run))["stages"] == status_json(RunView(finished / "run"))["stages"]


def test_a_wrong_bit_in_any_file_is_named_or_changes_no_answer(run):
    store, whole, named = run / "store.zarr", status_json(RunView(run)), set()
    for file in (file for file in store.rglob("*") if file.is_file() and file.stat().st_size):
        offset = 3 if file.name != "zarr.json" else file.stat().st_size - 4
        flip(file, offset)
        try:
            now = status_json(RunView(run))
            said = " ".join(now["cautions"])
        except RunError as error:
            now, said = None, str(error)
        if str(file) in said and "hpcopt repair" in said:
            named.add(file.relative_to(store).as_posix())
        else:
            assert now == whole, file
        flip(file, offset)
    newest = f"optimizer/slot_{Snapshot(store).commit.state_slot}/c.0"
    markers = {f"commits/slot_{slot}/zarr.json" for slot in (0, 1)}
    assert {newest, *markers, "rates/c.0.0.0", "x/c.0.0", "commits/spares/c.0.0"} <= named


def test_every_reader_names_a_damaged_state_and_repair_restores_the_answer(run, finished):
    state = state_node(run / "store.zarr", Snapshot(run / "store.zarr").commit.state_slot) / "c.0"
    flip(state, 86)
    view = RunView(run)
    export_run(run, None, None)
    for said in (
        status_text(view),
        (run / "export" / "hpcopt_cautions.txt").read_text(),
        dict(islice(Painter(run).changed_parts(), 1))["cautions"],
        write_report(view).read_text().partition('id="result"')[0],
    ):
        assert f"{state} does not match its checksum" in said
    with pytest.warns(RuntimeWarning, match="damaged"):
        open_run(run)
    repair_run(run, None)
    assert resume(run) == 0
    assert_same(run, finished)
    export_run(run, None, None)
    assert not (run / "export" / "hpcopt_cautions.txt").exists()


def test_export_stops_at_a_damaged_chunk_that_it_has_no_use_for(tmp_path):
    run = create_run(load_study(write_study(tmp_path)), tmp_path / "run").path
    with open_store(run / "store.zarr") as store:
        store.add_columns([Column("outcome", "int64"), Column("x", "float64", (1,), ("v",))], {})
        store.append([{"outcome": 0, "x": [0.5]}] * 129)
    flip(run / "store.zarr" / "x" / "c.0.0", 0)
    with pytest.raises(RunError, match=r"x/c\.0\.0 does not match"):
        export_run(run, None, None)


@pytest.mark.parametrize(
    "files",
    [
        ["zarr.json", "record/zarr.json", "layout/zarr.json", "number/c.0", "x/c.0.0", "npv/c.0"],
        ["commits/spares/c.0.0", "commits/record/zarr.json", "commits/layout/zarr.json"],
        ["commits/zarr.json", "rates/zarr.json", "well/c/0", "quantity/zarr.json"],
    ],
    ids=["what has a copy", "the copies", "what only other readers need"],
)
def test_no_file_but_the_rates_and_controls_costs_a_simulation(run, finished, files):
    for file in files:
        os.truncate(run / "store.zarr" / file, 5)
    repair_run(run, None)
    assert_same(run, finished)
    now, then = (
        xr.open_zarr(r / "store.zarr", consolidated=False) for r in (run, finished / "run")
    )
    assert now.identical(then)


@pytest.mark.parametrize(
    ("gone", "all_again"),
    [
        (["rates/c.0.0.0"], True),
        (["optimizer"], False),
        (["commits/slot_0", "commits/slot_1"], False),
        (["x/c.0.0", "commits/spares"], True),
    ],
)
def test_a_repaired_run_comes_to_the_same_bits(run, finished, gone, all_again):
    for path in (run / "store.zarr" / name for name in gone):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    repair_run(run, None)
    assert resume(run) == all_again * len(calls(finished / "run"))
    assert_same(run, finished)


def test_a_repair_that_was_cut_off_between_its_renames_is_finished(run, finished):
    (run / "store.zarr").rename(run / "store.zarr.repaired")
    with pytest.raises(InputError, match="repair was interrupted"):
        RunView(run)
    assert "Nothing was lost" in repair_run(run, None)
    assert_same(run, finished)


def test_a_store_from_before_there_were_spares_can_be_repaired(tmp_path):
    with tarfile.open(Path(__file__).with_name("stored") / "format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    whole = tmp_path / "causal" / "run"
    run = shutil.copytree(whole.parent, tmp_path / "damaged") / "run"
    flip(run / "store.zarr" / "rates" / "c.0.0.0", 0)
    repair_run(run, None)
    for each in (run, whole):
        resume(each)
    assert_same(run, whole.parent)


def test_a_kept_result_is_never_taken_for_another_request(tmp_path):
    """Retraced with a function that now fails at one point, the optimizer takes another path."""
    store, box, asked = tmp_path / "store", [(-5, 5)] * 3, []

    def fun(x):
        asked.append(x)
        return ((x - [1, 2, 3]) ** 4).sum(), []

    def failing_once(x):
        if len(asked) == 0:
            asked.append(x)
            raise ValueError("no convergence")
        return fun(x)

    minimize(fun, [0, 0, 0], box, 40, store=store)
    flip(store / "x" / "c.0.0", 2 * 24)
    spares = store / "commits" / "spares" / "c.0.0"
    flip(spares, 2 * spares.stat().st_size // 128)
    assert "retrace" in repair_run(store, None)
    asked.clear()
    result = minimize(failing_once, [0, 0, 0], box, 40, store=store)
    assert len(asked) > 20
    assert result.fun == fun(result.x)[0]

import contextlib
import errno
import itertools
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from hpcopt.errors import InputError, Interrupted, RunError
from hpcopt.store.columns import Column
from hpcopt.store.fence import Displaced
from hpcopt.store.salvage import Salvage
from hpcopt.store.snapshot import Snapshot
from hpcopt.store.writer import create_store, open_store


def rows(first, count):
    return [{"number": n, "rates": [n, n + 0.5]} for n in range(first, first + count)]


@pytest.fixture
def path(tmp_path):
    """300 rows in three chunks; the last commit added ten of them."""
    create_store(tmp_path / "s.zarr", {"kind": "test"}, {"round": 0})
    with open_store(tmp_path / "s.zarr") as store:
        rates = Column("rates", "float64", (2,), ("step",), {"units": "stb/d"})
        store.add_columns([Column("number", "int64"), rates], {"step": {"step": [1, 2]}})
        store.append(rows(0, 290))
        store.save_state({"round": 1})
        store.append(rows(290, 10))
    return tmp_path / "s.zarr"


def overwrite(file, offset):
    with file.open("r+b") as opened:
        opened.seek(offset)
        opened.write(bytes(8))


def test_a_store_is_plain_zarr(path):
    data = xr.open_zarr(path, consolidated=False)
    assert data.rates.dims == ("simulation", "step")
    assert data.rates.attrs["units"] == "stb/d"
    assert np.array_equal(data.rates.sel(step=2), np.arange(300) + 0.5)


def test_state_comes_back_bit_for_bit(path):
    state = {"a": [np.array([[0.1, np.nan]]), np.array([2**52, -1]), np.zeros((0, 3), bool)]}
    state |= {"floats": [0.1 + 0.2, -np.inf, 1.0], "rest": [None, True, 3, "text"]}
    with open_store(path) as store:
        store.save_state(state)
    assert repr(Snapshot(path).state) == repr(state)


def test_data_is_synced_before_its_marker_is_in_place(path, monkeypatch):
    seen, fsync = {}, os.fsync

    def spy(descriptor):
        seen[os.fstat(descriptor).st_ino] = len(Snapshot(path))
        fsync(descriptor)

    with open_store(path) as store:
        monkeypatch.setattr(os, "fsync", spy)
        store.append(rows(300, 1))
    assert [seen[(path / f).stat().st_ino] for f in ("number/c.0", "rates/c.2.0")] == [300, 300]
    assert max(seen.values()) == 301


def test_a_writer_that_wakes_at_any_call_changes_nothing_of_its_successors(
    path, tmp_path, monkeypatch
):
    """The old one is held before its first call that could write, then its second, and so on."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    writes = {"open", "write", "flush", "replace", "rename", "mkdir", "rmdir", "unlink"}

    def everything(store):
        store.verify()
        return {name: store.read(name).tobytes() for name in store.columns}, store.state

    def visible_files(copy):
        files = (file for file in copy.rglob("*") if file.is_file())
        return {file: file.read_bytes() for file in files if ".writers" not in file.parts}

    def successor(copy):
        with open_store(copy, take_over=True) as new:
            new.append([{"number": -n, "rates": [-n, -n]} for n in range(1, 4)])
            new.add_columns([Column("late", "float64", (1,), ("well",))], {"well": {"well": ["N"]}})
            new.save_state({"round": "new"})
            return everything(new)

    for moment in range(1000):
        copy, left, kept = shutil.copytree(path, tmp_path / "copy"), iter(range(moment)), []

        def suspend(frame, event, function, copy=copy, left=left, kept=kept):
            if event == "c_call" and function.__name__ in writes and next(left, None) is None:
                sys.setprofile(None)
                kept += [successor(copy), visible_files(copy)]

        with open_store(copy) as old, pytest.raises(Displaced):
            old.append(rows(300, 1))
            sys.setprofile(suspend)
            try:
                old.append(rows(301, 1))  # in place
                old.add_columns([Column("late")], {"well": {"well": ["O"]}})
                old.save_state({"round": "old"})
            finally:
                sys.setprofile(None)
            if not kept:
                successor(copy)
            old.append(rows(302, 100))
        if not kept:
            break
        assert everything(Snapshot(copy)) == kept[0], moment
        assert visible_files(copy) == kept[1], moment
        shutil.rmtree(copy)
    assert 50 < moment < 999


def test_a_displaced_writer_cannot_evict_its_successor(path, monkeypatch):
    iterdir, successors = Path.iterdir, []

    def suspended(folder):
        monkeypatch.undo()
        successors.append(stack.enter_context(open_store(path, take_over=True)))
        return iterdir(folder)

    monkeypatch.setattr(Path, "iterdir", suspended)
    with contextlib.ExitStack() as stack:
        with pytest.raises(Displaced), open_store(path):
            pass
        successors[0].append(rows(300, 1))


@pytest.mark.parametrize("call", ["io.open", "os.fsync", "os.replace", "os.fstat"])
def test_a_stale_nfs_handle_is_tried_again(path, monkeypatch, call):
    module, name = call.split(".")
    real, calls = getattr(sys.modules[module], name), itertools.count()

    def stale(*arguments, **options):
        if next(calls) % 11 == 1:
            raise OSError(errno.ESTALE, "Stale file handle")
        return real(*arguments, **options)

    with open_store(path) as store, monkeypatch.context() as patch:
        patch.setattr(call, stale)
        for number in range(300, 310):
            store.append(rows(number, 1))
        assert np.array_equal(Snapshot(path).read("rates", 0), np.arange(310))
    assert next(calls) > 12


def test_salvage_loses_only_the_cells_that_were_touched_and_have_no_copy(path):
    with open_store(path) as store:
        store.add_columns([Column("map", "float64", (2, 2), ("i", "j"))], {})
        store.append([row | {"map": np.full((2, 2), 7.0)} for row in rows(300, 10)])
        store.save_state({"round": 2})
    overwrite(path / "map" / "c.2.0.0", (305 - 256) * 32)
    overwrite(path / "rates" / "c.0.0", 16)
    for gone in ("number/c.0", "map/c.0.0.0", "record/zarr.json", "layout/zarr.json", "zarr.json"):
        (path / gone).unlink()
    damaged = Salvage(path)
    found = list(damaged.rows())
    assert (damaged.record, damaged.state) == ({"kind": "test"}, {"round": 2})
    assert [(row["number"], *row["rates"]) for row in found] == [
        (n, n, n + 0.5) for n in range(310)
    ]
    assert [n for n, row in enumerate(found) if "map" not in row] == [305]


@pytest.mark.parametrize("torn", ["rows", "cut", "marker"])
def test_a_torn_last_write_is_dropped_and_can_be_done_again(path, torn):
    if torn == "rows":
        overwrite(path / "rates" / "c.2.0", (295 - 256) * 16)
    elif torn == "cut":
        os.truncate(path / "rates" / "c.2.0", (295 - 256) * 16)
    else:
        os.truncate(path / "commits" / "slot_0" / "zarr.json", 20)
    with open_store(path) as store:
        assert (len(store), store.state) == (290, {"round": 1})
        store.append(rows(290, 100))
    assert np.array_equal(xr.open_zarr(path, consolidated=False).rates[:, 0], np.arange(390))


@pytest.mark.parametrize("chunk", ["c.0.0", "c.2.0"])
@pytest.mark.parametrize(
    "harm", [os.remove, lambda f: os.truncate(f, 9), lambda f: overwrite(f, 16)]
)
def test_other_damage_is_reported_and_never_read(path, chunk, harm):
    harm(path / "rates" / chunk)
    with pytest.raises(RunError, match=f"damaged.*{chunk}"):
        Snapshot(path).read("rates")
    with pytest.raises(RunError, match="damaged"), open_store(path):
        pass


def test_an_edited_record_is_damage(path):
    file = path / "record" / "zarr.json"
    file.write_text(file.read_text().replace("test", "tost"))
    with pytest.raises(RunError, match="damaged"):
        Snapshot(path)


def test_the_store_is_whole_wherever_a_write_stops(path, tmp_path, monkeypatch):
    """The disk fills at the first sync of two commits, then at the second, and so on."""
    fsync, outcomes = os.fsync, set()
    for allowed in range(20):
        copy, left = shutil.copytree(path, tmp_path / str(allowed)), iter(range(allowed))

        def filling(descriptor, left=left):
            if next(left, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")
            fsync(descriptor)

        with open_store(copy) as store, monkeypatch.context() as patch:
            patch.setattr(os, "fsync", filling)
            try:
                store.append(rows(300, 100))
                store.save_state({"round": 2})
            except Interrupted as error:
                assert "disk is full" in str(error)
        with open_store(copy) as store:
            assert np.array_equal(store.read("rates", 0), np.arange(len(store)))
            outcomes.add((len(store), store.state["round"]))
    assert outcomes == {(300, 1), (400, 1), (400, 2)}


def test_a_second_writer_is_refused(path):
    with open_store(path), pytest.raises(InputError, match="in use"), open_store(path):
        pass


def test_a_newer_format_is_refused_by_name(path):
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"] = {"format_version": 7, "written_by": "hpcopt 9.0"}
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match=r"format 7, from hpcopt 9\.0"):
        Snapshot(path)


def test_ten_thousand_rows_make_few_files(path):
    with open_store(path) as store:
        store.append(rows(300, 9700))
    assert sum(1 for _ in path.rglob("*")) < 220

import errno
import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr

from hpcopt.errors import InputError, Interrupted, RunError
from hpcopt.store.columns import Column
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
    assert sum(1 for _ in path.rglob("*")) < 120

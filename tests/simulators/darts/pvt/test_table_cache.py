from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hpcopt.simulators.darts.pvt.table_cache import MAX_FILES, TableCache

RECORD = np.dtype([("node", "<i4", (2,)), ("values", "<f8", (1,))])


def points(*numbers):
    return np.array([((n, -n), (n / 3,)) for n in numbers], RECORD)


def held(folder):
    found = np.concatenate([points(), *TableCache(folder, RECORD).unseen()])
    assert np.array_equal(found["values"][:, 0], found["node"][:, 0] / 3)
    return set(found["node"][:, 0].tolist())


def test_writers_side_by_side_lose_no_point_and_keep_the_files_few(tmp_path):
    def write(first):
        for n in range(first, first + 40):
            cache = TableCache(tmp_path, RECORD)
            list(cache.unseen())
            cache.add(points(n, 1000))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, (0, 40, 80, 120)))
    assert held(tmp_path) == {*range(160), 1000}
    assert len(list(tmp_path.iterdir())) <= MAX_FILES + 8


@pytest.mark.parametrize("damage", [lambda b: b[:-3], lambda b: b"", lambda b: b[:-1] + b"\x01"])
def test_a_damaged_file_is_dropped_and_the_others_are_read(tmp_path, damage):
    TableCache(tmp_path, RECORD).add(points(1, 2))
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    TableCache(tmp_path, RECORD).add(points(3))
    assert held(tmp_path) == {3}
    assert not path.exists()


def test_a_file_from_another_table_is_not_read(tmp_path):
    TableCache(tmp_path / "a", RECORD).add(points(1))
    assert held((tmp_path / "a").rename(tmp_path / "b")) == set()


def test_a_folder_that_cannot_be_made_is_reported_and_stops_nothing(tmp_path, capsys):
    (tmp_path / "file").touch()
    TableCache(tmp_path / "file" / "table", RECORD).add(points(1))
    assert "cannot be kept" in capsys.readouterr().out
    assert held(tmp_path / "file" / "table") == set()

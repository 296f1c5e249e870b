import pytest
from support.jobs import marked
from support.studies import wait_until


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """The temporary folder of all that a test starts. No process and no file may stay in it."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    yield folder
    wait_until(lambda: not marked("TMPDIR", str(folder)), 30)
    assert [*folder.glob("hpcopt-*"), *folder.glob("dask-*/scheduler-*")] == []

import pytest
from support.jobs import marked
from support.slurm import private_slurm, queued, slurm
from support.slurm_study import standing
from support.studies import calls, hpcopt, wait_until, write_study

# These tests mostly wait. They are in two groups, each of which a process takes from the start,
# so that the cores stay busy with the other tests meanwhile.


@pytest.fixture(scope="session")
def slurm_conf():
    """Each process of the suite has a cluster of its own, so all jobs in it are one test's."""
    with private_slurm() as conf:
        yield conf


@pytest.fixture(autouse=True)
def cluster(slurm_conf, tmp_path, monkeypatch):
    """Selects the cluster, and holds every test to leaving no job, process, key or scratch."""
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setenv("SLURM_CONF", slurm_conf)
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.chdir(tmp_path)
    yield
    try:
        wait_until(lambda: not queued() and not marked("TMPDIR", str(scratch)), 30)
        assert [*tmp_path.rglob("key.pem"), *scratch.glob("hpcopt-*")] == []
    finally:
        for process in marked("TMPDIR", str(scratch)):
            process.kill()
        for number in queued():
            slurm("scancel", "--quiet", number)


@pytest.fixture(scope="session")
def local(tmp_path_factory):
    """The tiny study's result, and its calls, from a local run that nothing disturbed."""
    study = write_study(tmp_path_factory.mktemp("local"))
    hpcopt("run", study, "--out", study.parent / "run", "--workers", 1, "--no-report")
    stages = standing(study.parent / "run")["stages"]
    return [stage["best"]["controls"] for stage in stages], calls(study)

import datetime
from pathlib import Path

import pytest

from hpcopt.errors import InputError
from hpcopt.execution.batch.resources import describe, job_sizes, planned_slots
from hpcopt.execution.lease.submit import scripts
from hpcopt.execution.settings import load_cluster

PROFILES = sorted((Path(__file__).parents[2] / "cluster").glob("*.toml"))


def load(**table):
    return load_cluster({"kind": "slurm"} | table, Path("/studies"))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("04:00:00", "04:00:00"),
        ("90", "01:30:00"),
        ("2:30", "00:03:00"),
        ("2-12", "2-12:00:00"),
        ("1-02:03", "1-02:03:00"),
        ("48:00:00", "2-00:00:00"),
        ("1.5 h", "01:30:00"),
        (datetime.time(4, 30), "04:30:00"),
    ],
)
def test_walltime_is_read_as_slurm_reads_it_or_with_a_unit(written, meant):
    assert load(walltime=written).walltime == meant


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"walltime": 4}, "cluster.walltime: 4 needs a unit"),
        ({"walltime": "soon"}, "cluster.walltime: .*not a time"),
        ({"walltime": "0"}, "cluster.walltime: must be more than zero"),
        ({"memory": 4000}, "cluster.memory: .*4 GB"),
        ({"workers": 0}, "cluster.workers: "),
        ({"workers": True}, "cluster.workers: "),
        ({"partiton": "a"}, 'cluster.partiton: unknown key. Did you mean "partition"'),
        ({"partition": "a\nrm x"}, "cluster.partition: needs one line"),
        ({"directives": ["exclusive"]}, r"cluster.directives\[0\]: .*not an option"),
        ({"dashboard": "http://x"}, "cluster.dashboard: "),
        ({"kind": "attach"}, "cluster.scheduler: is missing"),
        ({"profile": "site.toml"}, "cluster.profile: no file /studies/site.toml"),
    ],
)
def test_a_bad_setting_is_named(table, message):
    with pytest.raises(InputError, match=message):
        load(**table)


def test_a_partition_without_a_kind_does_not_run_on_the_login_node():
    with pytest.raises(InputError, match=r"cluster\.kind: is missing"):
        load_cluster({"partition": "compute"}, Path())


@pytest.mark.parametrize("heading", ["", "[Cluster]\r\n"])
def test_a_study_overrides_its_profile_whose_paths_are_its_own(tmp_path, heading):
    (tmp_path / "site").mkdir()
    text = f'{heading}Kind = "SLURM"\r\nworkers = 4\r\nqos = "low"\r\nscratch = "fast"\r\n'
    (tmp_path / "site" / "ours.toml").write_text(text, encoding="utf-16")
    settings = load_cluster({"profile": "site/ours.toml", "workers": 8}, tmp_path)
    assert (settings.kind, settings.workers, settings.qos) == ("slurm", 8, "low")
    assert settings.scratch == str(tmp_path / "site" / "fast")


@pytest.mark.parametrize(("text", "message"), [("cores = 0", "cores: "), ("", "it sets nothing")])
def test_a_fault_in_a_profile_names_the_profile(tmp_path, text, message):
    (tmp_path / "site.toml").write_text(text)
    with pytest.raises(InputError, match=rf"^cluster\.profile: .*site\.toml: {message}"):
        load_cluster({"profile": "site.toml"}, tmp_path)


@pytest.mark.parametrize("profile", PROFILES, ids=lambda path: path.name)
def test_the_shipped_profiles_hold_with_all_their_lines_uncommented(profile, tmp_path):
    lines = [line.removeprefix("# ") if " = " in line[:25] and line[2] != " " else line
             for line in profile.read_text().splitlines()]  # fmt: skip
    (tmp_path / "site.toml").write_text("\n".join(lines))
    assert "SLURM" in describe(load_cluster({"profile": "site.toml"}, tmp_path))


def test_the_last_job_holds_the_remaining_workers():
    assert job_sizes(load(workers=5, simulations_per_job=2)) == [2, 2, 1]


def test_an_allocation_is_filled(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_CPUS_PER_NODE", "9(x2),4")
    assert planned_slots(load(kind="allocation", cores=2)) == 4 + 4 + 2


def test_the_scripts_hold_the_request(tmp_path):
    settings = load(
        workers=4,
        cores=2,
        memory="1.5 GB",
        simulations_per_job=2,
        account="oil & gas",
        qos="low",
        walltime="2 h",
        coordinator_walltime="3 d",
        modules="opm/2025",
        setup="export A=1",
        directives="--constraint=avx2",
        omit_directives=["-q"],
    )
    coordinator, worker = scripts(settings, tmp_path / "run", ["true"]).split("#!/bin/bash")[1:]
    assert "#SBATCH --time=3-00:00:00\n" in coordinator
    for line in ("--time=02:00:00", "--cpus-per-task=4", "--mem=3072M", '--account="oil & gas"'):
        assert f"#SBATCH {line}\n" in worker
    for script in (coordinator, worker):
        assert "#SBATCH --constraint=avx2\n" in script
        assert "module load opm/2025\nexport A=1\nexec " in script
        assert "--qos" not in script
    assert not (tmp_path / "run").exists()

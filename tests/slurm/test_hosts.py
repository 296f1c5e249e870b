"""Whole runs on a cluster whose hosts are separate, and fail one by one."""

import os
import shutil
import signal
import subprocess

import pytest
from support.jobs import lines
from support.multihost import NODES, multihost, obstacle
from support.slurm_study import SlurmStudy, eventually, standing
from support.studies import Child, command, in_ci, write_study

pytestmark = pytest.mark.xdist_group("slurm-1")


@pytest.fixture(autouse=True, name="cluster")
def _cluster(tmp_path, monkeypatch):
    if reason := obstacle():
        (pytest.fail if in_ci() else pytest.skip)(reason)
    monkeypatch.chdir(tmp_path)
    with multihost() as hosts:
        yield hosts


def study_on(cluster, folder, table, **options):
    table = f"\n[cluster]\nwalltime = '30'\nscratch = '{cluster.scratch}'\n{table}\n"
    return SlurmStudy(folder, table=table, **options)


def submit(cluster, study, *options):
    argv = command("submit", study.path, "--out", study.run, "--no-report", *options)
    return cluster.on("login", *argv).split()[2].rstrip(".")


def assert_same(cluster, study, local):
    eventually(lambda: not cluster.queue())
    found = standing(study.run)
    assert (found["state"], found["simulations"]["failed"]) == ("finished", 0), found["detail"]
    assert [stage["best"]["controls"] for stage in found["stages"]] == local[0]


def declare_down(cluster, node):
    """As SLURM does by itself, after a while."""
    cluster.on("login", "scontrol", "update", f"NodeName={node}", "State=DOWN", "Reason=test")


def test_a_requeued_job_takes_over_from_its_last_life_and_outlasts_the_controller(
    cluster, tmp_path, local
):
    study = study_on(cluster, tmp_path, "kind = 'slurm'\nworkers = 1\ncores = 2", hold=True)
    number = submit(cluster, study)
    study.held()
    (node,) = cluster.queue(f"--jobs={number}", fields="%N")
    last_life = cluster.processes(node, containing="hpcopt resume")
    cluster.unplug(node)
    cluster.send(last_life, signal.SIGSTOP)  # so it keeps its locks, whatever it is told
    declare_down(cluster, node)
    study.held(beyond=1)

    cluster.stop_controller()
    cluster.send(last_life, signal.SIGCONT)
    cluster.send(
        cluster.processes(*set(NODES) - {node}, containing="hpcopt resume"), signal.SIGUSR1
    )
    eventually(lambda: not cluster.processes(*NODES, containing="execution.worker"))
    cluster.start_controller()
    study.let_go()
    assert_same(cluster, study, local)
    assert cluster.on("login", "squeue", "-ht", "all", f"-j{number}", "-O", "RestartCnt") == "2"


def test_a_full_node_and_one_without_the_shared_folder_are_avoided(cluster, tmp_path, local):
    """Nor can the nodes' addresses be asked for, and the login node calls itself 127.0.1.1."""
    table = "kind = 'slurm'\nworkers = 2\ncores = 2\nport = '8790-8799'"
    study = study_on(cluster, tmp_path / "shared", table)
    model = study.path.with_name("model.py")
    writes = "    (case.workdir / 'output').write_bytes(bytes(2**16))\n    swept ="
    model.write_text(model.read_text().replace("    swept =", writes))
    cluster.fill("n1")
    cluster.on("n2", "mount", "-t", "tmpfs", "none", study.folder)
    (tmp_path / "sinfo").symlink_to(shutil.which("false"))
    path = f"PATH={tmp_path}:{os.environ['PATH']}"
    cluster.on("login", "env", path, *command("run", study.path, "--no-report"))
    assert_same(cluster, study, local)
    log = (study.run / "cluster" / "dask.log").read_text()
    assert all(words in log for words in ("Avoiding n1", "Avoiding n2", "tls://10.15.0.1:8790"))


def test_a_coordinators_job_moves_on_from_a_node_that_loses_the_shared_folder(
    cluster, tmp_path, local
):
    study = study_on(cluster, tmp_path / "shared", "kind = 'local'\nworkers = 1", hold=True)
    cluster.on("n1", "mount", "-t", "tmpfs", "none", study.folder)
    number = submit(cluster, study)
    study.held()
    assert cluster.queue(f"--jobs={number}", fields="%N %x") == ["n2", "n1"]
    cluster.on("n2", "mount", "-t", "tmpfs", "none", study.folder)
    study.let_go()
    assert_same(cluster, study, local)


def test_an_allocation_outlives_a_dead_node(cluster, tmp_path, local):
    study = study_on(cluster, tmp_path, "kind = 'allocation'\nnodes = 3\ncores = 2", hold=True)
    number = submit(cluster, study)
    study.held(beyond=2)
    cluster.unplug("n3")
    cluster.send(cluster.processes("n3", containing="hpcopt"))
    declare_down(cluster, "n3")
    study.let_go()
    assert_same(cluster, study, local)
    assert cluster.on("login", "squeue", "-ht", "all", f"-j{number}", "-O", "RestartCnt") == "0"


@pytest.mark.parametrize("unplugged", [True, False])
def test_an_allocation_that_loses_its_coordinators_node_is_requeued(
    cluster, tmp_path, local, unplugged
):
    study = study_on(cluster, tmp_path, "kind = 'allocation'\nnodes = 2\nworkers = 2", hold=True)
    submit(cluster, study)
    study.held()
    eventually(lambda: cluster.processes("n2", containing="sleep 20"))
    if unplugged:
        cluster.unplug("n1")
        cluster.send(cluster.processes("n1", containing="hpcopt"))
    cluster.on("login", "scontrol", "update", "NodeName=n1", "State=DRAIN", "Reason=stay away")
    declare_down(cluster, "n1")
    eventually(lambda: not cluster.processes("n1", containing="hpcopt resume"))
    study.let_go()
    assert_same(cluster, study, local)


def test_a_suspended_coordinator_is_succeeded_from_another_host_and_wakes_in_vain(
    cluster, tmp_path, local
):
    study = SlurmStudy(tmp_path, table="[cluster]\nworkers = 2", hold=True)
    argv = cluster.command("login", *command("run", study.path, "--no-report"))
    with Child(argv, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as first:
        try:
            study.held()
            first.send_signal(signal.SIGSTOP)
            study.let_go()
            os.utime(study.run / "cluster" / "coordinator.json", (0, 0))  # as after half a minute
            cluster.on("n1", *command("resume", study.run, "--no-report"))
        finally:
            first.send_signal(signal.SIGHUP)
            first.send_signal(signal.SIGCONT)
        assert b"another coordinator took over" in first.communicate()[1]
    assert first.returncode == 75
    assert_same(cluster, study, local)


def test_mpi_ranks_start_on_their_workers_node_in_every_kind_of_job(cluster, tmp_path, monkeypatch):
    if not shutil.which("mpirun"):
        (pytest.fail if in_ci() else pytest.skip)("no `mpirun` program on the PATH")
    monkeypatch.setenv("OMPI_ALLOW_RUN_AS_ROOT", "1")
    monkeypatch.setenv("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
    code = """import os, subprocess
    rank = f'echo $OMPI_COMM_WORLD_RANK:$(hostname)={os.uname().nodename} >>"{HERE}/ranks"'
    subprocess.run(["mpirun", "-n", "2", "sh", "-c", rank], check=True)"""
    kinds = {"allocation": "nodes = 2\nworkers = 2", "slurm": "workers = 1", "local": "workers = 1"}
    for kind, more in kinds.items():
        table = f"\n[cluster]\nkind = '{kind}'\ncores = 2\n{more}\n"
        study = write_study(tmp_path / kind, {'["npv", "npctc"]': '["npv"]'}, table, code)
        cluster.on("login", *command("submit", study, "--max-simulations", 1, "--no-report"))
    eventually(lambda: not cluster.queue())
    for kind in kinds:
        ranks = sorted(lines(tmp_path / kind / "ranks"))
        node = ranks[0].split("=")[1]
        assert ranks == [f"0:{node}={node}", f"1:{node}={node}"]

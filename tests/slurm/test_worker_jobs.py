import asyncio
import sys

import psutil
import pytest
from support import jobs
from support.jobs import alive, collect, job, lines
from support.slurm import PROFILE, queued, slurm
from support.slurm_study import eventually

from hpcopt.errors import InputError, RunError
from hpcopt.execution import network
from hpcopt.execution.jobs import Job
from hpcopt.execution.lease.session import Session
from hpcopt.execution.pools.cluster import open_pool
from hpcopt.execution.settings import ClusterSettings, load_cluster

pytestmark = pytest.mark.xdist_group("slurm-2")


def pool_in(folder, longest=None, **table):
    settings = load_cluster({"profile": str(PROFILE), "workers": 1} | table, folder)
    return open_pool(settings, folder, longest_seconds=longest)


def run_one(folder, *work, **options):
    with pool_in(folder, **options) as pool:
        pool.submit(job("job-0", *work))
        return collect(pool, 1)["job-0"]


def test_the_scheduler_listens_on_loopback_where_all_nodes_are_this_machine():
    assert network.scheduler_address(ClusterSettings()) == "127.0.0.1"


def test_a_job_gets_the_submitters_environment_its_set_up_and_its_scratch(tmp_path, monkeypatch):
    monkeypatch.setenv("LICENCE", "27000@somewhere")
    monkeypatch.setenv("SBATCH_PARTITION", "closed")  # the user's defaults yield to the study
    monkeypatch.setenv("SQUEUE_PARTITION", "closed")
    scratch = f"{tmp_path}/local disk/$SLURM_JOB_ID"
    table = {"cores": 2, "setup": "export SITE='ours'", "scratch": scratch}
    seen = run_one(tmp_path, jobs.surroundings, **table).value
    names = ("LICENCE", "SITE", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")
    assert [seen["environment"][name] for name in names] == ["27000@somewhere", "ours", "2", "2"]
    folder = tmp_path / "local disk" / seen["environment"]["SLURM_JOB_ID"]
    assert folder in seen["workdir"].parents
    assert list(folder.iterdir()) == []
    monkeypatch.delenv("SQUEUE_PARTITION")


def test_a_simulator_that_hangs_is_ended_with_its_children(tmp_path):
    with pool_in(tmp_path) as pool:
        pool.submit(job("warm-0", jobs.echo, 0))
        pool.submit(job("hang-1", jobs.hang_with_children, tmp_path / "pids", timeout=2))
        assert collect(pool, 2)["hang-1"].outcome == "timed out"
        assert [alive(pid) for pid in lines(tmp_path / "pids")] == [False] * 3


def test_a_job_that_kills_every_worker_is_given_up_and_the_next_one_runs(tmp_path):
    with pool_in(tmp_path) as pool:
        pool.submit(job("killer-0", jobs.kill_ancestor, tmp_path / "attempts", 2))
        pool.submit(job("next-1", jobs.echo, 0))
        ended = collect(pool, 2)
    assert (ended["killer-0"].outcome, ended["next-1"].outcome) == ("given up", "returned")
    assert len(lines(tmp_path / "attempts")) == 4


def test_what_a_lost_worker_had_finished_is_not_run_again_and_evictions_are_no_failure(tmp_path):
    done, held, gate = tmp_path / "done", tmp_path / "held", tmp_path / "gate"
    with pool_in(tmp_path, workers=2) as pool:
        eventually(lambda: pool.status().slots == 2)
        for number in range(2):
            pool.submit(job(f"quick-{number}", jobs.wait_for, done, tmp_path))
        pool.submit(job("slow-2", jobs.wait_for, held, gate))
        collect(pool, 2)
        for evictions in range(4):  # at which Dask's own count would give it up
            eventually(lambda evictions=evictions: len(lines(held)) > evictions)
            slurm("scancel", psutil.Process(int(lines(held)[-1])).environ()["SLURM_JOB_ID"])
        gate.touch()
        assert collect(pool, 1)["slow-2"].outcome == "returned"
    assert len(lines(done)) == 2


def test_a_job_that_ends_before_it_connects_is_replaced_which_slurmcluster_does_not_do(tmp_path):
    def cancel_the_only_job():
        (number,) = eventually(queued)
        slurm("scancel", number)
        eventually(lambda: number not in queued())

    with pool_in(tmp_path, partition="closed"):
        cancel_the_only_job()
        eventually(queued)

    from hpcopt.execution.batch import worker_job  # noqa: F401  It keeps Ctrl-C's handler.

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster_class = sys.modules["dask_jobqueue"].SLURMCluster
    with cluster_class(cores=1, memory="1GB", queue="closed", scheduler_options=loopback) as dask:
        dask.scale(1)
        cancel_the_only_job()
        dask.scale(1)
        dask.sync(dask._correct_state)
        assert queued() == []


def test_a_worker_without_the_time_for_a_simulation_is_replaced_before_one_starts(tmp_path):
    (tmp_path / "open").touch()
    work = (jobs.wait_for, tmp_path / "started", tmp_path / "open")
    with pool_in(tmp_path, longest=100, walltime="2 min") as pool:
        workers = set()
        for number in range(30):  # a new worker has a tenth of its time to spare
            pool.submit(job(f"sleep-{number}", jobs.sleep, 1))
            pool.submit(job(f"where-{number}", *work))
            workers.add(collect(pool, 2)[f"where-{number}"].value)
            if len(workers) == 2:
                break
        assert (len(workers), pool.status().lost) == (2, 0)


def test_a_simulation_known_to_be_too_long_is_an_error_at_once(tmp_path):
    with pytest.raises(RunError, match=r"at least 00:02:00.*Raise cluster\.walltime"):
        run_one(tmp_path, jobs.echo, 0, longest=120, walltime="1 min")


def test_a_simulation_that_outlasts_its_job_is_an_error_not_a_loop(tmp_path):
    with pytest.raises(RunError, match=r"can never finish.*Raise cluster\.walltime"):
        run_one(tmp_path, jobs.wait_for, tmp_path / "started", tmp_path / "never", walltime="1 min")
    assert len(lines(tmp_path / "started")) == 1


@pytest.mark.parametrize(
    ("folder", "table", "message"),
    [
        ("back\\slash $x", {"setup": ["echo no such module >&2; false", "true"]}, "no such module"),
        ("100%j 'a' \"b\"", {"worker_interface": "ib9"}, 'no network interface "ib9"'),
        ("run", {"setup": "echo stuck; sleep 600", "connect_timeout": 1, "workers": 3}, "stuck"),
    ],
    ids=["set-up fails", "no interface", "set-up hangs"],
)
def test_workers_that_never_connect_are_an_error_that_quotes_them(tmp_path, folder, table, message):
    with pytest.raises(RunError, match=f"(?s)never connected.*{message}"):
        run_one(tmp_path / folder, jobs.echo, 0, **table)


def test_once_workers_have_come_an_outage_that_stops_new_ones_is_waited_out(tmp_path):
    outage, tries = tmp_path / "outage", tmp_path / "tries"
    with pool_in(tmp_path, setup=f"if [ -e {outage} ]; then echo x >>{tries}; false; fi") as pool:
        eventually(lambda: pool.status().slots)
        outage.touch()
        slurm("scancel", *queued())
        eventually(lambda: pool.collect(0) or len(lines(tries)) > 3)
        outage.unlink()
        pool.submit(job("echo-0", jobs.echo, 7))
        assert collect(pool, 1)["echo-0"].value == 7


def test_a_waiting_job_stops_excluding_a_node_that_has_served_its_time(tmp_path):
    from hpcopt.execution.broker.job_launcher import JobLauncher

    settings = load_cluster({"kind": "slurm", "partition": "closed", "workers": 1}, tmp_path)
    launcher = JobLauncher(settings, Session.new(tmp_path), "tls://127.0.0.1:1")

    def excluded_after(seconds):
        launcher.blame("node1", RunError("its disk is full"), seconds)
        asyncio.run(launcher.reconcile(0))
        return slurm("squeue", "--noheader", "--states=PENDING", "--format=[%x]")

    assert [excluded_after(600), excluded_after(0)] == ["[node1]", "[]"]
    slurm("scancel", *queued())


def test_a_request_that_slurm_refuses_is_relayed(tmp_path):
    with pytest.raises(InputError, match="Memory specification can not be satisfied"):
        run_one(tmp_path, jobs.echo, 0, memory="5 TB")


def test_a_machine_without_slurm_is_an_error_not_a_wait(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(RunError, match="squeue is not on the PATH"):
        patch.setenv("PATH", str(tmp_path))
        run_one(tmp_path, jobs.echo, 0)


def test_waiting_in_the_queue_is_shown_with_slurms_reason(tmp_path):
    with pool_in(tmp_path, partition="closed", workers=3, simulations_per_job=2) as pool:
        eventually(lambda: pool.status().queue_reason == "PartitionDown")
        assert (pool.status().slots, pool.status().queued_slots, len(queued())) == (0, 3, 2)


def test_a_check_that_cannot_fit_its_walltime_is_given_up_and_stops_no_simulation(tmp_path):
    table = load_cluster({"profile": str(PROFILE), "workers": 1, "walltime": "1 min"}, tmp_path)
    with open_pool(table, tmp_path, longest_seconds=1, longest_check_seconds=120) as pool:
        pool.submit(Job("check-0", jobs.echo, (0,), 600, is_check=True))
        pool.submit(Job("trial-1", jobs.echo, (1,), 600))
        ended = {}
        while len(ended) < 2:
            ended |= {done.name: done for done in pool.collect(1)}
    assert (ended["check-0"].outcome, ended["trial-1"].outcome) == ("given up", "returned")
    assert "raise cluster.walltime" in ended["check-0"].message

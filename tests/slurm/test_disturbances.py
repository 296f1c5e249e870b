import resource
import shutil
import signal

import psutil
import pytest
from support.slurm import job_field, queued, slurm
from support.slurm_study import SlurmStudy, eventually, standing
from support.studies import hpcopt

from hpcopt.execution.lease.liveness import probe

pytestmark = pytest.mark.xdist_group("slurm-1")

WORKER = "hpcopt-worker"


def kill_with_its_broker(coordinator):
    """As when its node fails: nobody is left to release anything."""
    family = [psutil.Process(coordinator.pid), *psutil.Process(coordinator.pid).children()]
    for process in family:
        process.suspend()
    for process in family:
        process.kill()
    coordinator.wait()


def test_cancelling_one_worker_and_then_all_loses_nothing(tmp_path, local):
    study = SlurmStudy(tmp_path, hold=True)
    with study.start() as coordinator:
        slurm("scancel", study.held()[0])
        cancelled = [study.held()[0]]
        eventually(lambda: set(study.held()) - set(cancelled) and len(queued(WORKER)) == 2)
        cancelled += queued(WORKER)
        slurm("scancel", "--quiet", *cancelled)
        eventually(lambda: set(study.held()) - set(cancelled))
        study.let_go()
        assert coordinator.wait() == 0
    study.assert_same_as(local, disturbances=2)


def test_a_workers_time_limit_in_mid_batch_loses_nothing(tmp_path, local):
    study = SlurmStudy(tmp_path, hold=True)
    with study.start() as coordinator:
        number = study.held()[0]
        slurm("scontrol", "update", f"JobId={number}", "EndTime=now+2")
        eventually(lambda: job_field(number, "State") == "TIMEOUT")
        study.let_go()
        assert coordinator.wait() == 0
    study.assert_same_as(local, disturbances=1)


def test_the_coordinator_requeues_itself_before_its_time_limit(tmp_path, local):
    study = SlurmStudy(tmp_path, "coordinator_walltime = '00:01:00'", hold=True)
    number = study.submit()
    eventually(lambda: job_field(number, "RestartCnt") == "1")
    assert probe(study.run).state != "absent"
    study.let_go()
    study.assert_same_as(local, disturbances=1)
    assert "near its time limit" in (study.run / "cluster" / "coordinator.log").read_text()


def test_an_allocation_requeues_itself_when_warned_and_when_preempted(tmp_path, local):
    study = SlurmStudy(tmp_path, "kind = 'allocation'\nnodes = 2", hold=True)
    number = study.submit()
    study.held()
    slurm("scancel", "--batch", "--signal=USR1", number)
    eventually(lambda: job_field(number, "RestartCnt") == "1")
    study.held(beyond=len(study.held()))
    slurm("sbatch", "--partition=urgent", "--nodes=4", "--exclusive", "--wrap=true")
    eventually(lambda: job_field(number, "RestartCnt") == "2")
    study.let_go()
    study.assert_same_as(local, disturbances=2)


def test_stop_and_scancel_end_a_submitted_run_for_good(tmp_path, local):
    study = SlurmStudy(tmp_path, hold=True)
    study.submit()
    study.held()
    assert "Stopped the coordinator" in hpcopt("stop", study.run).stdout
    assert queued() == []

    count = len(study.held())
    number = hpcopt("submit", study.run).stdout.split()[2].rstrip(".")
    study.held(beyond=count)
    slurm("scancel", number)
    eventually(lambda: not queued())
    assert job_field(number, "RestartCnt") == "0"
    assert standing(study.run)["state"] == "interrupted"
    study.let_go()
    study.resume()
    study.assert_same_as(local, disturbances=2)


def test_ctrl_c_leaves_no_job_waiting_in_the_queue(tmp_path):
    study = SlurmStudy(tmp_path, "partition = 'closed'")
    with study.start() as coordinator:
        eventually(lambda: "PartitionDown" in str(probe(study.run).progress))
        assert "PartitionDown" in hpcopt("status", study.run).stdout
        coordinator.send_signal(signal.SIGINT)
        assert coordinator.wait() == 75
    assert queued() == []


def test_a_killed_coordinators_jobs_go_and_its_run_resumes(tmp_path, local):
    study = SlurmStudy(tmp_path, hold=True)
    with study.start() as coordinator:
        study.held()
        coordinator.kill()
    eventually(lambda: not queued())
    assert standing(study.run)["state"] == "interrupted"
    study.let_go()
    study.resume()
    study.assert_same_as(local, disturbances=1)


def test_resume_cancels_the_jobs_of_its_dead_coordinator_and_only_those(tmp_path, local):
    study = SlurmStudy(tmp_path / "original", "partition = 'closed'")
    other = slurm("sbatch", "--parsable", "-pclosed", f"--job-name={WORKER}-0", "--wrap=true")
    with study.start() as coordinator:
        eventually(lambda: len(queued(WORKER)) == 3)
        before = queued()
        shutil.copytree(study.folder, tmp_path / "copy", ignore=shutil.ignore_patterns("*.new"))
        SlurmStudy(tmp_path / "copy", table="")
        hpcopt(
            "resume",
            tmp_path / "copy" / "run",
            "--study",
            tmp_path / "copy" / "study.toml",
            "--no-report",
        )
        assert queued() == before
        kill_with_its_broker(coordinator)
    assert queued() == before
    SlurmStudy(study.folder).resume()
    assert queued() == [other]
    slurm("scancel", other)
    study.assert_same_as(local)


def test_a_full_disk_stops_the_run_releases_its_jobs_and_loses_nothing(tmp_path, local):
    study = SlurmStudy(tmp_path, hold=True)
    with study.start() as coordinator:
        study.held()
        resource.prlimit(coordinator.pid, resource.RLIMIT_FSIZE, (0, 0))
        study.let_go()
        printed = coordinator.communicate()[0]
    assert coordinator.returncode in (1, 75)
    assert "Traceback" not in printed
    assert queued() == []
    study.resume()
    study.assert_same_as(local, disturbances=3)  # the rest of the batch may have come in vain

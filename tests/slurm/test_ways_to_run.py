import os
import re
import shutil
import sys
from pathlib import Path

import pytest
from support.slurm import CHECKOUT, job_field, queued, slurm
from support.slurm_study import SlurmStudy, cluster_table, eventually, standing
from support.studies import hpcopt

from hpcopt.execution.lease.liveness import probe

pytestmark = pytest.mark.xdist_group("slurm-2")

AWKWARD = """it's a "run" $HOME $(touch made) `touch made` 100%j #1"""
JOBSCRIPTS = {
    "coordinator.sbatch": cluster_table(),
    "allocation.sbatch": cluster_table('kind = "allocation"'),
    "one-node.sbatch": "",
}


def test_workers_as_jobs_give_the_local_result_and_are_held_between_iterations(tmp_path, local):
    study = SlurmStudy(tmp_path / AWKWARD, "simulations_per_job = 2\nmemory = '500 MB'")
    before = queued(states="all")
    printed = hpcopt("run", study.path, "--out", study.run, "--no-report")
    assert queued() == []
    assert len(set(queued(states="all")) - set(before)) == 1
    assert "ssh -N -L" in printed.stdout
    assert printed.stderr == ""
    study.assert_same_as(local)
    assert list(tmp_path.rglob("made")) == []


def test_a_submitted_coordinator_gives_the_local_result(tmp_path, local):
    # A worker that inherited the coordinator's SLURM_MEM_PER_NODE would have both variables.
    check = 'setup = \'[ -z "$SLURM_MEM_PER_NODE" ] || [ -z "$SLURM_MEM_PER_CPU" ]\''
    study = SlurmStudy(tmp_path / AWKWARD, f"coordinator_memory = '3 GB'\n{check}")
    number = study.submit()
    study.assert_same_as(local)
    assert job_field(number, "State") == "COMPLETED"
    assert "Dashboard" in (study.run / "cluster" / "coordinator.log").read_text()
    assert list(tmp_path.rglob("made")) == []


def test_one_allocation_runs_flow_on_its_nodes_to_the_local_result(tmp_path):
    hpcopt("init", "flow")
    study, options = Path("flow/study.toml"), ("--max-simulations", 6, "--no-report")
    text = study.read_text().split("\n[objectives]")[0]
    text += '\n[objectives]\norder = ["npv"]\n[optimizer]\nperturbations = 2\n'
    text += 'verify_step_days = "off"\n'
    study.write_text(re.sub(r"(?m)^max = \d+", "max = 1e9", text))
    hpcopt("run", study, "--out", "local", "--workers", 2, *options)

    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "sbatch").symlink_to(shutil.which("false"))
    more = f"""kind = "allocation"\nnodes = 2
setup = ['PATH="{tmp_path}/bin:$PATH"', 'echo $SLURMD_NODENAME >> nodes']"""
    study.write_text(study.read_text() + cluster_table(more))
    hpcopt("submit", study, "--out", "run", *options)
    eventually(lambda: not queued())
    assert standing(Path("run"))["state"] == "finished"
    assert standing(Path("run"))["simulations"]["failed"] == 0
    assert standing(Path("run"))["stages"] == standing(Path("local"))["stages"]
    assert len(set(Path("nodes").read_text().split())) == 2


def test_every_jobscript_is_tried():
    assert {path.name for path in (CHECKOUT / "jobscripts").iterdir()} == set(JOBSCRIPTS)


@pytest.mark.parametrize("script", JOBSCRIPTS)
def test_a_jobscript_submitted_by_hand_gives_the_local_result(tmp_path, local, script):
    study = SlurmStudy(tmp_path / "a study", table=JOBSCRIPTS[script])
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    argv = ("sbatch", CHECKOUT / "jobscripts" / script, study.path, study.run, "--no-report")
    slurm(*argv, env=os.environ | {"PATH": path})
    study.assert_same_as(local)


def test_a_run_begun_on_a_laptop_goes_on_under_slurm_in_another_folder(tmp_path, local):
    study = SlurmStudy(tmp_path / "laptop", hold=True, table="[cluster]\nworkers = 2")
    with study.start() as coordinator:
        study.held()
        hpcopt("stop", study.run)
        assert coordinator.wait() == 75
    study.let_go()
    shutil.move(study.folder, tmp_path / "cluster")
    moved = SlurmStudy(tmp_path / "cluster")
    hpcopt("submit", moved.run, "--no-report")
    moved.assert_same_as(local, disturbances=1)


def test_check_relays_what_slurm_says_of_the_request(tmp_path):
    assert "SLURM accepts the worker job" in hpcopt("check", SlurmStudy(tmp_path).path).stdout
    refused = SlurmStudy(tmp_path, "partition = 'no such $place'")
    assert (
        "invalid partition specified: no such $place"
        in hpcopt("check", refused.path, code=2).stderr
    )


def test_a_dry_run_prints_scripts_that_slurm_accepts_and_does_nothing(tmp_path):
    study = SlurmStudy(tmp_path / AWKWARD)
    printed = hpcopt("submit", study.path, "--out", study.run, "--dry-run").stdout
    coordinator, worker = printed.split("#!/bin/bash")[1:]
    for script in (coordinator, worker):
        slurm("sbatch", "--test-only", input=f"#!/bin/bash{script}")
    assert not study.run.exists()


def test_a_queued_run_shows_slurms_reason_and_can_be_stopped(tmp_path):
    study = SlurmStudy(tmp_path, "coordinator_partition = 'closed'")
    number = study.submit()
    assert standing(study.run)["state"] == "queued"
    eventually(lambda: job_field(number, "Reason") == "PartitionDown")
    assert "PartitionDown" in hpcopt("status", study.run).stdout
    assert "already queued" in hpcopt("submit", study.run, code=2).stderr
    assert f"Cancelled SLURM job {number}" in hpcopt("stop", study.run).stdout
    assert standing(study.run)["state"] == "interrupted"


def test_a_coordinator_job_whose_set_up_fails_leaves_its_last_words(tmp_path):
    study = SlurmStudy(tmp_path, "setup = 'echo no such module; false'")
    study.submit()
    eventually(lambda: not queued())
    assert probe(study.run).detail.endswith("coordinator.log:\nno such module")

"""A SLURM that is slow, restarts, loses its replies, or is wrapped by the site."""

import os
import shlex
import shutil
import sys
from dataclasses import fields

import pytest
from support import jobs
from support.slurm import PROFILE, job_field, queued, slurm
from support.slurm_study import SlurmStudy, eventually, standing
from support.studies import hpcopt

from hpcopt.commands.run import Options
from hpcopt.commands.submit import submit_study
from hpcopt.errors import InputError, RunError
from hpcopt.execution import batch
from hpcopt.execution.batch import QueuedJob, calls, commands, scripts
from hpcopt.execution.lease.liveness import probe
from hpcopt.execution.lease.stop import stop_run
from hpcopt.execution.lease.submit import submit
from hpcopt.execution.pools.cluster import open_pool
from hpcopt.execution.settings import load_cluster

pytestmark = pytest.mark.xdist_group("slurm-1")

RESTARTING = [
    "slurm_load_jobs error: Unexpected message received",
    "sbatch: error: Batch job submission failed: Zero Bytes were transmitted or received",
    "scontrol: error: Slurm backup controller in standby mode",
]
LOST = "echo 'sbatch: error: Socket timed out on send/recv operation' >&2; exit 1"


@pytest.fixture
def wrap(tmp_path, monkeypatch):
    """Puts shell lines in a command's place. `real` runs it, and `first` is true only once."""
    folder, path = tmp_path / "bin", os.environ["PATH"]
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{path}")

    def wrap(name, lines):
        (folder / name).write_text(
            f'#!/bin/bash\nreal() {{ {shutil.which(name, path=path)} "$@"; }}\n'
            f'first() {{ mkdir "{folder}/{name}.called" 2>/dev/null; }}\n{lines}\n'
        )
        (folder / name).chmod(0o755)

    yield wrap
    shutil.rmtree(folder)


def settings(folder, **table):
    return load_cluster({"profile": str(PROFILE), "workers": 1} | table, folder)


def submit_waiting(run, **table):
    """A coordinator's job that never starts."""
    run.mkdir(exist_ok=True)
    return submit(settings(run, kind="local", partition="closed", **table), run, ["true"])


def test_each_command_is_tried_again_through_a_restart(tmp_path, wrap, capsys):
    for name, words in zip(("squeue", "sbatch", "scancel"), RESTARTING, strict=True):
        wrap(name, f'if first; then echo "{words}" >&2; exit 1; fi; real "$@"')
    number = submit_waiting(tmp_path / "run")
    assert queued() == [number]
    assert f"Waiting up to 5 min for SLURM: {RESTARTING[0]}" in capsys.readouterr().err
    assert stop_run(tmp_path / "run") == f"Cancelled SLURM job {number}."


def test_a_command_that_hangs_is_ended_with_its_children_and_tried_again(tmp_path, wrap):
    wrap("sinfo", f"if first; then sleep 600 & echo $! >{tmp_path}/child; wait; fi; echo up")
    assert calls.call(["sinfo"], batch.Patience(2, 60)) == "up"
    assert not jobs.alive((tmp_path / "child").read_text())


@pytest.mark.parametrize(
    "lines",
    [
        f'real "$@" >/dev/null; {LOST}',
        'echo "Quota: 93% of 500 GB"; real "$@"; echo "Maintenance on 2027-01-05"',
        'echo 2027; real "$@"; echo 5',
        # The first request reaches the controller only with the second.
        f'script=$(cat); first && {{ {LOST}; }}; real "$@" <<<"$script"; real "$@" <<<"$script"',
        'script=$(cat); real "$@" <<<"$script" >/dev/null; real "$@" <<<"$script"',
    ],
    ids=["its reply is lost", "a banner", "bare numbers", "it comes late", "another is made too"],
)
def test_a_submission_makes_one_job_and_knows_it_when(tmp_path, wrap, lines):
    wrap("sbatch", lines)
    assert [submit_waiting(tmp_path / "run")] == queued()
    stop_run(tmp_path / "run")


def test_a_run_whose_job_may_exist_keeps_its_folder_and_is_found_later(tmp_path, wrap, monkeypatch):
    study = SlurmStudy(tmp_path, "kind = 'local'\npartition = 'closed'")
    wrap("sbatch", f'real "$@" >/dev/null; touch {tmp_path}/down; {LOST}')
    wrap(
        "squeue", f'[ -e {tmp_path}/down ] && {{ echo "{RESTARTING[0]}" >&2; exit 1; }}; real "$@"'
    )
    for module in (batch, commands):
        monkeypatch.setattr(module, "PATIENT", batch.Patience(60, 0))
    with pytest.raises(RunError, match="has not answered"):
        submit_study(study.path, study.run, Options(), dry_run=False)
    with pytest.raises(RunError, match="stop the run again"):
        stop_run(study.run)
    (tmp_path / "down").unlink()
    assert standing(study.run)["state"] == "queued"
    assert "Cancelled" in hpcopt("stop", study.run).stdout


def test_a_slow_queue_neither_doubles_a_job_nor_leaves_one(tmp_path, wrap):
    number = submit_waiting(tmp_path / "run")
    wrap("squeue", 'sleep 1.5; real "$@"')
    with pytest.raises(InputError, match=f"already queued.*job {number}"):
        submit_waiting(tmp_path / "run")
    assert stop_run(tmp_path / "run") == f"Cancelled SLURM job {number}."


def test_a_queued_job_is_not_doubled_when_its_record_is_gone_or_squeue_fails(tmp_path, wrap):
    number = submit_waiting(tmp_path / "run")
    wrap("squeue", 'echo "error: Protocol authentication error" >&2; exit 1')
    with pytest.raises(InputError, match="authentication"):
        submit_waiting(tmp_path / "run")
    wrap("squeue", 'real "$@"')
    assert probe(tmp_path / "run").state == "queued"
    shutil.rmtree(tmp_path / "run")
    with pytest.raises(InputError, match=f"already queued, as SLURM job {number}"):
        submit_waiting(tmp_path / "run")
    slurm("scancel", number)


@pytest.mark.parametrize("directive", ["--clusters=far", "-M far"])
def test_jobs_on_another_cluster_are_followed_and_cancelled_there(tmp_path, wrap, directive):
    """Real ones need SLURM's database, so here the one cluster answers only to that name."""
    wrap("sbatch", 'echo "$(grep -v " far\\|=far" | real "$@");far"')
    there = 'for word; do [ "$word" = --clusters=far ] && far=1 || rest+=("$word"); done'
    for name in ("squeue", "scancel"):
        wrap(name, f'{there}\n[ -z "$far" ] || real "${{rest[@]}}"')
    number = submit_waiting(tmp_path / "run", directives=directive)
    assert stop_run(tmp_path / "run") == f"Cancelled SLURM job {number}."
    table = {"partition": "closed", "directives": directive}
    with open_pool(settings(tmp_path, **table), tmp_path, longest_seconds=None) as pool:
        eventually(lambda: pool.status().queue_reason == "PartitionDown")


def test_workers_come_through_a_lost_reply_and_a_banner(tmp_path, wrap):
    """No reply gives an id: the first is lost, and the second has two bare numbers."""
    wrap("sbatch", f'echo "93% of 500 GB"; echo 2027; real "$@"; if first; then {LOST}; fi')
    before = queued(states="all")
    with open_pool(settings(tmp_path, workers=2), tmp_path, longest_seconds=None) as pool:
        eventually(lambda: pool.status().slots == 2)
        assert set(queued()) == set(queued(states="all")) - set(before)


@pytest.fixture
def allocation(monkeypatch):
    """The variables of a job of three nodes, as if this process ran in it."""
    number = slurm("sbatch", "--parsable", "-N3", "--output=/dev/null", "--wrap=sleep 600")
    nodes = eventually(lambda: job_field(number, "NodeList"))
    for name, value in {"ID": number, "NODELIST": nodes, "CPUS_PER_NODE": "1(x3)"}.items():
        monkeypatch.setenv(f"SLURM_JOB_{name}", value)
    yield
    slurm("scancel", number)


def test_an_allocation_waits_for_a_controller_that_makes_no_steps_yet(tmp_path, wrap, allocation):
    refused = tmp_path / "refused"
    words = "srun: error: Unable to create step: Memory required by task is not available"
    wrap(
        "srun",
        f'[ -e {tmp_path}/up ] || {{ echo "{words}"; echo >>{refused} x; exit 1; }}\nreal "$@"',
    )
    table = settings(tmp_path, kind="allocation")
    with open_pool(table, tmp_path, longest_seconds=None) as pool:
        eventually(lambda: pool.collect(0) or len(jobs.lines(refused)) > 3)
        (tmp_path / "up").touch()
        eventually(lambda: pool.collect(0) or pool.status().slots == 1)


@pytest.mark.parametrize("fault", ["set-up", "srun"])
def test_an_allocation_whose_workers_never_come_is_an_error(tmp_path, wrap, allocation, fault):
    table = {"setup": "echo no such luck; false"}
    if fault == "srun":
        wrap("srun", "echo no such luck; exit 1")
        table = {"connect_timeout": 2}
    with (
        pytest.raises(RunError, match=r"(?s)never connected.*no such luck"),
        open_pool(
            settings(tmp_path, kind="allocation", **table), tmp_path, longest_seconds=None
        ) as pool,
    ):
        eventually(lambda: pool.collect(0))


def test_a_script_submitted_from_a_step_is_a_batch_script_and_a_step_is_not(tmp_path):
    code = "from hpcopt.execution.batch import is_batch_script as f; print(f())"
    ask = [sys.executable, "-c", code]
    assert slurm("srun", *ask) == "False"
    script = f"--wrap=exec {shlex.join(ask)}"
    number = slurm("srun", "sbatch", "--parsable", "--output=answer", script)
    eventually(lambda: job_field(number, "State") == "COMPLETED")
    assert (tmp_path / "answer").read_text() == "True\n"


def test_a_job_whose_folder_no_node_sees_tries_a_few_and_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(scripts, "_BLIND_NODES", 1)
    table = {"kind": "local", "directives": ["--exclude=node[1-2]", "--hold"]}
    (tmp_path / "run").mkdir()
    number = submit(settings(tmp_path, **table), tmp_path / "run", ["true"])
    (tmp_path / "run").rename(tmp_path / "moved")
    slurm("scontrol", "release", number)
    eventually(lambda: job_field(number, "State") == "FAILED")
    assert [job_field(number, field) for field in ("RestartCnt", "NodeList")] == ["1", "node4"]
    assert "on a shared file system?" in probe(tmp_path / "moved").detail


@pytest.mark.parametrize("state", ["EXPEDITING", "SPECIAL_EXIT", "OF_A_LATER_SLURM"])
def test_a_job_in_a_state_that_is_not_known_to_be_over_is_still_queued(state):
    job = QueuedJob(**dict.fromkeys(field.name for field in fields(QueuedJob)) | {"state": state})
    assert (job.waiting, job.over) == (True, False)

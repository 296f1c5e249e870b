import atexit
import os
import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from support import jobs
from support.jobs import alive, job, lines
from support.studies import Child, wait_until

from hpcopt.errors import Interrupted
from hpcopt.execution.attempts import PickledJob
from hpcopt.execution.jobs import LOG_NAME
from hpcopt.execution.supervisor.runners import Runners, RunnerSettings, run_alone


def test_jobs_share_a_process_but_each_has_an_empty_folder(monkeypatch):
    monkeypatch.setenv("LICENCE", "27000@somewhere")
    ended = run_alone([job(f"look-{i}", jobs.surroundings) for i in range(2)], cores=3)
    first, second = (done.value for done in ended)
    assert first["pid"] == second["pid"] != os.getpid()
    assert first["files"] == second["files"] == []
    assert not first["workdir"].exists()
    assert first["environment"]["LICENCE"] == "27000@somewhere"
    assert first["environment"]["OMP_NUM_THREADS"] == "3"


def test_each_attempt_has_an_mpi_folder_of_its_own(monkeypatch):
    monkeypatch.setenv("OMPI_MCA_orte_tmpdir_base", "/the/sites/own")
    ended = run_alone([job(f"look-{i}", jobs.surroundings) for i in range(2)])
    first, second = (Path(d.value["environment"]["OMPI_MCA_orte_tmpdir_base"]) for d in ended)
    assert first != second
    assert not first.exists()


def test_a_job_that_fails_where_the_shared_folder_is_gone_is_not_blamed(tmp_path):
    with closing(Runners(RunnerSettings(shared=tmp_path / "unmounted"))) as runners:
        result = runners.run("key", PickledJob.of(job("leave-0", jobs.leave)))
    assert "no longer sees" in str(result.fault)


def test_a_failure_keeps_its_log_and_small_files_and_prints_nothing(tmp_path, capfd):
    failed, fine = run_alone(
        [
            job("bad-0", jobs.complain, keep=tmp_path / "bad"),
            job("good-1", jobs.echo, 7, keep=tmp_path / "good"),
        ]
    )
    assert (failed.outcome, failed.message) == ("raised", "no convergence")
    assert failed.log_tail.endswith("ValueError: no convergence")
    assert (tmp_path / "bad" / LOG_NAME).read_text().startswith("from Python\nfrom a child\nTrace")
    assert {path.name for path in (tmp_path / "bad").iterdir()} == {LOG_NAME, "small.txt"}
    assert fine.value == 7
    assert not (tmp_path / "good").exists()
    assert capfd.readouterr() == ("", "")


def test_the_log_shows_the_cause_of_a_failure_and_not_its_wrapping():
    class Explained(Exception):
        explains_itself = True

    def fail(workdir, cause):
        raise Explained("Flow stopped early") from cause

    bare, wrapped = run_alone([job("bare-0", fail, None), job("wrap-1", fail, KeyError("P1"))])
    assert (bare.log_tail, wrapped.log_tail) == ("Flow stopped early", "KeyError: 'P1'")


def test_a_runner_ends_with_the_models_exit_handlers_run_and_its_files_flushed(tmp_path):
    def leave_open(workdir):
        jobs.own_log = (tmp_path / "own.log").open("w")
        atexit.register(jobs.own_log.write, "goodbye")

    run_alone([job("open-0", leave_open)])
    assert (tmp_path / "own.log").read_text() == "goodbye"


def test_a_job_that_calls_exit_has_failed():
    (done,) = run_alone([job("leave-0", jobs.leave)])
    assert (done.outcome, done.message) == ("raised", "the model called exit")


def test_a_job_past_its_time_limit_is_ended_with_all_its_descendants(tmp_path):
    pids = tmp_path / "pids"
    with closing(Runners(RunnerSettings())) as runners:
        runners.run("warm", PickledJob.of(job("warm-0", jobs.echo, 0)))
        hang = PickledJob.of(job("hang-1", jobs.hang_with_children, pids, timeout=2))
        assert runners.run("hang", hang).outcome == "timed out"
        assert [alive(pid) for pid in lines(pids)] == [False] * 3
        assert runners.run("next", PickledJob.of(job("next-2", jobs.echo, 0))).outcome == "returned"


def test_ending_one_job_spares_the_orphans_of_another(tmp_path):
    with ThreadPoolExecutor() as threads, closing(Runners(RunnerSettings())) as runners:
        attempts = {
            key: threads.submit(
                runners.run, key, PickledJob.of(job(key, jobs.hang_with_children, tmp_path / key))
            )
            for key in "ab"
        }
        wait_until(lambda: lines(tmp_path / "a") and lines(tmp_path / "b"))
        runners.cancel("a")
        assert attempts["a"].result().outcome == "cancelled"
        assert not any(map(alive, lines(tmp_path / "a")))
        assert all(map(alive, lines(tmp_path / "b")))


def test_a_crash_is_tried_again_and_a_job_that_always_crashes_is_given_up(tmp_path):
    once, always = run_alone(
        [
            job("once-0", jobs.crash, tmp_path / "once", 1, keep=tmp_path / "kept-once"),
            job("always-1", jobs.crash, tmp_path / "always", keep=tmp_path / "kept"),
        ]
    )
    assert once.value == "survived"
    assert not (tmp_path / "kept-once").exists()
    assert always.outcome == "given up"
    assert "SIGKILL" in always.message
    assert len(lines(tmp_path / "always")) == 4
    assert "last words" in (tmp_path / "kept" / LOG_NAME).read_text()


@pytest.mark.parametrize("victims", ["caller", "fork server", "both"])
def test_no_simulator_outlives_a_sigkill(tmp_path, victims):
    pids = tmp_path / "pids"
    code = (
        "import sys; from pathlib import Path; from support.jobs import *\n"
        "from hpcopt.execution.supervisor.runners import run_alone\n"
        "run_alone([job('hang-0', hang_with_children, Path(sys.argv[1]))])"
    )
    with Child([sys.executable, "-c", code, pids], cwd=Path(jobs.__file__).parents[1]) as caller:
        first = wait_until(lambda: lines(pids))
        forkserver = psutil.Process(int(first[0])).parent()
        if victims == "both":
            forkserver.suspend()
        if victims != "fork server":
            caller.kill()
            caller.wait()
        if victims != "caller":
            forkserver.kill()
        if victims == "both":  # nobody is left to clear up, until the next job on this machine
            run_alone([job("next-0", jobs.echo, 0)])
        wait_until(lambda: not any(map(alive, first)))
        if victims == "fork server":  # the job runs again
            wait_until(lambda: len(lines(pids)) > len(first))
        caller.kill()


def test_a_job_that_fills_another_disk_is_not_blamed():
    with pytest.raises(Interrupted, match="disk is full"):
        run_alone([job("write-0", lambda workdir: Path("/dev/full").write_text("rates"))])


def test_a_job_that_fails_on_a_full_scratch_disk_is_not_blamed():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**15, before[1]))
    try:
        with pytest.raises(Interrupted, match="disk is full"):
            run_alone([job("leave-0", jobs.leave)])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)

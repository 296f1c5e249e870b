import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import pytest
from support.studies import wait_until

from hpcopt.errors import InputError
from hpcopt.execution.lease import liveness
from hpcopt.execution.lease.heartbeat import hold
from hpcopt.execution.lease.liveness import probe
from hpcopt.execution.lease.records import whereabouts
from hpcopt.execution.lease.stop import stop_run

COORDINATOR = """
import sys, time
from pathlib import Path
from hpcopt.execution.lease.heartbeat import hold

with hold(Path(sys.argv[1])) as lease:
    while not lease.interrupt:
        lease.show({"simulations": 3})
        time.sleep(0.01)
    print(lease.interrupt)
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "run").mkdir()
    return tmp_path / "run"


@contextmanager
def coordinator(run, *prefix):
    argv = [*prefix, sys.executable, "-c", COORDINATOR, run]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True) as process:
        try:
            wait_until(lambda: probe(run).progress == {"simulations": 3})
            yield process
        finally:
            process.kill()


def record_from_elsewhere(run):
    """As it lies there when the file system's locks do not reach from that machine to this."""
    path = run / "cluster" / liveness.RECORD
    path.parent.mkdir()
    path.write_text(json.dumps(whereabouts(run) | {"host": "login2", "pid": 7, "token": "ab"}))
    return path


def test_a_second_coordinator_is_refused_until_the_first_is_dead(run):
    with coordinator(run) as first:
        with pytest.raises(InputError, match=f"process {first.pid} on"), hold(run):
            pass
        assert probe(run).state == "running"
        first.kill()
        first.wait()
        assert probe(run).state == "absent"
        with hold(run) as lease:
            assert lease.interrupt is None


def test_a_copy_of_a_running_run_is_free(run):
    with coordinator(run):
        copy = shutil.copytree(run, run.with_name("copy"), ignore=shutil.ignore_patterns("*.new"))
        assert probe(copy).state == "absent"
        assert stop_run(copy) == "Nothing was running."
        with hold(copy):
            assert probe(run).state == "running"


@pytest.mark.parametrize(
    ("number", "message"),
    [
        (signal.SIGINT, "Ctrl-C"),
        (signal.SIGTERM, "SIGTERM"),
        (signal.SIGHUP, "terminal"),
        (signal.SIGUSR1, "SIGUSR1"),
    ],
)
def test_a_signal_becomes_a_reason_to_stop(run, number, message):
    with coordinator(run, "env", "--default-signal") as process:
        process.send_signal(number)
        assert message in process.communicate()[0]
        assert process.returncode == 0


def test_stop_waits_for_a_coordinator_that_nohup_has_kept_alive(run):
    with coordinator(run, "env", "--ignore-signal=HUP") as process:
        process.send_signal(signal.SIGHUP)
        time.sleep(0.1)
        assert f"Stopped the coordinator, process {process.pid}" in stop_run(run)
        assert probe(run).state == "absent"
        assert process.communicate()[0] == "stopped by hpcopt stop\n"


def test_handlers_are_put_back(run):
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    with hold(run):
        pass
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before


def test_a_coordinator_on_another_machine_is_known_by_its_heartbeat(run):
    record, quiet = record_from_elsewhere(run), threading.Event()

    def beat():
        while not quiet.wait(0.1):
            os.utime(record)

    heart = threading.Thread(target=beat)
    heart.start()
    try:
        assert probe(run).detail == "process 7 on login2"
        with pytest.raises(InputError, match="process 7 on login2"), hold(run):
            pass
    finally:
        quiet.set()
        heart.join()
    os.utime(record, (time.time() - liveness.SILENCE_SECONDS + 1,) * 2)
    with hold(run):
        assert f"process {os.getpid()}" in probe(run).detail


def test_a_coordinator_that_was_displaced_while_silent_stops(run):
    with hold(run) as lease:
        (run / "cluster" / liveness.RECORD).write_text('{"token": "another"}')
        assert "took over" in wait_until(lambda: lease.interrupt)
    assert (run / "cluster" / liveness.RECORD).exists()


def test_the_heartbeat_and_stop_survive_a_full_disk(run):
    with coordinator(run) as process:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, 0))
        heard = liveness.last_heartbeat(run)
        wait_until(lambda: liveness.last_heartbeat(run) > heard)
        assert "Stopped" in stop_run(run)


@pytest.mark.parametrize("damage", ["", "[1]", '{"job": "--all", "token": "../../x"}', "\0" * 99])
def test_damaged_records_mean_no_coordinator(run, damage):
    (run / "cluster").mkdir()
    for name in (liveness.RECORD, liveness.PROGRESS, liveness.SUBMISSION):
        (run / "cluster" / name).write_text(damage)
    assert probe(run).state == "absent"


def test_looking_writes_nothing(run):
    assert probe(run).state == "absent"
    assert list(run.iterdir()) == []

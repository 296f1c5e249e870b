"""Job functions that behave well and badly, and ways to see what a pool leaves behind."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import psutil
from support.studies import wait_until

from hpcopt.execution.jobs import Job


def job(name, function, *arguments, timeout=300, keep=None):
    return Job(name, function, arguments, timeout, keep)


def collect(pool, count):
    """The next `count` jobs to end, by name."""
    ended = []
    wait_until(lambda: ended.extend(pool.collect(0.1)) or len(ended) >= count, 200)
    assert len(ended) == count
    return {done.name: done for done in ended}


def lines(path):
    return path.read_text().split() if path.exists() else []


def note(path, text):
    with path.open("a") as file:
        file.write(f"{text}\n")


def alive(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    return False


def marked(variable, value):
    """The other processes that have this variable in their environment."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if process.environ().get(variable) == value and process.pid != os.getpid():
                found.append(process)
    return found


def echo(workdir, value):
    return value


def surroundings(workdir):
    found = {"pid": os.getpid(), "workdir": workdir, "files": list(workdir.iterdir())}
    (workdir / "litter").touch()
    return found | {"environment": dict(os.environ)}


def complain(workdir):
    print("from Python")
    subprocess.run(["sh", "-c", "echo from a child >&2"], check=True)
    (workdir / "small.txt").write_text("clue")
    (workdir / "large.bin").write_bytes(bytes(2**21))
    raise ValueError("no convergence")


def wait_for(workdir, started, gate):
    note(started, os.getpid())
    while not gate.exists():
        time.sleep(0.02)
    return os.environ.get("SLURM_JOB_ID")


def hang_with_children(workdir, pids):
    """One child is plain; the other leaves its session, ignores SIGTERM and is orphaned."""
    plain = subprocess.Popen(["sleep", "600"])
    script = "trap '' TERM; sleep 600 >/dev/null & echo $!"
    escaped = subprocess.run(["sh", "-c", script], start_new_session=True, stdout=subprocess.PIPE)
    note(pids, f"{os.getpid()} {plain.pid} {int(escaped.stdout)}")
    time.sleep(600)


def crash(workdir, attempts, times=1000):
    note(attempts, os.getpid())
    if len(lines(attempts)) <= times:
        print("last words")
        os.kill(os.getpid(), signal.SIGKILL)
    return "survived"


def kill_ancestor(workdir, attempts, generations):
    """Its parent is the nursery, and its grandparent the worker."""
    note(attempts, os.getpid())
    psutil.Process().parents()[generations - 1].kill()
    time.sleep(600)


def sleep(workdir, seconds):
    time.sleep(seconds)


def leave(workdir):
    sys.exit("the model called exit")

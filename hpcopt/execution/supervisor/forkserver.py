"""The process that forks a worker's runners and outlives them, to end all that they started.

For each runner the worker sends two sockets. Jobs and results pass over the *channel*. When the
*lifeline* closes, however the worker went, the runner is killed; when the runner has gone with all
its descendants, its exit code comes back on the lifeline.
"""

import atexit
import contextlib
import ctypes
import gc
import importlib
import io
import os
import pickle
import selectors
import shutil
import signal
import socket
import sys
import time
import traceback
from multiprocessing.connection import Connection
from pathlib import Path

import cloudpickle

from hpcopt.execution.supervisor import process_tree

EVICTED = 75  # the exit status after a signal from outside, as at a job's end
_EVICTING = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_MPI_FOLDER_VARIABLES = ("OMPI_MCA_orte_tmpdir_base", "PRTE_MCA_prte_tmpdir_base")


class _ForkServer:
    def __init__(self, control: socket.socket) -> None:
        self.control = control
        self.lifelines: dict[int, socket.socket] = {}
        self.evicted = False
        self.signals, self.alarm = socket.socketpair()
        self.alarm.setblocking(False)
        signal.set_wakeup_fd(self.alarm.fileno(), warn_on_full_buffer=False)
        for number in (signal.SIGCHLD, *_EVICTING):
            signal.signal(number, self._note)
        self.selector = selectors.PollSelector()
        self.selector.register(control, selectors.EVENT_READ)
        self.selector.register(self.signals, selectors.EVENT_READ)

    def _note(self, number: int, _: object) -> None:
        self.evicted |= number in _EVICTING

    def serve(self) -> int | None:
        """Returns its channel in each new runner, and None in the server when its work is over."""
        while not self.evicted:
            for key, _ in self.selector.select():
                if key.fileobj is self.control:
                    _, sockets, _, _ = socket.recv_fds(self.control, 1, 2)
                    if not sockets:
                        return None
                    if self._fork(*sockets):
                        return sockets[0]
                elif key.fileobj is self.signals:
                    self.signals.recv(4096)
                else:
                    self.selector.unregister(key.fileobj)
                    os.kill(key.data, signal.SIGKILL)
            self._reap()
        return None

    def _fork(self, channel: int, lifeline: int) -> bool:
        if pid := os.fork():
            os.close(channel)
            self.lifelines[pid] = socket.socket(fileno=lifeline)
            self.selector.register(self.lifelines[pid], selectors.EVENT_READ, pid)
            return False
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGCHLD, *_EVICTING):
            signal.signal(number, signal.SIG_DFL)
        for inherited in (self.control, self.signals, self.alarm, *self.lifelines.values()):
            inherited.close()
        os.close(lifeline)
        return True

    def _reap(self) -> None:
        ended = []
        with contextlib.suppress(ChildProcessError):
            while (child := os.waitpid(-1, os.WNOHANG))[0]:
                if lifeline := self.lifelines.pop(child[0], None):
                    process_tree.kill_group(child[0])
                    ended.append((lifeline, os.waitstatus_to_exitcode(child[1])))
        if ended:
            process_tree.kill_children(spared=self.lifelines)
        for lifeline, code in ended:
            with contextlib.suppress(KeyError):
                self.selector.unregister(lifeline)
            with lifeline, contextlib.suppress(OSError):
                lifeline.sendall(str(code).encode())


def _log_failure(error: BaseException) -> None:
    """As little as will do, so that the end of the log still shows what the job printed."""
    if error.__cause__ is not None:
        traceback.print_exception(error.__cause__)
    elif getattr(error, "explains_itself", False):
        print(error, file=sys.stderr)
    else:
        traceback.print_exception(error)


def _attempt(payload: bytes, workdir: Path) -> tuple[str, bytes, str, float]:
    """The outcome, the pickled value, the message and the seconds taken."""
    started = time.perf_counter()
    try:
        function, arguments = pickle.loads(payload)
        value = cloudpickle.dumps(function(workdir, *arguments))
    except BaseException as error:
        with contextlib.suppress(OSError, ValueError):
            _log_failure(error)
        return "raised", b"", str(error) or type(error).__name__, time.perf_counter() - started
    return "returned", value, "", time.perf_counter() - started


def _leave_quickly() -> None:
    """After the jobs' own `atexit`: flush their files, but spare hundreds of runners a teardown."""
    for thing in gc.get_objects():
        if issubclass(type(thing), io.BufferedWriter | io.TextIOWrapper):
            with contextlib.suppress(OSError, ValueError):
                thing.flush()
    os._exit(0)


def _run_jobs(channel: Connection) -> None:
    """A runner's life."""
    os.set_inheritable(channel.fileno(), False)
    os.setpgid(0, 0)
    atexit.register(_leave_quickly)
    process_tree.die_with_parent()
    process_tree.adopt_orphans()
    if "numpy.random" in sys.modules:  # or all runners would draw the same numbers
        sys.modules["numpy.random"].seed()
    home, libc, own_pid = Path.cwd(), ctypes.CDLL(None), os.getpid()
    sys.path += [entry for entry in channel.recv() if entry not in sys.path]
    while True:
        payload, workdir, log, mpi_folder = channel.recv()
        # Programs that start together in one folder for Open MPI race to make and remove it.
        os.environ.update(dict.fromkeys(_MPI_FOLDER_VARIABLES, str(mpi_folder)))
        descriptor = os.open(log, os.O_WRONLY | os.O_APPEND)
        os.dup2(descriptor, 1)
        os.dup2(descriptor, 2)
        os.close(descriptor)
        result = _attempt(payload, workdir)
        if os.getpid() != own_pid:  # the job forked, and its child came back too
            os._exit(0)
        libc.fflush(None)
        with contextlib.suppress(OSError):
            os.chdir(home)
        channel.send(result)


def main(control: str, folder: str, *preload: str) -> int:
    process_tree.adopt_orphans()
    forkserver = _ForkServer(socket.socket(fileno=int(control)))
    for module in preload:
        with contextlib.suppress(Exception):  # the job itself will report it
            importlib.import_module(module)
    gc.freeze()  # or each runner's collector would copy the memory that they share
    channel = forkserver.serve()
    if channel is not None:
        with contextlib.suppress(EOFError, ConnectionError):
            _run_jobs(Connection(channel))
        return 0
    for pid in forkserver.lifelines:
        process_tree.kill_group(pid)
    process_tree.kill_children()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(EVICTED if forkserver.evicted else 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

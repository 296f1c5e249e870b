"""The faults that `soak.py --hosts` does to a submitted run. Several may be open at once."""

import contextlib
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from hpcopt.runs.folder import RunFolder
from hpcopt.store.snapshot import Snapshot
from tests.support.multihost import NODES, Hosts, multihost, obstacle

COORDINATOR, BROKER, WORKER = "-m hpcopt resume", "execution.broker", "-m hpcopt.execution.worker"
RUNNER = "supervisor.forkserver"
TABLES = {
    "slurm": "kind = 'slurm'\nworkers = 4\nsimulations_per_job = 1",
    "allocation": "kind = 'allocation'\nnodes = 3\nworkers = 5",
}
SLOW_MODEL = """

def slow(case):
    import os, time
    time.sleep(float(os.environ.get("SOAK_SECONDS", 0)))
    (case.workdir / "output").write_bytes(bytes(2**16))
    return simulate(case)
"""
_ADMINISTRATOR_SECONDS, _STALLED_SECONDS = 45, 400


def prepare(study: Path) -> None:
    """A simulation takes time and scratch, and rounds are so wide that some rows come late."""
    text = re.sub(r"(?m)^function = .*", 'function = "model.py:slow"', study.read_text())
    text = re.sub(r"(?m)^perturbations.*\n", "", text)
    wide = "perturbations = 12\nlate_perturbations = 12"
    study.write_text(text.replace("\n[optimizer]", "\n[optimizer]\n" + wide))
    with study.with_name("model.py").open("a") as model:
        model.write(SLOW_MODEL)


@contextlib.contextmanager
def separate_hosts() -> Iterator[tuple[Hosts, Path]]:
    """The cluster, and a small disk that all its hosts share."""
    if reason := obstacle():
        sys.exit(reason)
    with tempfile.TemporaryDirectory() as disk:
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "shared", disk], check=True)
        try:
            with multihost() as hosts:
                yield hosts, Path(disk)
        finally:
            subprocess.run(["umount", "--lazy", disk], check=True)


class Siege:
    """One run. Where hpcopt leaves it to the user to submit it again, this does, and counts it."""

    def __init__(
        self,
        cluster: tuple[Hosts, Path],
        study: Path,
        kind: str,
        options: list[str],
        chance: random.Random,
        restarts: Counter[str],
    ) -> None:
        self.hosts, self.disk = cluster
        self.run, self.study = self.disk / "run", study.with_name(f"{kind}.toml")
        table = f"[cluster]\nwalltime = '1 d'\nscratch = '{self.hosts.scratch}'\n{TABLES[kind]}"
        self.study.write_text(f"{study.read_text()}\n{table}\n")
        self.options, self.chance, self.restarts = options, chance, restarts
        self._open: dict[object, tuple[float, Callable[[], object]]] = {}
        self._stored, self._progressed, self._looked = 0, time.monotonic(), time.monotonic()
        self._strikes = 0  # that are due before the run must have stored more
        self._excuse = ""  # the fault that may have ended the run

    def __enter__(self) -> "Siege":
        self._submit(self.study, "--out", self.run)
        return self

    def __exit__(self, failed: object, *_: object) -> None:
        self._mend(until=float("inf"))
        if failed:
            print(dict(self.restarts), file=sys.stderr)
            kept = shutil.copytree(self.run, Path(tempfile.mkdtemp(prefix="soak-")) / "run")
            shutil.copy(self.hosts.folder / "controller.log", kept.parent)
            for argv in (["squeue", "--long"], ["sinfo", "--list-reasons"]):
                print(self.hosts.on("login", *argv, check=False), file=sys.stderr)
            print(f"The run and SLURM's log are kept in {kept.parent}.", file=sys.stderr)
            return
        while self.hosts.queue():
            time.sleep(1)
        shutil.rmtree(self.run)

    def _submit(self, *target: object) -> None:
        """SLURM's trial of a request fails while it knows of no node that is up."""
        deadline = time.monotonic() + _ADMINISTRATOR_SECONDS
        while not re.search(r"(?m)^idle$", self.hosts.on("login", "sinfo", "-hN", "-o", "%t")):
            time.sleep(1)
            if time.monotonic() > deadline:
                self._administer()
                break
        hpcopt = ["env", "SOAK_SECONDS=0.5", sys.executable, "-m", "hpcopt"]
        self.hosts.on("login", *hpcopt, "submit", *target, *self.options)

    def _mend(self, until: float) -> None:
        for key, (due, mend) in list(self._open.items()):
            if due <= until:
                del self._open[key]
                mend()

    def goes_on(self, stored: int) -> bool:
        time.sleep(self.chance.uniform(0.1, 0.5))
        self._mend(until=(now := time.monotonic()))
        if stored > self._stored:
            self._stored, self._progressed = stored, now
            self._strikes = self.chance.choice([1, 1, 2])
        assert now - self._progressed < _STALLED_SECONDS, "the run has stalled"
        if Snapshot(self.run / "store.zarr").state["finished"]:
            return False
        if now - max(self._progressed, self._looked) > 2 and not self._open:
            self._looked = now
            self._submit_if_ended()
            if now - self._progressed > _ADMINISTRATOR_SECONDS:
                self._administer()
        return True

    def _administer(self) -> None:
        """Bring back the nodes that were drained or excluded: an allocation needs all three."""
        listed = self.hosts.on("login", "sinfo", "-hN", "-t", "down,drain", "-o", "%N %E")
        for node, reason in dict(line.split(" ", 1) for line in listed.splitlines()).items():
            self.restarts[f"node resumed ({reason})"] += 1
            self._set_state(node, "RESUME")
        waiting = self.hosts.on("login", "squeue", "-h", "-t", "PD", "-o", "%i|%j|%x|%r")
        for number, name, excluded, reason in (line.split("|") for line in waiting.splitlines()):
            if excluded and "worker" not in name:
                self.restarts["no node to spare"] += 1
                self.hosts.on("login", "scontrol", "update", f"JobId={number}", "ExcNodeList=")
            if "held" in reason.lower():
                self.restarts[f"job released ({reason})"] += 1
                self.hosts.on("login", "scontrol", "release", number)

    def _submit_if_ended(self) -> None:
        if any("worker" not in name for name in self.hosts.queue(fields="%j")):
            return
        if not Snapshot(self.run / "store.zarr").state["finished"]:
            assert self._excuse, f"the run ended by itself: {RunFolder(self.run).last_stop()}"
            self.restarts[self._excuse] += 1
            self._excuse = ""
            self._submit(self.run)

    def strike(self) -> str | None:
        """Do a fault if one is due. Gives its name if it found a victim."""
        faults = {
            "worker killed": (4, lambda: self._kill(WORKER)),
            "simulation or fork server killed": (4, lambda: self._kill(RUNNER)),
            "broker killed": (1, lambda: self._kill(BROKER)),
            "coordinator killed": (1, lambda: self._kill(COORDINATOR)),
            "worker suspended": (3, lambda: self._suspend(WORKER)),
            "broker suspended": (2, lambda: self._suspend(BROKER)),
            "coordinator suspended": (3, lambda: self._suspend(COORDINATOR)),
            "coordinator suspended and succeeded": (0.5, self._displace),
            "host cut briefly": (4, lambda: self._cut(self.chance.uniform(1, 5))),
            "host cut until SLURM gives it up": (0.5, lambda: self._cut(40)),
            "controller restarted": (3, self._restart_controller),
            "scratch disk filled": (2, self._fill_scratch),
            "run's disk filled": (0.7, self._fill_shared),
        }
        (name,) = self.chance.choices(list(faults), [weight for weight, _ in faults.values()])
        if not (self._strikes and faults[name][1]()):
            return None
        self._strikes -= 1
        if name in ("coordinator killed", "run's disk filled"):
            self._excuse = name
        return name

    def _opens(self, key: object, seconds: float, mend: Callable[[], object]) -> bool:
        if key in self._open:
            return False
        self._open[key] = (time.monotonic() + seconds, mend)
        return True

    def _victim(self, words: str) -> list[psutil.Process]:
        found = []
        for process in self.hosts.processes(*NODES, containing=words):
            with contextlib.suppress(psutil.Error):
                found += [process] * (process.cmdline()[0] == sys.executable)
        return self.chance.sample(found, min(1, len(found)))

    def _kill(self, words: str) -> bool:
        self.hosts.send(victim := self._victim(words))
        return bool(victim)

    def _suspend(self, words: str) -> bool:
        victim = self._victim(words)
        seconds = self.chance.uniform(0.5, 4)
        if not (victim and self._opens(words, seconds, lambda: self._wake(victim))):
            return False
        self.hosts.send(victim, signal.SIGSTOP)
        return True

    def _wake(self, victim: list[psutil.Process]) -> None:
        self.hosts.send(victim, signal.SIGCONT)

    def _displace(self) -> bool:
        """Its node is lost while it is suspended, and it wakes when its successor is at work."""
        if self._open or not (victim := self._victim(COORDINATOR)):
            return False
        node = next((n for n in NODES if victim[0] in self.hosts.processes(n)), None)
        if node is None or not self._cut(45, node):
            return False
        self.hosts.send(victim, signal.SIGSTOP)
        self._set_state(node, "DOWN", "Reason=soak")
        return self._opens(COORDINATOR, 40, lambda: self._wake(victim))

    def _set_state(self, node: str, state: str, *more: str) -> None:
        update = ("scontrol", "update", f"NodeName={node}", f"State={state}", *more)
        self.hosts.on("login", *update, check=False)

    def _cut(self, seconds: float, node: str | None = None) -> bool:
        host = node or self.chance.choice(NODES)

        def mend() -> None:
            self.hosts.plug(host)
            if seconds > 20:
                self._mend_controller()
                self._set_state(host, "RESUME")

        if not self._opens(("cut", host), seconds, mend):
            return False
        self.hosts.unplug(host)
        return True

    def _mend_controller(self) -> None:
        if not self.hosts.processes("login", containing="slurmctld"):
            self.hosts.start_controller()

    def _restart_controller(self) -> bool:
        if not self._opens("controller", self.chance.uniform(1, 8), self._mend_controller):
            return False
        self.hosts.stop_controller()
        return True

    def _fill_scratch(self) -> bool:
        """Always the same node's: hpcopt stops, as it should, when no node is left."""
        if not self._opens(
            "scratch", self.chance.uniform(1, 5), lambda: self.hosts.make_room("n3")
        ):
            return False
        self.hosts.fill("n3")
        return True

    def _fill_shared(self) -> bool:
        if not self._opens("shared", 2, (filler := self.disk / "filler").unlink):
            return False
        subprocess.run(["cp", "/dev/zero", filler], stderr=subprocess.DEVNULL)
        return True

"""The SLURM of separate hosts in `cluster/`, and the faults that can be done to it."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psutil

SCRIPT = Path(__file__).parents[2] / "cluster" / "multihost-slurm.sh"
NODES = ("n1", "n2", "n3")


def obstacle():
    """Why the cluster cannot start here, if it cannot."""
    path = f"{os.environ['PATH']}:/usr/sbin"
    for name in ("sbatch", "slurmctld", "slurmd", "munged", "ip", "nsenter", "unshare"):
        if not shutil.which(name, path=path):
            return f"no {name}: apt-get install slurm-wlm munge iproute2"
    trial = ["unshare", "--net", "--uts", "--mount", "true"]
    if os.geteuid() or subprocess.run(trial, capture_output=True).returncode:
        return "separate hosts need root, and the right to make namespaces"
    return None


@contextlib.contextmanager
def multihost():
    with tempfile.TemporaryDirectory(prefix="hosts-", dir="/tmp") as folder:
        subprocess.run([SCRIPT, "start", folder], check=True)
        try:
            yield Hosts(Path(folder))
        finally:
            subprocess.run([SCRIPT, "stop", folder], check=True)


class Hosts:
    def __init__(self, folder):
        self.folder, self.scratch = folder, folder / "scratch"

    def command(self, host, *argv):
        return list(map(str, [SCRIPT, "on", self.folder, host, *argv]))

    def on(self, host, *argv, check=True, **options):
        done = subprocess.run(self.command(host, *argv), capture_output=True, text=True, **options)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout.strip()

    def queue(self, *selection, fields="%i"):
        return self.on("login", "squeue", "--noheader", f"--format={fields}", *selection).split()

    def unplug(self, host):
        subprocess.run([SCRIPT, "unplug", self.folder, host], check=True)

    def plug(self, host):
        subprocess.run([SCRIPT, "plug", self.folder, host], check=True)

    def fill(self, host):
        self.on(host, "cp", "/dev/zero", self.scratch / "filler", check=False)

    def make_room(self, host):
        self.on(host, "rm", "-f", self.scratch / "filler")

    def processes(self, *hosts, containing=""):
        """Those of the hosts that have this text in their command line."""
        anchors = (self.folder / "hosts" / host / "anchor" for host in hosts)
        namespaces, found = {anchor.read_text().split()[1] for anchor in anchors}, []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if str(Path(f"/proc/{process.pid}/ns/net").readlink()) in namespaces:
                    found += [process] * (containing in " ".join(process.cmdline()))
        return found

    def send(self, processes, number=signal.SIGKILL):
        for process in processes:
            with contextlib.suppress(psutil.Error):
                process.send_signal(number)

    def stop_controller(self):
        self.send(self.processes("login", containing="slurmctld"), signal.SIGTERM)
        deadline = time.monotonic() + 60
        while self.processes("login", containing="slurmctld") and time.monotonic() < deadline:
            time.sleep(0.1)

    def start_controller(self):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        subprocess.run(self.command("login", "slurmctld"), check=True, **quiet)

"""The private SLURM of `cluster/`, and what tests ask of it."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from support.studies import in_ci

CHECKOUT = Path(__file__).parents[2]
PROFILE = CHECKOUT / "cluster" / "private.toml"


@contextlib.contextmanager
def private_slurm():
    """Yields the value for SLURM_CONF. Skips without SLURM, except in CI."""
    path = f"{os.environ['PATH']}:/usr/sbin"
    needed = ("sbatch", "slurmctld", "slurmd", "munged")
    if absent := [name for name in needed if not shutil.which(name, path=path)]:
        reason = f"SLURM is not installed (no {absent[0]}): apt-get install slurm-wlm munge"
        (pytest.fail if in_ci() else pytest.skip)(reason)
    script = CHECKOUT / "cluster" / "private-slurm.sh"
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as folder:
        subprocess.run([script, "start", folder], check=True)
        try:
            yield f"{folder}/slurm.conf"
        finally:
            subprocess.run([script, "stop", folder], check=True)


def slurm(*argv, **options):
    done = subprocess.run(list(map(str, argv)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def queued(name="", states="PENDING,RUNNING,COMPLETING"):
    """The ids of the jobs whose names begin with `name`."""
    listed = slurm("squeue", "--noheader", "--all", f"--states={states}", "--format=%i %j")
    pairs = (line.split(" ", 1) for line in listed.splitlines())
    return [number for number, own in pairs if own.startswith(name)]


def job_field(number, field):
    return slurm("squeue", "--noheader", "--states=all", f"--jobs={number}", f"--Format={field}:0")

"""The tiny study on the private SLURM, held in mid-batch for as long as a test wants."""

import time
from collections import Counter

from support.jobs import lines
from support.slurm import PROFILE, queued
from support.studies import calls, hpcopt, start, write_study

from hpcopt.commands.run import Options
from hpcopt.commands.submit import submit_study
from hpcopt.report.status import status_json
from hpcopt.runs.view import RunView
from hpcopt.store.snapshot import Snapshot

WORKERS = 2

# While the file "hold" exists, each simulation after the twelfth waits, in a child process.
HOLD = """import os, subprocess
    if (HERE / "hold").exists() and len((HERE / "calls.txt").read_text().split()) > 12:
        with open(HERE / "held", "a") as held:
            held.write(os.environ.get("SLURM_JOB_ID", "local") + "\\n")
        wait = 'while [ -e "$0" ]; do sleep 0.1; done'
        subprocess.run(["sh", "-c", wait, HERE / "hold"], check=True)"""


def eventually(condition, seconds=200):
    """As `wait_until`, but sparing SLURM and the machine."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.25)
    return found


def standing(run):
    """What `hpcopt status --json` prints, without the cost of a process."""
    return status_json(RunView(run))


def cluster_table(more=""):
    return f"\n[cluster]\nprofile = '{PROFILE}'\n{more}\n"


class SlurmStudy:
    def __init__(self, folder, cluster="", hold=False, table=None):
        table = cluster_table(cluster) if table is None else table
        self.path = write_study(folder, more=table, extra_code=HOLD)
        self.folder, self.run = folder, folder / "run"
        if hold:
            (folder / "hold").touch()

    def start(self, **options):
        return start("run", self.path, "--out", self.run, "--no-report", **options)

    def resume(self, **options):
        return hpcopt("resume", self.run, "--no-report", **options)

    def submit(self):
        """The coordinator's job."""
        answer = submit_study(self.path, self.run, Options(report=False), dry_run=False)
        return answer.split()[2].rstrip(".")

    def held(self, beyond=0):
        """Waits for more than `beyond` simulations to have been held. Gives the jobs of all.

        It also waits for all the others to be stored. A worker begins its next simulation while its
        last result is on the way, so a disturbance could otherwise catch two for each worker.
        """

        def count():
            return len(lines(self.folder / "held"))

        eventually(lambda: count() > beyond)
        eventually(
            lambda: count() + len(Snapshot(self.run / "store.zarr")) >= len(calls(self.path))
        )
        return lines(self.folder / "held")

    def let_go(self):
        (self.folder / "hold").unlink()

    def assert_same_as(self, local, disturbances=0):
        """Once all jobs have gone: the local result, with only those in flight simulated again."""
        eventually(lambda: not queued())
        controls, local_calls = local
        found = standing(self.run)
        assert (found["state"], found["simulations"]["failed"]) == ("finished", 0)
        assert [stage["best"]["controls"] for stage in found["stages"]] == controls
        made = Counter(calls(self.path))
        repeats = made - (Counter(local_calls) | Counter(set(made)))
        assert repeats.total() <= WORKERS * disturbances, repeats

import os
import signal
import subprocess
import sys

from hpcopt.formats.atomic import write_whole
from hpcopt.formats.drafts import drafting

KILLED = """
import os, sys
from pathlib import Path
from hpcopt.formats.drafts import drafting

with drafting(Path(sys.argv[1]), ".out-") as folder, drafting(folder.parent, ".page.") as file:
    folder.mkdir()
    (folder / "half.csv").touch()
    file.touch()
    os.kill(os.getpid(), 9)
"""


def test_the_next_attempt_clears_what_a_kill_left_and_nothing_else(tmp_path):
    mine = tmp_path / ".out-notes"
    mine.mkdir()
    with drafting(tmp_path, ".out-") as live:
        live.mkdir()
        killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path])
        assert (killed.returncode, len(list(tmp_path.iterdir()))) == (-signal.SIGKILL, 4)
        with drafting(tmp_path, ".out-"):
            write_whole(tmp_path / "page", b"")
            assert set(tmp_path.iterdir()) == {mine, live, tmp_path / "page"}


def test_another_machines_draft_is_left_for_a_day(tmp_path):
    fresh, old = (tmp_path / f".out-{digit * 12}-00000000-999999999" for digit in "12")
    for path in (fresh, old, tmp_path / ".out-0123456789ab"):  # the last is an earlier release's
        path.mkdir()
    os.utime(old, (0, 0))
    with drafting(tmp_path, ".out-"):
        assert list(tmp_path.iterdir()) == [fresh]

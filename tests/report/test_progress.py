"""The plain lines of a run that has no terminal."""

import io

from hpcopt.execution.jobs import PoolStatus
from hpcopt.report.progress import Display


def test_a_line_is_written_when_workers_join_the_queue_and_when_they_connect():
    stream = io.StringIO()
    display = Display(stream, None)
    waiting, working = PoolStatus(queued_slots=2, queue_reason="Priority"), PoolStatus(2, 2)
    for workers in (PoolStatus(), waiting, waiting, PoolStatus(), working, working):
        counts = {"stages": [], "finished": 0, "failed": 0, "seconds_left": None}
        display.show(counts | {"workers": vars(workers)})
    assert stream.getvalue().splitlines() == [
        "0 simulations, 0 failed; 0 of 0 workers busy, 2 waiting in SLURM's queue (Priority)",
        "0 simulations, 0 failed; 2 of 2 workers busy",
    ]

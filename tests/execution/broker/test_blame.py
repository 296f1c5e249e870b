import pytest

from hpcopt.errors import Interrupted
from hpcopt.execution.attempts import AttemptResult, PickledJob
from hpcopt.execution.broker.blame import Record
from hpcopt.execution.timing import Need


@pytest.fixture
def record():
    return Record(PickledJob("job-0", b"", 1e6, None, ()), Need(1e6))


def test_evictions_do_not_give_a_job_up(record):
    assert [record.charge(AttemptResult("evicted"), 1, timed=False) for _ in range(10)] == [
        None
    ] * 10
    assert not record.suspect


def test_a_time_limit_is_no_death_and_teaches_how_long_the_job_takes(record):
    record.charge(AttemptResult("lost"), 110, timed=True)
    assert (record.deaths, record.need.least(longest=0)) == (0, 110)


def test_a_job_that_fills_one_disk_after_another_stops_the_run(record):
    full = AttemptResult("disk full", message="The disk is full.", seconds=60)
    for _ in range(20):
        record.note_trouble("the same worker", full)
    with pytest.raises(Interrupted, match="disk is full"):
        for number in range(20):
            record.note_trouble(f"worker {number}", full)

import pytest

from hpcopt.errors import RunError
from hpcopt.execution.attempts import AttemptResult, PickledJob
from hpcopt.execution.broker.scheduling import Host, TaskQueue


def placement_with(hosts, names, longest=None, timeout=1e6):
    task_queue = TaskQueue("token", longest)
    task_queue.hosts = {host.address: host for host in hosts}
    for name in names:
        task_queue.submit(PickledJob(name, b"", timeout, None, ()))
    return task_queue


def where(tasks):
    return [(task.pickled.name, task.host.address) for task in tasks]


def test_jobs_start_in_order_and_only_in_free_slots():
    task_queue = placement_with([Host("big", 2), Host("small", 1)], "abcd")
    assert where(task_queue.place(0)) == [("a", "big"), ("b", "small"), ("c", "big")]
    assert task_queue.place(0) == []
    task_queue.cancel("b")
    assert where(task_queue.place(0)) == [("d", "small")]


def test_no_job_starts_on_a_worker_without_the_time_to_finish_it():
    old, new = Host("old", 1, ends=110), Host("new", 1, ends=1000)
    task_queue = placement_with([old, new], "ab", longest=100)
    assert where(task_queue.place(0)) == [("a", "new")]
    assert task_queue.spent(0) == [old]


def test_the_time_needed_is_learnt_from_jobs_that_return():
    task_queue = placement_with([Host("only", 1, ends=500)], "ab")
    (first,) = task_queue.place(0)
    task_queue.settle(first.key, AttemptResult("returned", seconds=300), 300)
    assert task_queue.place(300) == []


def test_a_job_needs_no_more_time_than_its_own_limit():
    task_queue = placement_with([Host("only", 1, ends=60)], "a", longest=100, timeout=30)
    assert len(task_queue.place(0)) == 1


def test_a_job_that_only_just_fits_a_new_worker_still_starts():
    task_queue = placement_with([Host("new", 1, ends=100)], "a", longest=95)
    task_queue.lifetime = 100
    task_queue.check_fit("cluster.walltime")
    assert len(task_queue.place(0)) == 1


def test_a_job_that_outlasts_a_whole_worker_is_an_error():
    task_queue = placement_with([Host("new", 1, ends=100)], "a")
    task_queue.lifetime = 100
    (task,) = task_queue.place(0)
    assert task_queue.settle(task.key, AttemptResult("evicted"), 110) is None
    with pytest.raises(RunError, match=r"at least 00:01:50.*Raise cluster\.walltime"):
        task_queue.check_fit("cluster.walltime")


def test_a_lost_job_goes_first_and_evictions_do_not_give_it_up():
    task_queue = placement_with([Host("only", 1)], "ab")
    for _ in range(10):
        (task,) = task_queue.place(0)
        assert task.pickled.name == "a"
        assert task_queue.settle(task.key, AttemptResult("evicted"), 1) is None
    assert task_queue.lost == 10


def test_of_jobs_that_are_lost_together_only_the_guilty_one_is_given_up():
    task_queue = placement_with([Host("shared", 3)], ["before", "guilty", "after"])
    outcomes = {}
    while tasks := task_queue.place(0):
        killed = any(task.pickled.name == "guilty" for task in tasks)
        for task in tasks:
            if result := task_queue.settle(
                task.key, AttemptResult("lost" if killed else "returned"), 1
            ):
                outcomes[task.pickled.name] = result.outcome
    assert outcomes == {"before": "returned", "guilty": "given up", "after": "returned"}

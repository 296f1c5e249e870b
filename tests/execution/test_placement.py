import pytest

from hpcopt.errors import RunError
from hpcopt.execution.attempts import Ending, Order
from hpcopt.execution.placement import Host, Placement


def placement_with(hosts, names, longest=None, timeout=1e6):
    placement = Placement("token", longest)
    placement.hosts = {host.address: host for host in hosts}
    for name in names:
        placement.submit(Order(name, b"", timeout, None, ()))
    return placement


def where(tasks):
    return [(task.order.name, task.host.address) for task in tasks]


def test_jobs_start_in_order_and_only_in_free_slots():
    placement = placement_with([Host("big", 2), Host("small", 1)], "abcd")
    assert where(placement.place(0)) == [("a", "big"), ("b", "small"), ("c", "big")]
    assert placement.place(0) == []
    placement.cancel("b")
    assert where(placement.place(0)) == [("d", "small")]


def test_no_job_starts_on_a_worker_without_the_time_to_finish_it():
    old, new = Host("old", 1, ends=110), Host("new", 1, ends=1000)
    placement = placement_with([old, new], "ab", longest=100)
    assert where(placement.place(0)) == [("a", "new")]
    assert placement.spent(0) == [old]


def test_the_time_needed_is_learnt_from_jobs_that_return():
    placement = placement_with([Host("only", 1, ends=500)], "ab")
    (first,) = placement.place(0)
    placement.settle(first.key, Ending("returned", seconds=300), 300)
    assert placement.place(300) == []


def test_a_job_needs_no_more_time_than_its_own_limit():
    placement = placement_with([Host("only", 1, ends=60)], "a", longest=100, timeout=30)
    assert len(placement.place(0)) == 1


def test_a_job_that_only_just_fits_a_new_worker_still_starts():
    placement = placement_with([Host("new", 1, ends=100)], "a", longest=95)
    placement.lifetime = 100
    placement.check_fit("cluster.walltime")
    assert len(placement.place(0)) == 1


def test_a_job_that_outlasts_a_whole_worker_is_an_error():
    placement = placement_with([Host("new", 1, ends=100)], "a")
    placement.lifetime = 100
    (task,) = placement.place(0)
    assert placement.settle(task.key, Ending("evicted"), 110) is None
    with pytest.raises(RunError, match=r"at least 00:01:50.*Raise cluster\.walltime"):
        placement.check_fit("cluster.walltime")


def test_a_lost_job_goes_first_and_evictions_do_not_give_it_up():
    placement = placement_with([Host("only", 1)], "ab")
    for _ in range(10):
        (task,) = placement.place(0)
        assert task.order.name == "a"
        assert placement.settle(task.key, Ending("evicted"), 1) is None
    assert placement.lost == 10


def test_of_jobs_that_are_lost_together_only_the_guilty_one_is_given_up():
    placement = placement_with([Host("shared", 3)], ["before", "guilty", "after"])
    outcomes = {}
    while tasks := placement.place(0):
        killed = any(task.order.name == "guilty" for task in tasks)
        for task in tasks:
            if ending := placement.settle(task.key, Ending("lost" if killed else "returned"), 1):
                outcomes[task.order.name] = ending.outcome
    assert outcomes == {"before": "returned", "guilty": "given up", "after": "returned"}

from hpcopt.execution.timing import Need


def test_a_job_wants_a_fifth_more_than_the_longest_so_far():
    assert Need(timeout=1e6).wanted(longest=100) == 122


def test_a_job_needs_no_more_time_than_its_own_limit():
    assert Need(timeout=30).wanted(longest=100) == 32


def test_a_job_that_only_just_fits_a_new_worker_wants_no_more_than_it_needs():
    assert Need(timeout=1e6).wanted(longest=95, lifetime=100) == 95


def test_a_job_that_was_cut_short_wants_twice_what_it_had():
    need = Need(timeout=1e6, outlasted=110)
    assert (need.least(longest=10), need.wanted(longest=10)) == (110, 222)

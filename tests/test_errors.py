import errno

import pytest

from hpcopt.errors import RunError, writing


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (OSError(errno.ETIMEDOUT, "Connection timed out"), "Connection timed out"),
        (OSError("8 requested and 0 written"), "8 requested and 0 written"),
    ],
)
def test_a_write_that_fails_names_the_place_and_the_cause(tmp_path, error, cause):
    with pytest.raises(RunError) as raised, writing(tmp_path):
        raise error
    assert str(raised.value) == f"Cannot write {tmp_path}: {cause}."


def test_a_wait_that_runs_out_is_not_blamed_on_the_disk(tmp_path):
    with pytest.raises(TimeoutError), writing(tmp_path):
        raise TimeoutError

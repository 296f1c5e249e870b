"""The report's own arithmetic."""

import numpy as np
import pytest

from hpcopt.report.cost import measure
from hpcopt.report.limits import describe_quantity
from hpcopt.report.spread import percentiles
from hpcopt.study.definition import Prices


def test_equal_weights_give_numpys_percentiles():
    values = np.random.default_rng(0).normal(size=20)
    expected = np.percentile(values, [10, 50, 90], method="hazen")
    assert percentiles(values, np.full(20, 0.05)) == pytest.approx(expected)


def test_a_heavy_realization_draws_the_percentiles_to_it():
    # 0 stands at 0.4 and 10 at 0.9, so the median is a fifth of the way between them.
    assert percentiles(np.array([10.0, 0.0]), np.array([0.2, 0.8])) == pytest.approx([0, 2, 10])


def test_utilization_leaves_out_the_queue_and_the_time_between_coordinators():
    # Two workers after 1,000 s in the queue run three simulations in 200 s. A day later, one
    # worker runs one.
    cost = measure(
        seconds=np.array([100.0, 100, 100, 60]),
        ended=np.array([1100.0, 1100, 1200, 86470]),
        session=np.array([0.0, 0, 0, 86400]),
        slots=np.array([2, 2, 2, 1]),
        cores=10,
    )
    assert cost.utilization == pytest.approx(360 / (2 * 200 + 60))
    assert (cost.core_hours, cost.elapsed_seconds, cost.most_workers) == (1.0, 1270, 2)


def prices_of(co2):
    return Prices.model_construct(co2_rates=co2)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("FLPR", "Field liquid production rate (FLPR)"),
        ("WBHP:P1", "Well bottom-hole pressure (WBHP:P1)"),
        ("FUMINE", "FUMINE"),
    ],
)
def test_summary_names_are_put_in_words(name, words):
    assert describe_quantity(name, prices_of(None)) == words


@pytest.mark.parametrize(
    ("co2", "word"), [(("FNIR", "FNPR"), "CO2"), (("FGIR", "FGPR"), "solvent")]
)
def test_the_solvent_stream_is_called_co2_where_it_is_priced_as_that(co2, word):
    assert describe_quantity("WNPR:P1", prices_of(co2)) == f"Well {word} production rate (WNPR:P1)"

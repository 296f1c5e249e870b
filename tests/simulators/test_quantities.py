import numpy as np
import pytest

from hpcopt.errors import InputError
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.quantities import canonical, complete, dimension, is_cumulative
from hpcopt.units import Dimension


@pytest.mark.parametrize(
    ("written", "name"),
    [("flpr", "FLPR"), (" wbhp : p1 ", "WBHP:p1"), ("Max(gopr:North)", "max(GOPR:North)")],
)
def test_a_keyword_may_be_in_any_case(written, name):
    assert canonical(written) == name


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("FLRP", 'Did you mean "FLPR"'),
        ("WBPH:P1", 'Did you mean "WBHP"'),
        ("WOPR", "needs a well"),
        ("GOPR:", "needs a group"),
        ("FOPR:P1", "WOPR:P1"),
        ("", "not a known"),
    ],
)
def test_a_wrong_name_is_told_the_right_one(name, words):
    with pytest.raises(InputError, match=words):
        canonical(name)


@pytest.mark.parametrize(
    ("name", "kind", "cumulative"),
    [
        ("FNIT", Dimension.GAS_VOLUME, True),
        ("max(WGIR:I1)", Dimension.GAS_RATE, False),
        ("WWCT:P1", Dimension.FRACTION, False),
        ("FGCT", Dimension.GAS_VOLUME, True),
        ("FGOR", Dimension.GAS_LIQUID_RATIO, False),
        ("FOIP", Dimension.LIQUID_VOLUME, False),
        ("FPR", Dimension.PRESSURE, False),
    ],
)
def test_dimensions(name, kind, cumulative):
    assert (dimension(name), is_cumulative(name)) == (kind, cumulative)


def test_what_is_absent_is_derived():
    given = {"WOPT:P1": [100, 500], "WOPR:p2": [20, 0], "WWPR:P1": [10, 20], "FGPR": [60, 0]}
    expected = {
        "FOPR": [30, 20],
        "FLPR": [40, 40],
        "FLPT": [400, 1200],
        "FWCT": [0.25, 0.5],
        "FGOR": [2, 0],
        "WOPT:P2": [200, 200],
    }
    rates = complete({k: np.array(v, float) for k, v in given.items()}, expected, [10, 20])
    assert {name: rates[name].tolist() for name in expected} == expected


def test_a_given_field_rate_is_not_replaced_by_the_sum_of_some_wells():
    rates = complete({"FOPT": np.array([90.0]), "WOPR:P1": np.array([1.0])}, ["FOPR"], [10])
    assert rates["FOPR"] == [9]


def test_what_cannot_be_derived_is_named():
    with pytest.raises(SimulationFailure, match=r"needs FLPR, max\(FOPR\)"):
        complete({"FOPR": np.ones(2)}, ["FOPT", "FLPR", "max(FOPR)"], [1, 1])


def test_wells_are_not_counted_where_only_the_field_reports_their_flow():
    rates = {"WGIR:I1": np.ones(1), "FOPR": np.ones(1)}
    assert complete(rates, ["FMWIN"], [1.0], ["FMWPR"]).keys() == {*rates, "FMWIN"}

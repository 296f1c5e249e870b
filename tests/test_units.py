import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcopt import InputError
from hpcopt.units import Dimension, amount, difference


@pytest.mark.parametrize(
    ("text", "dimension", "units", "expected"),
    [
        ("10 MMscf/d", Dimension.GAS_RATE, "field", 10_000),
        ("1 mscf / DAY", Dimension.GAS_RATE, "metric", 28.3168466),
        ("1000 stb/d", Dimension.LIQUID_RATE, "metric", 158.987295),
        ("1 Sm³/d", Dimension.LIQUID_RATE, "field", 6.28981077),
        ("100 bar", Dimension.PRESSURE, "field", 1450.37738),
        ("1000 psig", Dimension.PRESSURE, "field", 1014.69594878),
        ("100 BARG", Dimension.PRESSURE, "metric", 101.01325),
        ("0 bar(g)", Dimension.PRESSURE, "field", 14.69594878),
        ("20 MPa", Dimension.PRESSURE, "metric", 200),
        ("1 Mscf/stb", Dimension.GAS_LIQUID_RATIO, "metric", 178.107607),
        ("95%", Dimension.FRACTION, "field", 0.95),
    ],
)
def test_amounts_match_published_conversion_factors(text, dimension, units, expected):
    assert amount(text, dimension, units) == pytest.approx(expected, rel=1e-8)


def test_a_change_in_gauge_pressure_gains_no_atmosphere():
    assert difference("100 psig", Dimension.PRESSURE, "field") == pytest.approx(100)


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(1e-6, 1e12), st.sampled_from(Dimension), st.sampled_from([str.upper, str.lower]))
def test_an_amount_survives_the_other_unit_system(value, dimension, case):
    there = amount(case(f"{value!r} {dimension.label('field')}"), dimension, "metric")
    assert there == pytest.approx(value * dimension.factor("field", "metric"))
    back = amount(f"{there!r} {dimension.label('metric')}", dimension, "field")
    assert back == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("3000 psi", "is a pressure, but a gas rate is needed"),
        ("10 stb/d", "is a liquid rate"),
        ("10 MMscf/dy", 'Did you mean "MMscf/d'),
        ("1,5 MMscf/d", "decimal point"),
        ("ten", "not a number"),
    ],
)
def test_a_wrong_unit_is_named(text, words):
    with pytest.raises(InputError, match=words):
        amount(text, Dimension.GAS_RATE, "field")

import numpy as np
import pytest
from chemicals.viscosity import Lorentz_Bray_Clarke

from benchmarks.compositional import MIXTURES, bubble_points, flash_differences, template_reservoir
from hpcopt.simulators.darts.pvt import fluid as fluid_module
from hpcopt.simulators.darts.pvt.flash import flash, surface_yields
from hpcopt.simulators.darts.pvt.peng_robinson import PengRobinson
from hpcopt.templates import compositional


@pytest.fixture(scope="module")
def reservoir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("template")
    compositional.write(folder)
    return template_reservoir(folder)


@pytest.fixture
def equation(reservoir):
    return PengRobinson(reservoir.fluid, reservoir.temperature)


def test_bubble_point_is_thermos(reservoir, equation):
    ours, theirs = bubble_points(equation, reservoir.oil)
    assert ours == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize(("co2", "bar"), MIXTURES)
def test_oil_with_co2_splits_as_in_thermo(reservoir, equation, co2, bar):
    z = (1 - co2) * reservoir.oil + co2 * reservoir.injected_gas
    found = flash_differences(equation, z, bar)
    assert 0.01 < found.pop("gas fraction") < 0.99
    assert max(found.values()) < 1e-5


def test_viscosity_is_that_of_another_implementation(reservoir, equation, monkeypatch):
    # That library has 0.0093724 for the first coefficient, where ours is Jossi's 0.0093324.
    polynomial = (0.0093724, *fluid_module._DENSE_FLUID_POLYNOMIAL[1:])
    monkeypatch.setattr(fluid_module, "_DENSE_FLUID_POLYNOMIAL", polynomial)
    fluid, oil = reservoir.fluid, reservoir.oil
    volume = equation.molar_volume(np.array([240.0]), oil[None])
    constants = (
        fluid.critical_temperature,
        fluid.critical_pressure * 1e5,
        fluid.critical_volume / 1e3,
    )
    expected = Lorentz_Bray_Clarke(
        reservoir.temperature, 240e5, volume[0] / 1e3, oil, fluid.molar_weight, *constants
    )
    ours = fluid.viscosity(volume, reservoir.temperature, oil[None])
    assert ours == pytest.approx(1e3 * expected, rel=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("temperature", [288.7, 305.0, 344.3])
def test_any_table_corner_splits_the_same_alone_or_among_others(reservoir, temperature):
    equation, draw = PengRobinson(reservoir.fluid, temperature), np.random.default_rng(0)
    amounts = draw.integers(0, 3, (500, 7)) * draw.random((500, 7)) + 1e-12
    amounts[:, 0] *= 10
    pressure = np.exp(draw.uniform(0, 6.5, 500))
    together = flash(equation, pressure, amounts)
    fraction = together.gas_fraction[:, None]
    mixed = fraction * together.gas + (1 - fraction) * together.oil
    assert mixed == pytest.approx(amounts / amounts.sum(axis=1, keepdims=True), abs=1e-8)
    for rows in (slice(0, 1), slice(1, 2), slice(2, 5), slice(5, 22)):
        assert np.array_equal(
            flash(equation, pressure[rows], amounts[rows]).gas, together.gas[rows]
        )


def test_pure_co2_is_all_gas_at_the_surface_though_below_its_critical_temperature(reservoir):
    oil, gas = surface_yields(reservoir.fluid, reservoir.injected_gas[None])
    assert oil[0, 0] == 0
    # 379.48 scf in a pound-mole
    assert gas[0, 0] == pytest.approx(379.48 * 0.3048**3 / 0.45359237, rel=1e-4)

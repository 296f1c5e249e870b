import numpy as np
import pytest
from support.studies import write_study

from hpcopt.report.figures.reservoir import top_views
from hpcopt.report.optima import Result
from hpcopt.simulators.base import TopView
from hpcopt.study.load import load_study


@pytest.mark.parametrize(
    ("plume", "ranges"),
    [(0.5, [4790, 8210, 0, 1710]), (0.0, [0, 10000, 0, 5000])],
    ids=["with CO2", "with none"],
)
def test_a_map_is_cropped_to_the_wells_and_the_co2(tmp_path, plume, ranges):
    x, y = np.meshgrid(np.arange(101) * 100.0, np.arange(51) * 100.0)
    values = np.zeros((50, 100))
    values[1:5, 50:55], values[20, 20] = plume, np.nan
    top = TopView(x, y, values, "CO2", "ft", {"I1": (5250.0, 250.0), "P1": (8000.0, 1500.0)})
    definition = load_study(write_study(tmp_path)).definition
    axes = top_views(definition, [(Result("Initial", "initial", None), top)]).axes[0]
    assert [*axes.get_xlim(), *axes.get_ylim()] == pytest.approx(ranges)

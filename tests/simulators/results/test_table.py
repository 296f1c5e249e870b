import datetime

import numpy as np
import pytest

from hpcopt.errors import InputError
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.results.series import step_values
from hpcopt.simulators.results.table import TableFormat

START = datetime.datetime(2030, 1, 1)


def oil(tmp_path, text, encoding="utf-8", edges=(0, 30, 100), columns=None, **format):
    (tmp_path / "out.csv").write_text(text, encoding)
    edges = np.array(edges, float)
    table = TableFormat(columns or {}, "field", **{"start": START} | format)
    return step_values(table.read(tmp_path / "out.csv", edges, "field"), edges, ["FOPR"])["FOPR"]


@pytest.mark.parametrize(
    ("text", "how"),
    [
        ("TIME,FOPR\n10,100\n30,40\n100,10\n", {}),
        ("days,fopt,remark\n0,0,start\n30,1800,\n100,2500,end\n", {}),
        ("FOPR\n60\n10\n", {}),
        ("Day,WOPR:P1,wopt:P2\n30,50,300\n100,5,650\n", {}),
        ("Run 7\n\nTime;FOPR\n30;60,0\n\n100;10,0\n", {"encoding": "utf-16"}),
        ("TIME (h),FOPR [Mstb/d]\n720,0.06\n2400,0.01\n", {}),
        ("TIME,FOPR\nDAYS,SM3/DAY\n30,9.5392377\n100,1.5898729\n", {}),
        ("DATE,FOPT\n2030-01-31,1800\n2030-04-11 00:00:00,2500\n", {}),
        ("Date,FOPT\n31/01/2030,1800\n11/04/2030,2500\n", {}),
        ("Date,FOPT\n1/31/2030,1800\n4/11/2030,2500\n", {}),
        ("Date,FOPT\n31-JAN-2030,1800\n11-APR-2030,2500\n", {}),
        ("TIME,FOPT\n100,2500\n3e1,1800\n", {}),
        ("TIME,FOPT\n3.0E+01,1800\n1000.0e-1,2500\n", {}),
        ("TIME,FOPR\n0,100\n10,40\n30,10\n100,0\n", {"rates_start_at_row": True}),
        ("TIME,FOPR\n0,60\n30,10\n", {"rates_start_at_row": True}),
        ("t,Oil (bbl)\n30,1800\n100,2500\n", {"columns": {"TIME": "t", "FOPT": "oil"}}),
        ("FOPR\n60\n10\n", {"edges": (500, 530, 600)}),
    ],
)
def test_each_form_of_table_gives_the_same_rates(tmp_path, text, how):
    assert oil(tmp_path, text, **how) == pytest.approx([60, 10], rel=1e-6)


@pytest.mark.parametrize(
    ("text", "how", "words"),
    [
        ("TIME,FOPR\n30,60\n", {}, "stopped early, at day 30 of 100"),
        ("TIME,FWPR\n100,60\n", {}, "needs FOPR"),
        ("TIME,FOPR\n30,NaN\n100,1\n", {}, 'out.csv:2: column "FOPR": "NaN" is not a number'),
        ("DATE,FOPR\n47514,1\n47584,1\n", {}, '"47514" is not a date'),
        ("TIME,FOPR\n720,1\n2400,1\n", {}, "no row between day 0 and day 100"),
        ("FOPR\n1\n2\n3\n", {}, "no TIME or DATE column, and 3 rows for 2"),
        ("TIME,FOPR (psi)\n100,1\n", {}, "FOPR: .* is a pressure"),
        ("TIME,FOPR,fopr\n100,1,2\n", {}, "more than one column for FOPR"),
        ("DATE,FOPR\n01/02/2030,1\n11/04/2030,1\n", {}, "day or its month first"),
        ("DATE,FOPR\n2030-04-11,1\n", {"start": None}, "start_date"),
        ("TIME,FOPR\n100,1\n", {"columns": {"FOPT": "Oil"}}, 'no column "Oil"'),
        ("TIME,FOPT\n530,1\n600,2\n", {"edges": (500, 530, 600)}, "begin after day 500"),
    ],
)
def test_a_table_that_cannot_be_trusted_is_refused_with_the_cause(tmp_path, text, how, words):
    with pytest.raises((InputError, SimulationFailure), match=words):
        oil(tmp_path, text, **how)

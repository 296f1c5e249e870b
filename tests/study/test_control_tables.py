import numpy as np
import pytest
from support.studies import write_study

from hpcopt import InputError
from hpcopt.study.control_tables import read_schedule, write_schedule
from hpcopt.study.load import load_study

WIDE = "Step,i1 (MMscf/d),P1,P2,Remarks\n1,10,1000,3000,checked\n3,12,1200,2800\n2,11.5,1100,2900\n"


def test_a_written_schedule_reads_back_bit_for_bit(tmp_path):
    definition = load_study(write_study(tmp_path, {'"P2"': '"=1+1"'})).definition
    controls = definition.denormalize(np.random.default_rng(0).random(9))
    write_schedule(tmp_path / "c.csv", definition, controls)
    assert np.array_equal(read_schedule(tmp_path / "c.csv", definition), controls)


def test_a_schedule_may_have_a_column_for_each_well(tmp_path):
    (tmp_path / "c.csv").write_text(WIDE)
    controls = read_schedule(tmp_path / "c.csv", load_study(write_study(tmp_path)).definition)
    expected = [[10000, 11500, 12000], [1000, 1100, 1200], [3000, 2900, 2800]]
    assert controls == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("P2", "P22", 'no well "P22".*Did you mean "P2"'),
        ("3,12,1200,2800\n", "", 'no value for "I1" in step 3'),
        ("3,12,", "2,12,", 'c.csv:4: a second value for "i1" in step 2'),
        ("3,12,", "4,12,", "no step 4"),
        (" (MMscf/d)", "", "outside the study's bounds"),
        ("MMscf/d", "psi", "is a pressure"),
    ],
)
def test_a_faulty_schedule_is_refused(tmp_path, old, new, words):
    (tmp_path / "c.csv").write_text(WIDE.replace(old, new))
    with pytest.raises(InputError, match=words):
        read_schedule(tmp_path / "c.csv", load_study(write_study(tmp_path)).definition)


@pytest.mark.parametrize(
    "text",
    [
        "step,I1,P1,P2\n,MMscf/d,psig,psia\n1,10,1000,3000\n2,11,1100,2900\n3,12,1200,2800\n",
        "Step;I1;P1;P2\r\n-;[MMscf/d];(PSIG);\r\n1;10,0;1000;3000\r\n2;11;1100;2900\r\n3;12;1200;2800",
    ],
)
def test_a_schedule_may_have_a_row_of_units(tmp_path, text):
    (tmp_path / "c.csv").write_text(text)
    controls = read_schedule(tmp_path / "c.csv", load_study(write_study(tmp_path)).definition)
    assert controls[:, 0] == pytest.approx([10000, 1014.696, 3000])


@pytest.mark.parametrize(
    "header", ["well,low,high\n,barg,bar\n", "Well,Low (barg),High [bar]\n"], ids=["under", "in"]
)
def test_bounds_may_have_their_units_in_the_header_or_under_it(tmp_path, header):
    (tmp_path / "b.csv").write_text(f"{header}P1,99,200\n")
    study = write_study(
        tmp_path, {"bounds = [1000, 3000]": 'bounds = [1000, 3000]\ntable = "b.csv"'}
    )
    well = load_study(study).definition.wells[1]
    assert (well.low[0], well.high[0]) == pytest.approx((1450.570, 2900.755))

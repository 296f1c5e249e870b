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

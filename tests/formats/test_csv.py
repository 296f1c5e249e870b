import csv

import pytest

from hpcopt import InputError
from hpcopt.formats.csv import read_table, write_table

CLEAN = "well,step,value\nPé1,1,1234.5\nP2,2,0.25\n"
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": "well;step;value\nPé1;1;1234,5\nP2;2;0,25\n".encode(),
    "grouped": "well;step;value\nPé1;1;1.234,5\nP2;2;0,25\n".encode(),
    "quoted thousands": 'well,step,value\nPé1,1,"1,234.5"\nP2,2,0.25\n'.encode(),
    "declared": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "title and gaps": ("Plan, spring, 2027\n,,\n" + CLEAN.replace("\n", ",\n\n")).encode(),
    "capitals": CLEAN.replace("well,step,value", " WELL , Step,Value").encode(),
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "t.csv").write_bytes(SAVED[saved])
    table = read_table(tmp_path / "t.csv", ["well"])
    well, value = table.column("well"), table.column("value")
    read = [(row.cells[well], table.number(row, value)) for row in table.rows]
    assert read == [("Pé1", 1234.5), ("P2", 0.25)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("well;value\nP1;1.234\n", "t.csv:2.*decimal mark or a thousands"),
        ('well,value\nP1,"1,234"\n', "t.csv:2.*decimal mark or a thousands"),
        ("well,value\nP1,1,5\n", "3 cells.*decimal commas"),
        ("well,value\nP1,nan\n", "not a number"),
        ("well,value\nP1,1e999\n", "not a number"),
        ("well,value\n", "no rows"),
        ("PK\x03\x04\x00\x01 a workbook, and more of it", "not a text file"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(tmp_path, text, words):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        table = read_table(tmp_path / "t.csv", ["well"])
        table.number(table.rows[0], 1)


def test_text_is_written_as_text_and_read_back(tmp_path):
    names = ["=1+1", "-2", "@sum", "'quoted", "a,b"]
    write_table(tmp_path / "t.csv", ["well", "value"], [(name, -0.1) for name in names])
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        assert [row[0][0] for row in csv.reader(file)] == ["w", "'", "'", "'", "'", "a"]
    table = read_table(tmp_path / "t.csv")
    assert [(r.cells[0], table.number(r, 1)) for r in table.rows] == [(n, -0.1) for n in names]

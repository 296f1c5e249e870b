"""Summary files written here with known contents, with each fault that users of such files meet."""

import os

import numpy as np
import pytest
import resfo
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.results.series import Series, step_values
from hpcopt.simulators.results.summary import read_summary

EDGES = np.array([0.0, 30, 100])
# 100 a day up to day 10, 40 up to day 30, then 10.
OIL = {"TIME": [10, 30, 100], "FOPR": [100, 40, 10], "FOPT": [1000, 1800, 2500]}
AVERAGES = [60, 10]


def write_summary(
    root, vectors, units=None, *, system=2, key="WGNAMES ", unified=True, ends=None, formatted=False
):
    """`ends` are the rows that end a report step: by default, all."""

    def texts(values):
        return np.array([value.ljust(8) for value in values], "S")

    def write(ending, contents):
        form = resfo.Format.FORMATTED if formatted else resfo.Format.UNFORMATTED
        resfo.write(root.with_suffix(ending), contents, form)

    parts = [name.partition(":") for name in vectors]
    spec = [
        ("INTEHEAD", np.array([system, 100], np.int32)),
        ("KEYWORDS", texts(keyword for keyword, _, _ in parts)),
        (key, texts(owner or ":+:+:+:+" for _, _, owner in parts)),
        ("UNITS   ", texts((units or {}).get(name, "") for name in vectors)),
        ("STARTDAT", np.array([1, 1, 2030], np.int32)),
    ]
    write(".FSMSPEC" if formatted else ".SMSPEC", spec)
    reports = [[]]
    for number, row in enumerate(np.array(list(vectors.values()), np.float32).T):
        header = [] if reports[-1] else [("SEQHDR  ", np.int32([0]))]
        reports[-1] += [*header, ("MINISTEP", np.int32([number])), ("PARAMS  ", row)]
        if ends is None or number in ends:
            reports.append([])
    if unified:
        write(".FUNSMRY" if formatted else ".UNSMRY", [entry for r in reports for entry in r])
    for number, report in enumerate(() if unified else filter(None, reports), 1):
        write(f".{'A' if formatted else 'S'}{number:04}", report)
    return root


def read(root, names, edges=EDGES, units="field"):
    return step_values(read_summary(root, names, units, "field"), np.array(edges, float), names)


@pytest.mark.parametrize("formatted", [False, True])
@pytest.mark.parametrize("unified", [False, True])
def test_every_form_of_summary_is_read(tmp_path, unified, formatted):
    root = write_summary(tmp_path / "A", OIL, unified=unified, formatted=formatted)
    assert read(root, ["FOPR"])["FOPR"] == pytest.approx(AVERAGES)


@pytest.mark.parametrize("vector", ["FOPR", "FOPT"])
def test_a_rate_belongs_to_the_time_step_that_ends_at_its_row(tmp_path, vector):
    root = write_summary(tmp_path / "A", {"TIME": OIL["TIME"], vector: OIL[vector]})
    rates = read(root, ["FOPR", "FOPT", "max(FOPR)", "min(FOPR)"])
    assert [list(values) for values in rates.values()] == [
        AVERAGES,
        [1800, 2500],
        [100, 10],
        [40, 10],
    ]


def test_a_run_that_stops_early_is_a_failure(tmp_path):
    with pytest.raises(SimulationFailure, match=r"stopped early, at day 100 of 100\.5"):
        read(write_summary(tmp_path / "A", OIL), ["FOPR"], [0, 30, 100.5])


@pytest.mark.parametrize("fresh_is_unified", [False, True])
def test_a_stale_summary_beside_the_fresh_one_is_not_read(tmp_path, fresh_is_unified):
    write_summary(tmp_path / "A", OIL | {"FOPT": [1, 2, 3]}, unified=not fresh_is_unified)
    for path in tmp_path.iterdir():
        os.utime(path, (1e9, 1e9))
    root = write_summary(tmp_path / "A", OIL, unified=fresh_is_unified)
    assert read(root, ["FOPR"])["FOPR"] == pytest.approx(AVERAGES)


def test_stale_files_do_not_complete_a_run_that_stopped_early(tmp_path):
    write_summary(tmp_path / "A", OIL, unified=False)
    for path in tmp_path.iterdir():
        os.utime(path, (1e9, 1e9))
    write_summary(tmp_path / "A", {name: v[:2] for name, v in OIL.items()}, unified=False)
    with pytest.raises(SimulationFailure, match="stopped early"):
        read(tmp_path / "A", ["FOPR"])


@pytest.mark.parametrize("ending", [".UNSMRY", ".SMSPEC"])
def test_a_torn_file_is_a_failure(tmp_path, ending):
    path = write_summary(tmp_path / "A", OIL).with_suffix(ending)
    path.write_bytes(path.read_bytes()[:-7])
    with pytest.raises(SimulationFailure, match="cut short"):
        read(tmp_path / "A", ["FOPR"])


def test_long_names_are_read_from_NAMES_and_the_field_is_summed_from_them(tmp_path):
    vectors = {"TIME": OIL["TIME"], "WOPT:PRODUCER-1": OIL["FOPT"], "WOPR:PRODUCER-2": [1, 1, 2]}
    rates = read(
        write_summary(tmp_path / "A", vectors, key="NAMES   "), ["WOPR:PRODUCER-1", "FOPR"]
    )
    assert [list(values) for values in rates.values()] == [AVERAGES, [61, 12]]


def test_times_that_single_precision_makes_equal_lose_no_volume(tmp_path):
    days = np.array([20_000, 20_030, 20_030.0001, 20_030.0003, 20_060])
    rates = np.array([1, 50, 9e4, 9e4, 20])
    vectors = {"TIME": days, "FOPR": rates, "FOPT": np.cumsum(rates * np.diff(days, prepend=0))}
    root = write_summary(tmp_path / "A", vectors, ends=[0, 1, 4])
    found = read(root, ["FOPR", "max(FOPR)"], [20_000, 20_030, 20_060])
    assert found["FOPR"] == pytest.approx([50, 20 + 9e4 * 0.0003 / 30], rel=1e-4)
    assert found["max(FOPR)"][0] == 50


def test_a_long_history_does_not_drown_small_differences(tmp_path):
    days, rates = np.array([15_000, 15_030, 15_060]), np.array([2e5, 1000.01, 1000.02])
    vectors = {"TIME": days, "FOPR": rates, "FOPT": np.cumsum(rates * np.diff(days, prepend=0))}
    assert np.spacing(np.float32(vectors["FOPT"][-1])) / 30 > 8
    found = read(write_summary(tmp_path / "A", vectors), ["FOPR"], days)
    assert found["FOPR"] == pytest.approx(rates[1:], abs=1e-4)


def test_cumulatives_rule_where_rows_were_thinned_out(tmp_path):
    root = write_summary(tmp_path / "A", {name: values[1:] for name, values in OIL.items()})
    assert read(root, ["FOPR"])["FOPR"] == pytest.approx(AVERAGES)


@pytest.mark.parametrize(
    ("unit", "system", "mscf"),
    [
        ("MSCF/DAY", 2, 1),
        ("SCF/DAY", 2, 1e-3),
        ("SM3/DAY", 1, 0.0353147),
        ("", 1, 0.0353147),
        ("", 2, 1),
    ],
)
def test_gas_rates_are_in_the_unit_that_the_file_says(tmp_path, unit, system, mscf):
    root = write_summary(
        tmp_path / "A", {"TIME": [100], "FGPR": [1]}, {"FGPR": unit}, system=system
    )
    assert read(root, ["FGPR"])["FGPR"] == pytest.approx(mscf, rel=1e-5)
    assert read(root, ["FGPR"], units="metric")["FGPR"] == pytest.approx(mscf / 0.0353147, rel=1e-5)


def test_a_wells_pressure_counts_only_while_it_is_open(tmp_path):
    root = write_summary(tmp_path / "A", {"TIME": OIL["TIME"], "WBHP:P1": [0, 2000, 0]})
    rates = read(root, ["WBHP:P1", "min(WBHP:P1)"])
    assert [list(values) for values in rates.values()] == [[2000, 0], [2000, 0]]


def test_a_ratio_is_that_of_the_steps_volumes(tmp_path):
    vectors = OIL | {"FWPR": [0, 60, 10], "FWCT": [0, 0.6, 0.5]}
    rates = read(write_summary(tmp_path / "A", vectors), ["FWCT", "max(FWCT)"])
    assert rates["FWCT"] == pytest.approx([1200 / 3000, 0.5])
    assert rates["max(FWCT)"] == pytest.approx([0.6, 0.5])


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"FOPT": [1, np.nan, 3]}, "not finite"), ({"TIME": [30, 10, 100]}, "do not increase")],
)
def test_nonsense_is_a_failure(tmp_path, changes, words):
    with pytest.raises(SimulationFailure, match=words):
        read(write_summary(tmp_path / "A", OIL | changes), ["FOPR"])


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    st.lists(st.tuples(st.integers(1, 20), st.integers(0, 999)), min_size=1, max_size=15),
    st.lists(st.floats(0, 1), max_size=5),
)
def test_averages_and_peaks_equal_a_count_day_by_day(rows, cuts):
    lengths, rates = np.array(rows, float).T
    daily = np.repeat(rates, lengths.astype(int))
    edges = np.unique([0, *np.round(np.array(cuts) * len(daily)), len(daily)])
    series = Series(np.cumsum(lengths), {"FOPT": np.cumsum(rates * lengths)})
    found = step_values(series, edges, ["FOPR", "max(FOPR)"])
    steps = np.split(daily, edges[1:-1].astype(int))
    assert found["FOPR"] == pytest.approx([step.mean() for step in steps])
    assert found["max(FOPR)"] == pytest.approx([step.max() for step in steps])

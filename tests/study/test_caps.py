"""Limits that Flow keeps by itself."""

from dataclasses import replace

import pytest

from benchmarks.population.fields import KINDS, write_field
from hpcopt.commands.evaluate import evaluate, for_schedule
from hpcopt.runs.create import create_run, for_new_run
from hpcopt.study.control_tables import read_schedule, write_schedule
from hpcopt.study.load import load_study

SHORT = replace(KINDS["gas-cap-peak"], steps=2)


def peak_gas(study, schedule):
    study = for_schedule(study, schedule)
    point = evaluate(study, study.definition, read_schedule(schedule, study.definition)).point
    return point.rates[0]["max(FGPR)"].max()


def test_a_schedule_is_capped_only_if_it_has_the_rows(tmp_path):
    study = load_study(write_field(SHORT, 1, tmp_path))
    capped = study.with_caps().definition
    assert capped.well_names[-2:] == ["FIELD:max_gas_rate", "FIELD:max_liquid_rate"]
    write_schedule(tmp_path / "capped.csv", capped, capped.low)
    write_schedule(tmp_path / "plain.csv", study.definition, study.definition.low)
    assert peak_gas(study, tmp_path / "capped.csv") <= 900e3 * 1.001
    assert peak_gas(study, tmp_path / "plain.csv") > 900e3 * 1.5


@pytest.mark.parametrize("kind", ["group-targets", "depletion"])
def test_a_deck_or_a_study_that_shares_production_itself_gets_no_caps(tmp_path, kind):
    path = write_field(KINDS[kind], 1, tmp_path)
    study = load_study(path if kind == "group-targets" else tmp_path / "group.toml")
    assert study.definition.limits and not study.with_caps().definition.capped


@pytest.mark.parametrize(
    ("kind", "on", "capped"),
    [
        ("many-controls", "average", ["FLPR"]),
        ("many-controls", "peak", ["FLPR", "FWPR"]),
        ("waterflood", "average", ["FLPR", "FWPR"]),
    ],
)
def test_the_average_water_of_wells_on_pressures_is_not_capped(tmp_path, kind, on, capped):
    study = load_study(write_field(replace(KINDS[kind], on=on), 1, tmp_path))
    assert study.with_caps().definition.capped == capped


def test_it_is_where_gas_is_injected(tmp_path):
    kind = replace(KINDS["gas-cap"], limits={"FWPR": 900})
    assert load_study(write_field(kind, 1, tmp_path)).with_caps().definition.capped == ["FWPR"]


def test_a_stored_run_and_its_schedule_keep_the_caps_that_they_had(tmp_path):
    study = load_study(write_field(KINDS["many-controls"], 1, tmp_path))
    begun = study.with_caps(["FLPR", "FWPR"]).definition
    assert load_study(study.path, begun).definition.capped == ["FLPR", "FWPR"]
    write_schedule(tmp_path / "old.csv", begun, begun.low)
    assert for_schedule(study, tmp_path / "old.csv").definition.capped == ["FLPR", "FWPR"]


@pytest.mark.parametrize(("on", "capped"), [("average", []), ("peak", ["FGPR", "FLPR"])])
def test_a_run_from_one_without_caps_gets_them_only_for_peaks(tmp_path, on, capped):
    study = load_study(write_field(replace(SHORT, on=on), 1, tmp_path))
    paper = study.optimizer.model_copy(update={"method": "stosag"})
    old = create_run(for_new_run(replace(study, optimizer=paper)), tmp_path / "old").path
    assert for_new_run(study, old).definition.capped == capped

"""What an entry of `[[controls]]` acts on, and values that are held over several steps."""

import pytest
from support.decks import write_deck

from hpcopt import InputError
from hpcopt.study.load import load_study

HEAD = """\
units = "field"
simulator = {kind = "flow", deck = "MODEL.DATA"}
schedule = {steps = 4, step_days = 30}
economics = {oil_price = 80}
"""
GAS = 'wells = "I1", type = "gas_injection", bounds = [1, 2]'
WATER = 'wells = "I1", type = "water_injection", bounds = [1, 2]'
SHARE = 'wells = "i*", type = "gas_share", bounds = [0, "80%"]'


def rows(folder, *entries):
    write_deck(folder)
    controls = ", ".join(f"{{{entry}}}" for entry in entries)
    (folder / "study.toml").write_text(f"{HEAD}controls = [{controls}]\n")
    return load_study(folder / "study.toml").definition.wells


def test_groups_and_cycles_have_rows_of_their_own(tmp_path):
    group = 'groups = ["field", "N*"], type = "Oil_Rate", bounds = [1, 2]'
    found = rows(tmp_path, group, GAS, WATER, f'{SHARE}, starts_with = "Water"')
    names = ["FIELD:production", "NORTH:production", "I1", "I1:water_injection", "I1:gas_share"]
    assert [row.name for row in found] == names
    assert (found[-1].water_first, found[-1].high[0]) == (True, 0.8)


@pytest.mark.parametrize(
    ("hold", "first"), [("2", (0, 0, 2, 2)), ("3", (0, 0, 0, 3)), ("[1, 3]", (0, 1, 1, 1))]
)
def test_held_steps_share_one_value(tmp_path, hold, first):
    (row,) = rows(tmp_path, f"{GAS}, hold = {hold}, initial = [1, 2, 1, 2]")
    assert row.held == first
    assert [row.initial[step] for step in first] == list(row.initial)
    assert sum(row.initial) == pytest.approx(6)


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ([GAS, SHARE], "none of them has a control of type water_injection"),
        ([SHARE], '"I1" needs entries of its own'),
        ([GAS, WATER], "controlled twice"),
        ([GAS, WATER, SHARE.replace('"80%"', "80")], "a share lies between 0 and 1"),
        ([f'{GAS}, starts_with = "gas"'], 'starts_with: goes with type = "gas_share"'),
        ([f'{GAS}, groups = "INJ"'], "needs `wells` or `groups`, and not both"),
        (['groups = "NORT", type = "oil_rate", bounds = [1, 2]'], 'no group "NORT".*"NORTH"'),
        (['groups = "NORTH", type = "bhp", bounds = [1, 2]'], "a group's target is a rate"),
        ([f"{GAS}, hold = [1, 2]"], "hold: the lengths add up to 3, but the entry has 4"),
    ],
)
def test_an_entry_that_makes_no_sense_is_refused(tmp_path, entries, words):
    with pytest.raises(InputError, match=words):
        rows(tmp_path, *entries)
